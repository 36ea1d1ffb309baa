"""Line searches on a batch's loss: backtracking, exact, and along negative curvature."""

import math
from dataclasses import dataclass, field

from .._base.checks import Count
from .._base.vectors import Space, Vector
from .batches import Batch
from .oracle import Oracle

_SHORTEST = 1e-12  # A part of the first length, under which backtracking gives up.


@dataclass(kw_only=True)
class SampleOptions:
    """For an algorithm that evaluates one sample of batches many times.

    Args:
        sample_batches: The batches in the sample that each update works on. The default is the
            whole objective.
    """

    sample_batches: Count | None = None

    def sample(self, oracle: Oracle, batch: Batch) -> Batch:
        """By default the whole objective, or without one of known length the batch at hand."""
        return oracle.widen(batch, self.sample_batches or oracle.length or 1)


@dataclass
class Line:
    """The points start + t direction. `value` and `slope` are at t = 0, with the weight decay."""

    oracle: Oracle
    batch: Batch
    start: Vector
    direction: Vector
    value: float
    slope: float = 0.0

    @property
    def rounding(self) -> float:
        return resolution(self.oracle.space) * abs(self.value)

    def point(self, length: float) -> Vector:
        return self.start.widened().add_(self.direction, length)

    def value_at(self, length: float) -> float:
        return self.oracle.value(self.batch, self.point(length))

    def backtrack(self, length: float, factor: float, decrease: float, slack: float = 0.0) -> float:
        """The first t of length, length * factor, ... that gains t (decrease |slope| - slack)."""
        shortest = _SHORTEST * length
        while length > shortest:
            if self._is_under(self.value_at(length), length * (decrease * self.slope + slack)):
                return length
            length *= factor
        return 0.0

    def minimum(self, guess: float, steps: int, limit: float = math.inf) -> tuple[float, float]:
        """A local minimum's t in [0, limit] and its value, from at most `steps` gradients.

        It is the secant method on the slope, kept within the interval where that changes sign.
        """
        if not self.slope < 0:
            return 0.0, self.value
        low, high, length = 0.0, math.inf, min(guess, limit)
        last, last_slope = 0.0, self.slope
        for _ in range(steps):
            point = self.point(length)
            gradient = self.oracle.decayed(self.batch.gradient(point), point)
            slope = float(gradient.dot(self.direction))
            flat = abs(slope) <= -self.slope * math.sqrt(self.oracle.space.eps)
            if flat or (slope < 0 and length == limit):
                break
            low, high = (length, high) if slope < 0 else (low, length)
            secant = length - slope * (length - last) / (slope - last_slope or math.nan)
            stalled = last > 0 and abs(slope) > abs(last_slope) / 2
            last, last_slope = length, slope
            if high == math.inf:
                length = min(secant if low < secant < 8 * low else 8 * low, limit)
            else:
                length = secant if low < secant < high and not stalled else (low + high) / 2
            settling = high < math.inf or length == secant
            if settling and self._is_lost(length - last, slope):
                break
        for _ in range(10):  # It may have crossed a hill.
            if self._is_under(value := self.value_at(length), 0.0):
                return length, value
            length /= 4
        return 0.0, self.value

    def escape(self, curvature: float) -> float:
        """Along negative curvature: the best t of either sign, to within a factor of two; or 0."""

        def value(length: float) -> float:
            found = self.value_at(length)
            return found if math.isfinite(found) else math.inf

        # Begin where the quadratic model has halved the loss, if that is on the weights' scale.
        extent, length = self.oracle.space.extent(), math.sqrt(max(self.value, 0.0) / -curvature)
        if not 1e-2 * extent < length < 1e2 * extent:
            length = 0.1 * extent
        for _ in range(6):
            best, length = min((value(length), length), (value(-length), -length))
            if best < self.value:
                break
            length /= 4
        else:
            return 0.0
        for factor in (2.0, 0.5):
            before = length
            for _ in range(5):
                if (trial := value(length * factor)) >= best:
                    break
                best, length = trial, length * factor
            if length != before:
                break
        return length

    def _is_lost(self, change: float, slope: float) -> bool:
        """Whether this change of t is too small to show in the weights, or in the loss."""
        unseen = abs(change * slope) <= self.rounding
        return unseen or is_rounding(self.direction.clone().scale_(change), self.start)

    def _is_under(self, value: float, change: float) -> bool:
        """Whether the loss has changed by at most `change`, as far as rounding lets one tell."""
        return value <= self.value + change + self.rounding


def measure(oracle: Oracle, batch: Batch) -> tuple[float, Vector] | None:
    """The loss and a copy of the gradient at the weights, with the decay. None if not finite."""
    gradient = oracle.decayed(batch.gradient().clone())
    value = oracle.value(batch)
    return (value, gradient) if oracle.usable(gradient.norm() + value) else None


def conjugate(direction: Vector, gradient: Vector, last: Vector | None) -> Vector:
    """The next search direction, in place, by Polak and Ribiere's rule. `last` is a gradient."""
    square = 0.0 if last is None else float(last.dot(last))
    keep = float(gradient.dot(gradient.minus(last))) / square if last and square else 0.0
    return direction.scale_(max(keep, 0.0)).add_(gradient, -1.0)


_LONGEST = 64


def resolution(space: Space) -> float:
    """A relative change that rounding could explain. Sums are in float32 or better."""
    return 4 * min(space.eps, 1e-6)


def is_rounding(move: Vector, at: Vector) -> bool:
    """Whether a move is about as short as the weights can resolve."""
    return float(move.norm()) <= resolution(at.space) * float(at.widened().norm())


@dataclass
class Rest:
    """After each futile step it sits out twice as many, unless what it sees changes."""

    length: int = 0
    left: int = 0
    seen: list[float] = field(default_factory=list)

    def goes_on(self, *seen: float) -> bool:
        if list(seen) != self.seen:
            self.length, self.left, self.seen = 0, 0, list(seen)
        resting, self.left = self.left > 0, max(0, self.left - 1)
        return resting

    def begin(self) -> None:
        self.left = self.length = min(2 * self.length or 4, _LONGEST)

    def reset(self) -> None:
        self.seen = []
