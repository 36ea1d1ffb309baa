"""Runs an eigenvalue solver, and says how far its estimates can be trusted."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from .._base.progress import progress_bar
from .._base.vectors import Vector
from .._replay import Oracle
from .hessian import Hessian

Product = Callable[[Vector], Vector]


@dataclass
class Estimate:
    """A solver yields one of these after each product; the caller decides when to stop.

    Attributes:
        vector: Builds the unit vector. Valid until the solver goes on.
        largest: The largest curvature in size seen so far, a lower bound on L.
        exhausted: There is no direction left to explore.
        amplification: Maps a number under `value` to a factor. A component of the start below that
            number would have grown at least this much, and so have shown.
        asymmetry: How far the products so far are from those of one symmetric matrix.
    """

    value: float
    residual: float
    vector: Callable[[], Vector]
    largest: float
    exhausted: bool = False
    amplification: Callable[[float], float] = lambda _: 0.0
    asymmetry: float = 0.0


def rayleigh(vector: Vector, image: Vector, largest: float) -> Estimate:
    """The estimate that a vector and its product give."""
    length = float(vector.norm())
    value = float(vector.dot(image)) / length**2
    residual = float(image.clone().add_(vector, -value).norm()) / length
    largest = max(largest, math.hypot(value, residual))
    return Estimate(
        value, residual, lambda: vector.clone().scale_(1 / length), largest, not residual
    )


_LEAST_PRODUCTS = 10  # In many dimensions, a random vector is nearly an eigenvector of the bulk.
ROUGH = (
    "the products are not those of a symmetric matrix, as when finite differences cross kinks or "
    "a part of the loss is detached. Use a smooth loss in float64"
)


def solve(
    estimates: Iterator[Estimate],
    done: Callable[[Estimate], bool],
    most: int,
    progress: bool | None,
) -> tuple[Estimate, bool, int]:
    """The last estimate, whether it is done, and the number of products."""
    with progress_bar(progress, desc="curvature", unit="pass") as bar:
        for count, estimate in enumerate(islice(estimates, most), 1):
            bar.set_postfix_str(f"{estimate.value:.4g} ± {estimate.residual:.1g}", refresh=False)
            bar.update()
            if not math.isfinite(estimate.value):
                break
            if estimate.exhausted or (count >= min(most, _LEAST_PRODUCTS) and done(estimate)):
                return estimate, True, count
    return estimate, False, count


def rounding_error(oracle: Oracle, estimate: Estimate) -> float:
    return max(oracle.precision, 1e-10) * estimate.largest


def roughness(oracle: Oracle, estimate: Estimate) -> float:
    """The error of products that are far worse than their precision explains, or else 0."""
    return estimate.asymmetry if estimate.asymmetry > 16 * rounding_error(oracle, estimate) else 0.0


def confined(hessian: Hessian, estimate: Estimate) -> Estimate:
    vector = estimate.vector()
    vector = hessian.confined(vector) if estimate.value < 0 else vector
    return replace(estimate, vector=vector.clone)
