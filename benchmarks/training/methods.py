"""The optimizers, and what can be tuned in each."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

import torch_natasha as tn

from .muon import Muon, groups


class Setting(NamedTuple):
    """`options` are further arguments of the method's `build`, as pairs."""

    method: str
    lr: float
    decay: float
    scheduled: bool = True
    options: tuple[tuple[str, Any], ...] = ()

    def given(self, **options: Any) -> Setting:
        return self._replace(options=tuple(sorted((dict(self.options) | options).items())))

    def times(self, factor: float) -> Setting:
        """With all its learning rates multiplied."""

        def scaled(lr: float) -> float:
            return float(f"{factor * lr:.2g}")

        apart = {name: scaled(lr) for name, lr in self.options if name == "embedding_lr"}
        return self._replace(lr=scaled(self.lr)).given(**apart)


@dataclass(frozen=True)
class Method:
    """`build` takes a model, a learning rate, a weight decay and a setting's options.

    Attributes:
        family: Which of a task's learning rates starts the search, times `factor`.
        decays: The search for a learning rate uses the first.
        momenta: Those that are tried besides the default.
        tunes_embeddings: They get a learning rate of their own.
        loop: A closure, a closure and an objective, or a closure on all the data.
        steady: It converges without a schedule, and gets none where that is the goal.
        version: Of our own update rule, if it uses that. It is part of each result's key.
    """

    title: str
    build: Callable[..., Any]
    family: str = "sgd"
    factor: float = 1.0
    decays: tuple[float, ...] = (5e-4, 0.0)
    momenta: tuple[float, ...] = ()
    tunes_embeddings: bool = False
    loop: str = "plain"
    steady: bool = False
    version: int | None = None


def _plain(kind: Any, **defaults: Any) -> Any:
    def build(
        model: nn.Module, lr: float, decay: float, embedding_lr: float | None = None, **given: Any
    ) -> Any:
        options = defaults | given
        if "betas" in options:
            options["betas"] = tuple(map(options.pop, ("momentum", "beta2"), options["betas"]))
        params = groups(model, embedding_lr, options.pop("plain_output", False))
        return kind(params, lr=lr, weight_decay=decay, **options)

    return build


def _heavyball_soap(params: Any, compiled: bool = False, **options: Any) -> Any:
    import heavyball

    warnings.filterwarnings("ignore", "Learning rate changed between steps")
    opt = heavyball.SOAP(params, precondition_frequency=10, **options)
    # Its switch is global. On a CPU, compiling takes longer than most runs.
    on_gpu = not params[0]["params"][0].is_cpu
    mode = "max-autotune-no-cudagraphs" if compiled or on_gpu else None
    opt.register_step_pre_hook(lambda *_: setattr(heavyball.utils, "compile_mode", mode))
    return opt


def _other_soap(params: Any, **options: Any) -> Any:
    from pytorch_optimizer import SOAP

    return SOAP(params, max_precondition_dim=2048, **options)


def _lbfgs(model: nn.Module, lr: float, _decay: float, **_: Any) -> Any:
    return torch.optim.LBFGS(model.parameters(), lr, 1, tolerance_grad=0, tolerance_change=0)


def torchzero_svrg(params: Any, lr: float, epoch: int) -> Any:
    import torchzero as tz

    return tz.Optimizer(params, tz.m.SVRG(epoch), tz.m.LR(lr))


def _torchzero(model: nn.Module, lr: float, _decay: float, objective: tn.Objective) -> Any:
    return torchzero_svrg(model.parameters(), lr, len(objective))


def _other_mars(params: Any, **options: Any) -> Any:
    from pytorch_optimizer import MARS

    return MARS(params, optimize_1d=True, weight_decay_1d=0.0, **options)


def _reduced(
    title: str, kind: Any, family: str = "sgd", factor: float = 1, **options: Any
) -> Method:
    return Method(title, _plain(kind, **options), family, factor, loop="objective")


def _natasha2_preconditioned(model: nn.Module, lr: float, decay: float, **options: Any) -> Any:
    base = partial(tn.NatashaW, betas=_BETAS, weight_decay=decay)
    recipe = {"sigma": 0, "snapshot_batches": 32, "inner_steps": 32, "coefficient": 0.5}
    return tn.Natasha2(model.parameters(), lr, base=base, **recipe | options)


