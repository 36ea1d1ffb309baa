"""Neon2 (Allen-Zhu and Li, 2018): negative curvature from gradients alone."""

from collections.abc import Iterator
from itertools import islice

from .._base.vectors import Vector
from .._replay import Batch, Oracle
from .estimates import Estimate, Product, rayleigh
from .lanczos import lanczos

_DEGREE = 16


def gradient_change(oracle: Oracle, batch: Batch, offset: Vector) -> Vector:
    """g(x + offset) - g(x), which the online form takes in place of H offset."""
    here = batch.gradient()
    there = batch.gradient(offset.clone().add_(oracle.space.weights()))
    return there.add_(here, -1.0)


def chebyshev(product: Product, vector: Vector) -> Iterator[Estimate]:
    """The full-batch form: Chebyshev polynomials that damp the spectrum above the current value.

    The paper fixes that interval from its constants. Here a few Lanczos steps bound the top, and
    the bottom follows the estimate, which needs no constants.
    """
    for estimate in islice(lanczos(product, vector, size=6), 6):
        yield estimate
    if estimate.exhausted:
        return
    largest, vector = estimate.largest, estimate.vector()
    while True:
        previous = None
        for _ in range(_DEGREE):
            image = product(vector)
            estimate = rayleigh(vector, image, largest)
            yield estimate
            if estimate.exhausted:
                return
            if previous is None:
                bottom, top = estimate.value + estimate.residual, 1.2 * estimate.largest
                bottom = min(bottom, (estimate.value + top) / 2)
            largest = estimate.largest
            # T(k+1) = 2 M T(k) - T(k-1), where M maps [bottom, top] to [-1, 1].
            following = image.scale_(-2 / (top - bottom)).add_(
                vector, (top + bottom) / (top - bottom)
            )
            if previous is not None:
                following.scale_(2.0).add_(previous, -1.0)
            shrink = 1 / float(following.norm())
            previous, vector = vector.scale_(shrink), following.scale_(shrink)
