"""Keeps a run from leaving the weights worse than it found them."""

import math
from typing import Self

from .._base.vectors import Space
from .._replay import Oracle


def rounding(space: Space, loss: float) -> float:
    """Losses this close together cannot be told apart."""
    return max(space.eps, 16 * min(space.eps, 1e-6)) * abs(loss)


class Safeguard:
    """Holds the best weights that it was shown. Any exception, Ctrl-C included, puts them back."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle
        self._weights = oracle.space.weights()
        self._best = self._weights.clone()
        self._first = self._lowest = math.inf

    def offer(self, loss: float | None = None, over_start: bool = False) -> bool:
        """Keep the current weights, unless their loss is above the best, or above the first.

        Without `loss`, it takes a pass.
        """
        oracle = self._oracle
        loss = oracle.value(oracle.whole()) if loss is None else loss
        bound = self._first if over_start else self._lowest
        if not loss <= bound + rounding(oracle.space, bound):
            return False
        oracle.evaluator.forgiving = True  # From here on there is a point to fall back on.
        self._first = loss if self._first == math.inf else self._first
        # One assignment, so that an interruption cannot leave a mixture of two points.
        self._best, self._lowest = self._weights.clone(), min(loss, self._lowest)
        return True

    def restore(self) -> None:
        self._weights.copy_(self._best)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is not None:
            self.restore()
