"""The search for a learning rate, with the same number of trials for every method."""

from __future__ import annotations

import math
from collections.abc import Callable

STEP = 2.5


def _round(lr: float) -> float:
    return float(f"{lr:.2g}")


def tune(
    score: Callable[[float], float], middle: float, trials: int, upward: bool = False
) -> dict[float, float]:
    """Scores by rate. It walks downhill while the best rate is at an edge, and then refines.

    A method whose best rate is still at an edge after `trials` gets more, up to twice as many.
    With `upward`, the second trial is above `middle` and not below it.
    """
    scores: dict[float, float] = {}
    rate = middle
    while True:
        scores[_round(rate)] = score(_round(rate))
        rates, best = sorted(scores), best_rate(scores)
        at = rates.index(best)
        inside = 0 < at < len(rates) - 1
        if len(scores) >= trials and (inside or trials < 3 or len(scores) >= 2 * trials):
            return scores
        if inside:
            rate = math.sqrt(best * min(rates[at - 1], rates[at + 1], key=scores.__getitem__))
            if _round(rate) in scores:
                return scores
        else:
            goes_up = at > 0 or (upward and len(scores) == 1)
            rate = best * STEP if goes_up else best / STEP


def best_rate(scores: dict[float, float]) -> float:
    """Ties go to the lower rate, which also leads away from rates that all diverge."""
    return min(sorted(scores), key=scores.__getitem__)
