"""A line search for Wolfe's conditions, which goes on where rounding hides the loss's fall."""

import math
from typing import NamedTuple

from torch import Tensor

from .finite_sum import FiniteSum, Point
from .safeguard import rounding

_DECREASE = 1e-4
_FLATTENING = 0.9
_TRIALS = 30


class _Trial(NamedTuple):
    length: float
    change: float
    slope: float


def _between(near: _Trial, far: _Trial) -> float:
    """The minimum of the cubic through two trials, kept away from both."""
    width, share = far.length - near.length, 0.1
    if math.isfinite(far.change) and math.isfinite(far.slope):
        # Per unit of the first slope, so that the scale of the loss cannot overflow a square.
        mean, last = (far.change - near.change) / width / -near.slope, far.slope / -near.slope
        square, cube = 3 * mean + 2 - last, last - 1 - 2 * mean
        root = square + math.sqrt(max(square * square + 3 * cube, 0.0))
        share = min(0.9, max(0.1, 1 / root)) if root > 0 else 0.5
    return near.length + share * width


def search(
    problem: FiniteSum, start: Point, direction: Tensor, passes: int
) -> tuple[Point, float] | None:
    """A lower point and its multiple of `direction`, trying 1 first; None if none was found."""
    slope = problem.dot(start.gradient, direction)
    if not -math.inf < slope < 0:
        return None
    noise = rounding(problem.space, start.loss)
    near, far, found = _Trial(0.0, 0.0, slope), None, None
    length = min(1.0, 100 * max(1.0, problem.norm(start.x)) / problem.norm(direction))
    for _ in range(min(_TRIALS, passes)):
        point = problem.at(start.x.add(direction, alpha=length))
        if not problem.norm(point.x - start.x):
            break
        change, ending = point.loss - start.loss, problem.dot(point.gradient, direction)
        if abs(change) <= noise:
            change = length * (slope + ending) / 2  # The slopes keep their digits for longer.
        trial = _Trial(length, change, ending)
        if point.finite and change <= _DECREASE * length * slope and change <= near.change:
            near, found = trial, (point, length)
            if ending >= _FLATTENING * slope:
                break
        else:
            far = trial
        del point  # Its table, before the next one is made.
        length = _between(near, far) if far else 4 * length
    return found