RULE = 4  # The number of the first checkpoint format that had today's rule.
_BETAS = (0.9, 0.99)
_DECOUPLED: dict[str, Any] = {"decays": (0.01, 0.1)}
_ADAMS: dict[str, Any] = _DECOUPLED | {"momenta": (0.8, 0.95), "tunes_embeddings": True}
_MATRIX: dict[str, Any] = _ADAMS | {"family": "matrix"}
_ALONE = {"coefficient": 0, "snapshot_batches": 1, "inner_steps": 200}
_STEADY: dict[str, Any] = {"loop": "objective", "steady": True}
_PRECONDITIONED = Method(
    "Natasha2 on NatashaW", _natasha2_preconditioned, "adam", loop="objective", version=RULE
)

RIVALS = {
    "sgd": Method("SGD", _plain(torch.optim.SGD, momentum=0.9, fused=True), momenta=(0.8, 0.95)),
    "adam": Method("Adam", _plain(torch.optim.Adam, fused=True), "adam", decays=(0.0, 5e-4)),
    "adamw": Method("AdamW", _plain(torch.optim.AdamW, betas=_BETAS, fused=True), "adam", **_ADAMS),
    "muon": Method("Muon", Muon, **_MATRIX | {"momenta": (0.9, 0.8)}),
    "soap": Method("SOAP", _plain(_other_soap, betas=_BETAS), **_MATRIX),
    "heavyball": Method("SOAP (HeavyBall)", _plain(_heavyball_soap, betas=_BETAS), **_MATRIX),
    "lbfgs": Method("L-BFGS", _lbfgs, "lbfgs", decays=(0.0,), loop="whole", steady=True),
    "torchzero-svrg": Method("torchzero's SVRG", _torchzero, factor=3, decays=(0.0,), **_STEADY),
    "pytorch_optimizer-mars": Method(
        "pytorch_optimizer's MARS", _plain(_other_mars), "adam", 2, **_DECOUPLED
    ),
}  # fmt: skip
OURS = {
    "natashaw": Method("NatashaW", _plain(tn.NatashaW, betas=_BETAS), version=RULE, **_MATRIX),
    "natashak": Method("NatashaK", _plain(tn.NatashaK), "matrix", 2, version=RULE, **_DECOUPLED),
    "searching": Method(
        "NatashaK with a closure", _plain(tn.NatashaK), loop="closure", version=RULE
    ),
    "natasha2": Method("Natasha2", _plain(tn.Natasha2), **_STEADY),
    "natasha2-paper": Method(
        "Natasha2, the paper's update", _plain(tn.Natasha2, momentum=0, iterate="random"),
        factor=6, **_STEADY,
    ),
    "natasha2-preconditioned": _PRECONDITIONED,
    "natasha2-adamw-decay": replace(_PRECONDITIONED, title="Natasha2 on NatashaW, AdamW's decay"),
    "natasha2-auto": _reduced("Natasha2, auto warm start", tn.Natasha2, warm_start="auto"),
    "natasha2-auto-adam": _reduced(
        "Natasha2, auto warm start, Adam", tn.Natasha2, "adam", warm_start="auto",
        base=torch.optim.Adam,
    ),
    "mars": _reduced("MARS, cheap", tn.MARS, "adam", 2, exact=False),
    "mars-exact": _reduced("MARS, exact", tn.MARS, "adam", 2),
    "coefficient": _reduced("Natasha2, coefficient 0.5", tn.Natasha2, coefficient=0.5),
    "snvrg": _reduced("SNVRG, two levels", tn.SNVRG, momentum=0.9, snapshot_batches=64),
    "retraction": _reduced("Retraction alone", tn.Natasha15, **_ALONE),
    "averaging": _reduced(
        "Averaging alone", tn.Natasha15, sigma=0, iterate="average", sub_epochs=1, **_ALONE
    ),
}  # fmt: skip
METHODS = RIVALS | OURS
DEFAULT_RATE = inspect.signature(tn.NatashaK).parameters["lr"].default
# As in docs/natasha2.md. It was chosen on the validation splits of the two LeNet tasks.
RECIPE = Setting("natasha2-preconditioned", 0.01, 0.25)


def other_ways(setting: Setting, compiled: bool) -> dict[str, Setting]:
    """What runs the same algorithm, perhaps at another speed."""
    if setting.method in ("soap", "heavyball"):
        other = "soap" if setting.method == "heavyball" else "heavyball"
        fast = setting._replace(method="heavyball").given(compiled=True)
        return {other: setting._replace(method=other)} | ({"compiled": fast} if compiled else {})
    if setting.method in ("natashaw", "natashak") and compiled:
        return {"fused": setting.given(fused=True)}
    return {}
