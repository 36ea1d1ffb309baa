"""The lowest eigenpair by Lanczos, with a bound on what it may have missed."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._base.vectors import Vector
from .estimates import Estimate, Product
from .krylov import Krylov, NonFiniteHessianError


class _Polynomials:
    """Every basis vector is a polynomial in the Hessian, applied to the start."""

    def __init__(self) -> None:
        # A step has the overlaps and the length of a product; a restart has a rotation.
        self.history: list[tuple[np.ndarray, float | None]] = []
        self._floor, self._values, self._done = math.nan, np.ones(1), 0

    def amplification(self, floor: float) -> float:
        """They have no root under the lowest estimate, and the basis is orthonormal."""
        if floor != self._floor:
            self._floor, self._values, self._done = floor, np.ones(1), 0
        for factors, length in self.history[self._done :]:
            values = self._values
            if abs(values).max() > 1e60:
                break
            if length is None:
                self._values = np.append(factors.T @ values[:-1], values[-1])
            else:
                self._values = np.append(values, (floor * values[-1] - values @ factors) / length)
        self._done = len(self.history)
        return math.hypot(*self._values)


def lanczos(product: Product, start: Vector, size: int) -> Iterator[Estimate]:
    """Estimates of the lowest eigenpair. It restarts when `size` vectors have been multiplied."""
    space, largest = start.space, 0.0
    krylov, polynomials = Krylov(space, product, start.flatten(), size + 1), _Polynomials()

    def vector(coordinates: np.ndarray) -> Vector:
        return space.unflatten(krylov.vectors(coordinates)).normalise_()

    while True:
        try:
            step = krylov.step()
        except NonFiniteHessianError:
            yield Estimate(math.nan, math.nan, lambda: start, largest, exhausted=True)
            return
        ritz = krylov.ritz()
        largest = max(largest, float(abs(ritz.values).max()))
        if not krylov.exhausted:
            polynomials.history.append(step)
        yield Estimate(
            float(ritz.values[0]),
            float(ritz.residuals[0]),
            partial(vector, ritz.rotation[:, 0]),
            largest,
            krylov.exhausted,
            polynomials.amplification,
            krylov.asymmetry,
        )
        if krylov.exhausted:
            return
        if len(ritz.values) == size:
            # Keeping the top vectors too deflates the outliers that a network's Hessian has.
            kept = [*range(max(1, size * 2 // 5)), *range(size - size // 4, size)]
            krylov.restart(ritz, kept)
            polynomials.history.append((ritz.rotation[:, kept], None))
