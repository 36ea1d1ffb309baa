"""A global search in a few dimensions, for a loss whose slope is bounded."""

import heapq
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.optim.optimizer import ParamsT

from .._base.checks import COUNT, check, check_positive
from .._curvature.session import examining, refuse_randomness
from .._replay import Objective
from .box import Box

_MOST_WEIGHTS = 4
_ROUGH = 0.5  # A point may lie this part of the remaining gap above the minorant's minimum.


@dataclass(frozen=True)
class GlobalBound:
    """The result of `lipschitz_search`.

    Attributes:
        loss: The lowest loss found, which is that of the final weights.
        lower_bound: No point of the box has a lower loss, if the Lipschitz constant holds.
        converged: The two are within `tol`.
        evaluations: Passes over the objective.
    """

    loss: float
    lower_bound: float
    converged: bool
    evaluations: int


class _Minorant:
    """max over k of f(x_k) - M |x - x_k|, with the box cut into cells that bound it from below."""

    def __init__(self, box: Box, lipschitz: float) -> None:
        self.points, self.values = np.empty((0, len(box.lower))), np.empty(0)
        self._lipschitz, self._order = lipschitz, itertools.count(1)
        self._cells = [(-math.inf, 0, box.lower, box.upper)]

    def add(self, point: np.ndarray, value: float, rounding: float) -> None:
        distances = np.linalg.norm(self.points - point, axis=1)
        if not math.isfinite(value):
            raise ValueError(
                f"The loss is {value} at {point.tolist()}. Check the box and the data."
            )
        excess = abs(self.values - value) - rounding * (abs(self.values) + abs(value))
        if (steep := excess > self._lipschitz * distances).any():
            slope = max(excess[steep] / np.maximum(distances[steep], 1e-300))
            raise ValueError(f"lipschitz must be at least {slope:.6g}: the loss is that steep")
        self.points, self.values = np.vstack([self.points, point]), np.append(self.values, value)

    def lowest(self, tol: float) -> tuple[float, np.ndarray]:
        """A lower bound over the box, and a point at which the minorant is nearly that low."""
        best = self.values.min()
        while True:
            stale, _, low, high = heapq.heappop(self._cells)
            bound, centre = self._over(low, high), (low + high) / 2
            if bound > stale:
                self._push(bound, low, high)
            elif best - bound <= tol or self._over(centre, centre) - bound <= _ROUGH * (
                best - bound
            ):
                self._push(bound, low, high)
                return bound, centre
            else:
                cut = np.arange(len(low)) == np.argmax(high - low)
                self._push(bound, low, np.where(cut, centre, high))
                self._push(bound, np.where(cut, centre, low), high)

    def _over(self, low: np.ndarray, high: np.ndarray) -> float:
        farthest = np.linalg.norm(np.maximum(self.points - low, high - self.points), axis=1)
        return float((self.values - self._lipschitz * farthest).max())

    def _push(self, bound: float, low: np.ndarray, high: np.ndarray) -> None:
        heapq.heappush(self._cells, (bound, next(self._order), low, high))


def lipschitz_search(
    params: ParamsT,
    objective: Objective,
    lower: Any,
    upper: Any,
    *,
    lipschitz: float,
    tol: float,
    max_evaluations: int = 2000,
    weight_decay: float = 0.0,
) -> GlobalBound:
    """Find the global minimum over a box of at most 4 weights, with a bound that proves it.

    If |f(x) - f(y)| <= M |x - y|, then max over k of f(x_k) - M |x - x_k| lies under f. The search
    evaluates f next where that minorant is lowest, to within half the gap that remains. It uses no
    gradients, and leaves the weights at the best point. Its cost is exponential in the dimension.

    Args:
        params: Parameters or groups.
        objective: A deterministic objective with a length.
        lower, upper: A number, or one for each trainable weight, flattened and joined in order.
        lipschitz: M. It is refused if two evaluations contradict it.
        tol: The gap between the best loss and the lower bound at which to stop.
        max_evaluations: The most passes over the objective.
        weight_decay: An L2 term that is part of f.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> waves = tn.Objective(lambda _: (x.sin() + (3 * x).sin()).sum(), [0])
        >>> result = tn.lipschitz_search([x], waves, -2, 2, lipschitz=4, tol=0.01)
        >>> round(result.loss, 1), result.converged
        (-1.5, True)
    """
    check_positive(lipschitz=lipschitz, tol=tol)
    check("max_evaluations", max_evaluations, COUNT)
    with examining(params, objective, weight_decay, "auto", None, checked=False) as (oracle, _):
        if oracle.space.numel > _MOST_WEIGHTS:
            raise ValueError(
                f"The search takes at most {_MOST_WEIGHTS} weights, got {oracle.space.numel}: "
                "its cost is exponential in the dimension. Use tn.multistart."
            )
        box = Box(oracle, lower, upper)
        minorant, point = _Minorant(box, lipschitz), (box.lower + box.upper) / 2
        with box.undone_on_error():
            box.move_to(point)
            refuse_randomness(oracle)
            for _evaluation in range(max_evaluations):
                minorant.add(point, box.loss(point), 16 * oracle.space.eps)
                bound, point = minorant.lowest(tol)
                if (loss := float(minorant.values.min())) - bound <= tol:
                    break
            box.move_to(minorant.points[minorant.values.argmin()])
    return GlobalBound(loss, min(bound, loss), loss - bound <= tol, len(minorant.values))
