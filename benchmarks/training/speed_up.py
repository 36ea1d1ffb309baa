"""How many times fewer steps one of our settings needs to reach a rival's result."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from itertools import pairwise
from typing import NamedTuple

_SHORTER, _LONGER = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16), (1, 1.5, 2.25, 3.375)


class SpeedUp(NamedTuple):
    """`bound` is ">" or "<" if our runs never crossed the target, and else empty."""

    value: float
    bound: str = ""

    def times(self, factor: float) -> SpeedUp:
        return self._replace(value=self.value * factor)

    def __str__(self) -> str:
        return f"{self.bound} {self.value:.2f}".strip()


def combined(measure: Callable[[list[float]], float], ratios: Collection[SpeedUp]) -> SpeedUp:
    """A mean, a median or the like. It is a bound itself if it depends on one."""
    value = measure([ratio.value for ratio in ratios])
    for bound, beyond in (("<", 1e-3), (">", 1e3)):
        if measure([r.value * (beyond if r.bound == bound else 1) for r in ratios]) != value:
            return SpeedUp(value, bound)
    return SpeedUp(value)


def speed_up(result_at: Callable[[float], float], target: float) -> SpeedUp:
    """`result_at` gives our result for a whole run of some share of the rival's length.

    The runs get shorter, or longer, until they cross the target. Between the two on either side
    the result is taken to be a power of the length. Nothing is extrapolated.
    """
    ahead = result_at(1) <= target
    shares = _SHORTER if ahead else _LONGER
    for near, far in pairwise(shares):
        if (result_at(far) <= target) != ahead:
            first, second = result_at(near), result_at(far)
            if not math.isfinite(first + second):  # Only the one that got there counts.
                return SpeedUp(1 / (near if ahead else far))
            part = math.log(target / first) / math.log(second / first)
            return SpeedUp(1 / (near * (far / near) ** part))
    return SpeedUp(1 / shares[-1], ">" if ahead else "<")
