"""A fixed objective, as a function of one flat vector."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.vectors import Vector
from .._engine.theory import count_batches
from .._replay import Batch, Oracle


@dataclass
class Point:
    """The objective at `x`, with weight decay. `table` has the gradients of the first batches."""

    x: Tensor
    loss: float
    gradient: Tensor
    grad_norm: float
    table: Tensor

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.grad_norm)


class FiniteSum:
    """Evaluating moves the model. Every pass has the same batches in the same order."""

    def __init__(self, oracle: Oracle, kept: int) -> None:
        self.oracle, self.space, self.kept = oracle, oracle.space, kept
        self.count = count_batches(oracle.objective)
        self.shares: list[float] = []  # Each batch's size over the mean size.
        self._weights = self.space.weights()
        self._sizes = [part.numel() for part in self._weights]
        self._decay = None
        if any(oracle.decay):
            ones = self.space.unflatten(torch.ones_like(self._weights.flatten()))
            self._decay = oracle.decayed(self.space.zeros(), ones).flatten()

    def batches(self) -> Iterator[Batch]:
        return (self.oracle.wrap(*drawn) for drawn in self.oracle.draws.whole_lap(0))

    def place(self, x: Tensor) -> None:
        parts = zip(x.split(self._sizes), self._weights, strict=True)
        self._weights.copy_(Vector(self.space, [part.view(w.shape) for part, w in parts]))

    def gradient(self, batch: Batch, x: Tensor) -> Tensor:
        """Of a batch that has not been evaluated yet, with the model at `x` already."""
        return self.decayed(batch.gradient().flatten(), x)

    def decayed(self, gradient: Tensor, x: Tensor) -> Tensor:
        return gradient if self._decay is None else gradient.addcmul_(self._decay, x)

    def at(self, x: Tensor | None = None) -> Point:
        """One pass. By default, where the model is."""
        if x is not None:
            self.place(x)
        x = self._weights.flatten()  # As the parameters' dtype has rounded it.
        total, table = torch.zeros_like(x), x.new_empty((self.kept, len(x)))
        losses, sizes = [], []
        for index, batch in enumerate(self.batches()):
            gradient = self.gradient(batch, x)
            total.add_(gradient, alpha=batch.size)
            if index < self.kept:
                table[index] = gradient
            losses.append(batch.loss())
            sizes.append(batch.size)
        if len(sizes) != self.count:
            raise ValueError(
                f"A pass over the objective gave {len(sizes)} batches, but its length is "
                f"{self.count}. Correct __len__, or put the batches in a list."
            )
        samples = sum(sizes)
        self.shares = [size * self.count / samples for size in sizes]
        values = zip(torch.stack(losses).tolist(), sizes, strict=True)
        loss = sum(value * size for value, size in values) / samples + float(self.oracle.penalty())
        return Point(x, loss, total.div_(samples), self.norm(total), table)

    def dot(self, first: Tensor, second: Tensor) -> float:
        return float(self.space.total(first.dot(second)))

    def norm(self, flat: Tensor) -> float:
        """Also where the squares would leave the dtype's range."""
        scale = float(self.space.total(flat.abs().sum()))
        if not 0 < scale < math.inf:
            return scale
        flat = flat / scale
        return scale * math.sqrt(self.dot(flat, flat))
