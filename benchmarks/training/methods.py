"""The optimizers, and what can be tuned in each."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import nn

import torch_natasha as tn

from .muon import Muon, groups
from .variants import Ablated, Switched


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

        apart = {name: scaled(lr) for name, lr in self.options if name.endswith("_lr")}
        return self._replace(lr=scaled(self.lr)).given(**apart)


@dataclass(frozen=True)
class Method:
    """`build` takes a model, a learning rate, a weight decay and a setting's options.

    Attributes:
        family: Which of a task's learning rates starts the search, times `factor`.
        decays: The search for a learning rate uses the first.
        momentum: The default, and `momenta` the others that are tried first.
        tunes_embeddings: They get a learning rate and a weight decay of their own.
        tunes_output: The output layer gets a learning rate of its own.
        loop: The usual one, or a closure and an objective.
        is_borrowed: It is from another library than torch.
    """

    title: str
    build: Callable[..., Any]
    family: str = "sgd"
    factor: float = 1.0
    decays: tuple[float, ...] = (5e-4, 0.0)
    momentum: float = 0.9
    momenta: tuple[float, ...] = ()
    tunes_embeddings: bool = False
    tunes_output: bool = False
    loop: Literal["plain", "objective"] = "plain"
    is_borrowed: bool = False


def _plain(kind: Any, **defaults: Any) -> Any:
    def build(model: nn.Module, lr: float, decay: float, **given: Any) -> Any:
        options = defaults | given
        if "betas" in options:
            options["betas"] = tuple(map(options.pop, ("momentum", "beta2"), options["betas"]))
        apart = {name: options.pop(name, None) for name in ("embedding_lr", "embedding_decay")}
        return kind(groups(model, **apart), lr=lr, weight_decay=decay, **options)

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


def _natasha2_on_natashaw(
    params: Any, lr: float, weight_decay: float, betas: tuple[float, float], **options: Any
) -> Any:
    base = partial(tn.NatashaW, betas=betas, weight_decay=weight_decay)
    return tn.Natasha2(params, lr, base=base, **options)


TUNED_OPTIONS = ("embedding_lr", "embedding_decay", "output_lr", "momentum", "beta2", "after")
_BETAS = (0.9, 0.99)
_DECOUPLED: dict[str, Any] = {"decays": (0.01, 0.1)}
_ADAMS: dict[str, Any] = _DECOUPLED | {"momenta": (0.8, 0.95), "tunes_embeddings": True}
_MATRIX: dict[str, Any] = _ADAMS | {"family": "matrix"}
_MUONS: dict[str, Any] = _MATRIX | {"momentum": 0.95, "momenta": (0.9, 0.8), "tunes_output": True}
_SOAPS: dict[str, Any] = _MATRIX | {"is_borrowed": True}

RIVALS = {
    "sgd": Method("SGD", _plain(torch.optim.SGD, momentum=0.9, fused=True), momenta=(0.8, 0.95)),
    "adam": Method("Adam", _plain(torch.optim.Adam, fused=True), "adam", decays=(0.0, 5e-4)),
    "adamw": Method("AdamW", _plain(torch.optim.AdamW, betas=_BETAS, fused=True), "adam", **_ADAMS),
    "muon": Method("Muon", Muon, **_MUONS),
    "soap": Method("SOAP", _plain(_other_soap, betas=_BETAS), **_SOAPS),
    "heavyball": Method("SOAP (HeavyBall)", _plain(_heavyball_soap, betas=_BETAS), **_SOAPS),
}
OURS = {
    "natashaw": Method("NatashaW", _plain(tn.NatashaW, betas=_BETAS), **_MATRIX),
    "natashak": Method("NatashaK", _plain(tn.NatashaK), "matrix", 2, **_DECOUPLED),
    "ablated": Method("NatashaW without a part", _plain(Ablated, betas=_BETAS), **_MATRIX),
    "switched": Method("AdamW, then NatashaW", _plain(Switched, betas=_BETAS), **_MATRIX),
    "natasha15": Method("Natasha15", _plain(tn.Natasha15), loop="objective"),
    "natasha2": Method("Natasha2", _plain(tn.Natasha2), loop="objective"),
    "natasha2-paper": Method(
        "Natasha2, the paper's update",
        _plain(tn.Natasha2, momentum=0, iterate="random", plain_steps="never"),
        factor=6, loop="objective",
    ),
    "natasha2-on-w": Method(
        "Natasha2 on NatashaW", _plain(_natasha2_on_natashaw, betas=_BETAS), "adam",
        loop="objective",
    ),
}  # fmt: skip
METHODS = RIVALS | OURS
DEFAULT_RATE = inspect.signature(tn.NatashaK).parameters["lr"].default


def other_ways(setting: Setting, compiled: bool) -> dict[str, Setting]:
    """What runs the same algorithm, perhaps at another speed."""
    if setting.method in ("soap", "heavyball"):
        other = "soap" if setting.method == "heavyball" else "heavyball"
        fast = setting._replace(method="heavyball").given(compiled=True)
        return {other: setting._replace(method=other)} | ({"compiled": fast} if compiled else {})
    if setting.method in ("natashaw", "natashak") and compiled:
        return {"fused": setting.given(fused=True)}
    return {}
