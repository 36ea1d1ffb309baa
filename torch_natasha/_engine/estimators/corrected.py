"""Estimators that correct a known gradient by one batch's change since an earlier point."""

from dataclasses import dataclass

from torch import Tensor

from ..._base.checks import Count, UpToOne
from ..._base.vectors import Vector
from ..._replay import Batch
from ..context import Context, Progress


def change(batch: Batch, since: Vector, coefficient: float = 1.0) -> Vector:
    """g(x) - coefficient * g(since), in memory that the caller may change."""
    now = batch.gradient()
    return batch.gradient(since).scale_(-coefficient).add_(now)


@dataclass(kw_only=True)
class CoefficientOptions:
    """For an algorithm that can weaken SVRG's correction.

    Args:
        coefficient: c in g(x) - c (g(snapshot) - mu). At 0 an update costs one gradient.
        coefficient_steps: The updates over which c falls linearly to 0, as in alpha-SVRG.
    """

    coefficient: UpToOne = 1.0
    coefficient_steps: Count | None = None

    def coefficient_at(self, run: Progress) -> float:
        done, steps = run.updates - run.warm_start_updates, self.coefficient_steps
        return self.coefficient * (max(0.0, 1 - done / steps) if steps else 1.0)


@dataclass
class _Corrections:
    squares: Tensor | float = 0.0
    corrections: int = 0


class Estimator:
    """Keeps the mean squared size of its corrections, which bounds the variance that they add."""

    _vectors: tuple[str, ...] = ()

    def __init__(self, context: Context) -> None:
        self._memory, self._oracle, self._groups = context.memory, context.oracle, context.groups
        self._record = context.memory.keep("estimator", _Corrections())
        context.memory.declare("snapshot_gradient", *self._vectors)

    def _screen(self, correction: Vector) -> Tensor:
        norm = correction.norm()
        self._record.squares = norm.square().nan_to_num_(0.0, 0.0) + self._record.squares
        self._record.corrections += 1
        return self._oracle.screen(norm)

    def variance(self) -> float | None:
        """The variance added since `forget`, averaged over the updates."""
        count = self._record.corrections
        return self._variance(float(self._record.squares), count) if count else None

    def forget(self) -> None:
        self._record.squares, self._record.corrections = 0.0, 0

    def _variance(self, squares: float, count: int) -> float:
        return squares / count


class Anchored(Estimator):
    """SVRG's estimator g(x) - c (g(anchor) - mean), where `mean` is the gradient at `anchor`."""

    _vectors = ("snapshot",)

    def start(self) -> None:
        """Anchor it at the weights, where the snapshot gradient has been taken."""
        self._memory.copy("snapshot", self._memory.space.weights())

    def estimate(
        self, batch: Batch, coefficient: float = 1.0, level: str = "snapshot", first: bool = False
    ) -> tuple[Vector, Tensor]:
        """An epoch's `first` update is at the anchor itself, where the two gradients cancel."""
        if first and coefficient == 1:
            bad = self._oracle.screen(batch.gradient().norm())
            return self._memory[f"{level}_gradient"].clone(), bad
        if coefficient == 0:
            correction = batch.gradient().clone()
        else:
            correction = change(batch, self._memory[level], coefficient)
        bad = self._screen(correction)
        return correction.add_(self._memory[f"{level}_gradient"], coefficient), bad


class Recursive(Estimator):
    """v <- g(x) + keep * (v - g(previous x)): SARAH's estimator, and STORM's if keep < 1."""

    _vectors = ("previous",)

    def restart(self) -> tuple[Vector, Tensor | None]:
        """v <- the snapshot gradient, which is the estimate of the epoch's first update."""
        self._memory.copy("previous", self._memory.space.weights())
        self._groups.absent = set()  # The mean has a gradient for every parameter.
        return self._memory["snapshot_gradient"].clone(), None

    def estimate(self, batch: Batch, keep: Tensor | None = None) -> tuple[Vector, Tensor]:
        """A non-finite batch changes neither v nor the point that v belongs to."""
        running, previous = self._memory["snapshot_gradient"], self._memory["previous"]
        if keep is None:
            correction = change(batch, previous)
        else:
            correction = batch.gradient(previous).scale_(-keep).add_(batch.gradient())
        bad = self._screen(correction)
        if keep is not None:
            running.scale_(keep * (1 - bad) + bad)
        running.add_(correction, unless=bad)
        previous.copy_(self._memory.space.weights(), unless=bad)
        return correction.copy_(running), bad

    def _variance(self, squares: float, count: int) -> float:
        return squares / 2  # The errors add up along the epoch.
