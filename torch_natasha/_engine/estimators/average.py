"""The mean gradient over several batches, one batch at a time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._base.vectors import Vector
from ..context import Context


@dataclass(frozen=True)
class Summary:
    loss: float
    variance: float  # Of one batch's gradient.
    error: float  # The expected squared error of the mean.


@dataclass
class _Sums:
    count: int = 0
    sums: Tensor | None = None  # Of the weights, the squared norms and the losses.

    def reset(self) -> None:
        self.count, self.sums = 0, None


class Average:
    """Builds a mean in the vector `name`, weighted by batch size, without a GPU synchronisation."""

    def __init__(self, context: Context, name: str) -> None:
        self._memory, self._oracle, self._name = context.memory, context.oracle, name
        self._record = context.memory.keep(name, _Sums())

    @property
    def count(self) -> int:
        return self._record.count

    def add(self, gradient: Vector, size: int, loss: Tensor | None = None) -> None:
        record, norm = self._record, gradient.norm()
        bad = self._oracle.screen(norm)
        total = self._memory[self._name] if record.count else self._memory.zeros(self._name)
        total.add_(gradient, size, unless=bad)
        terms = torch.stack([torch.ones_like(norm), norm.square(), norm if loss is None else loss])
        terms = (terms * (size * (1 - bad))).nan_to_num_(0.0, 0.0, 0.0)
        record.sums = terms if record.sums is None else terms + record.sums
        record.count += 1

    def finish(self) -> Summary | None:
        """Turn the sum into the mean. None if no batch was finite."""
        assert self._record.sums is not None
        count, (weight, squares, loss) = self.count, self._record.sums.tolist()
        self._record.reset()
        self._oracle.refuse_bad_run()
        if weight == 0:
            return None
        square = float(self._memory[self._name].scale_(1 / weight).norm()) ** 2
        spread = squares / weight - square
        if count == 1 or spread < 64 * torch.finfo(self._oracle.space.dtype).eps * square:
            return Summary(loss / weight, 0.0, 0.0)
        variance = spread * count / (count - 1)
        unseen = max(0.0, 1 - count / self._oracle.length) if self._oracle.length else 1.0
        return Summary(loss / weight, variance, variance * unseen / count)
