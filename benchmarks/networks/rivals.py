"""The optimizers. Each is built from a model, a rate and a weight decay."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torch_natasha as tn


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
        return self._replace(lr=float(f"{factor * self.lr:.2g}"))


@dataclass(frozen=True)
class Method:
    """`rate` is an index into a task's rates. The search for a rate uses the first of `decays`."""

    title: str
    build: Callable[..., Any]
    rate: int = 2
    decays: tuple[float, ...] = (0.01, 0.1)
    closure: bool = False


def embeddings(model: nn.Module) -> set[Tensor]:
    return {m.weight for m in model.modules() if isinstance(m, nn.Embedding)}


def _groups(model: nn.Module, embedding_lr: float | None) -> list[dict[str, Any]]:
    params = [p for p in model.parameters() if p.requires_grad]
    if embedding_lr is None:
        return [{"params": params}]
    tables = embeddings(model)
    return [
        {"params": [p for p in params if p not in tables]},
        {"params": [p for p in params if p in tables], "lr": embedding_lr},
    ]


def _plain(kind: Any, **options: Any) -> Any:
    def build(
        model: nn.Module, lr: float, decay: float, embedding_lr: float | None = None, **given: Any
    ) -> Any:
        return kind(_groups(model, embedding_lr), lr=lr, weight_decay=decay, **options | given)

    return build


class Muon(torch.optim.AdamW):
    """The rule of `torch.optim.Muon` with "match_rms_adamw", so that one rate serves all weights.

    Torch's own refuses kernels, and iterates in bfloat16, which is many times slower on a CPU.
    The output layer and vectors get AdamW, and so do embeddings, at `embedding_lr` if it is given.
    """

    def __init__(
        self, model: nn.Module, lr: float, decay: float, embedding_lr: float | None = None
    ) -> None:
        params, tables = [p for p in model.parameters() if p.requires_grad], embeddings(model)
        self.hidden = [p for p in params if p.ndim > 1 and p not in tables][:-1]
        self.momenta = [torch.zeros_like(p) for p in self.hidden]
        groups = _groups(model, embedding_lr)
        super().__init__(groups, lr, (0.9, 0.99), weight_decay=decay, fused=True)

    @torch.no_grad()
    def step(self) -> None:
        lr, decay = (self.param_groups[0][key] for key in ("lr", "weight_decay"))
        for p, momentum in zip(self.hidden, self.momenta, strict=True):
            update = _orthogonal(p.grad.lerp_(momentum.lerp_(p.grad, 0.05), 0.95).flatten(1))
            rate = lr * 0.2 * max(update.shape) ** 0.5
            p.mul_(1 - lr * decay).sub_(update.reshape(p.shape), alpha=rate)
            p.grad = None
        super().step()


def _orthogonal(matrix: Tensor) -> Tensor:
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / matrix.norm().clamp_min(1e-7)
    x = x if x.device.type == "cpu" else x.bfloat16()
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x


def _heavyball_soap(params: Any, **options: Any) -> Any:
    import heavyball

    warnings.filterwarnings("ignore", "Learning rate changed between steps")
    if params[0].device.type == "cpu":
        heavyball.utils.compile_mode = None  # Compiling takes longer than the runs.
    return heavyball.SOAP(params, betas=(0.9, 0.99), precondition_frequency=10, **options)


def _other_soap(params: Any, **options: Any) -> Any:
    from pytorch_optimizer import SOAP

    return SOAP(params, betas=(0.9, 0.99), max_precondition_dim=2048, **options)


BASELINES = {
    "sgd": Method(
        "SGD", _plain(torch.optim.SGD, momentum=0.9, fused=True), rate=0, decays=(5e-4, 0.0)
    ),
    "adamw": Method("AdamW", _plain(torch.optim.AdamW, betas=(0.9, 0.99), fused=True), rate=1),
}
MATRIX_METHODS = {
    "muon": Method("Muon", Muon),
    "soap": Method("SOAP (pytorch_optimizer)", _plain(_other_soap)),
    "heavyball": Method("SOAP (heavyball)", _plain(_heavyball_soap)),
}
OURS = {
    "natashak": Method("NatashaK", _plain(tn.NatashaK)),
    "natashaw": Method("NatashaW", _plain(tn.NatashaW, betas=(0.9, 0.99))),
    "searching": Method("With a closure", _plain(tn.NatashaK), closure=True),
}
METHODS = BASELINES | MATRIX_METHODS | OURS
DEFAULT_RATE = inspect.signature(tn.NatashaK).parameters["lr"].default
