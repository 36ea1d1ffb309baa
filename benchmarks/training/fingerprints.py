"""What ties a result to the code and the data that made it.

They are digests of behaviour, and not of source: a new rule, default, schedule, model or corpus
changes one, and a change of names or layout does not. Numbers are rounded first, since processors
differ in the last digits.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .methods import METHODS, TUNED_OPTIONS, Setting
from .problems import Problem, Split
from .run import Run

_PROBE_STEPS, _PROBE_LR = 90, 0.004


def _digest(*values: Any) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:8]


class _Probe:
    """In float64, with a sparse table, a kernel, and tall, wide and square matrices."""

    def __init__(self) -> None:
        generator = torch.Generator().manual_seed(0)
        self._batches = list(torch.randint(300, (6, 8, 5), generator=generator))

    def model(self) -> nn.Module:
        layers = nn.Embedding(300, 6), nn.Conv1d(5, 6, 3), nn.Flatten(), nn.Linear(24, 136)
        head = nn.Tanh(), nn.Linear(136, 40), nn.Tanh(), nn.Linear(40, 40), nn.Linear(40, 5)
        return nn.Sequential(*layers, *head).double()

    def loader(self) -> list[Tensor]:
        return self._batches

    def batches(self) -> Iterator[Tensor]:
        while True:
            yield from self._batches

    def loss(self, model: nn.Module, batch: Tensor) -> Tensor:
        return F.mse_loss(model(batch), batch.double() / 75)

    def quality(self, model: nn.Module, split: Split) -> float:
        return sum(self.loss(model, batch).item() for batch in self._batches)


def of_method(setting: Setting) -> str:
    """Another library's optimizer is taken as it is."""
    if METHODS[setting.method].is_borrowed:
        return "borrowed"
    fixed = tuple(pair for pair in setting.options if pair[0] not in TUNED_OPTIONS)
    return _probed(Setting(setting.method, _PROBE_LR, 0.01, options=fixed))


@cache
def _probed(setting: Setting) -> str:
    run = Run(_Probe(), setting, _PROBE_STEPS, 0)
    run.advance(_PROBE_STEPS)
    return _digest(f"{run.quality('test'):.5g}")


def _summary(tensor: Tensor) -> tuple[Any, ...]:
    if tensor.is_floating_point():
        return *tensor.shape, f"{tensor.detach().abs().mean(dtype=torch.float64):.3g}"
    return *tensor.shape, hashlib.sha256(tensor.cpu().contiguous().numpy()).hexdigest()


def of_task(problem: Problem) -> str:
    """Its data, and the first seed's weights, batch and loss."""
    torch.manual_seed(0)
    model, batch = problem.model().train(), next(problem.batches())
    held = [vars(problem), list(model.parameters()), batch, problem.loss(model, batch)]
    return _digest(*(_summary(leaf) for leaf in tree_leaves(held) if isinstance(leaf, Tensor)))
