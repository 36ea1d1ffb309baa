"""Oja's iteration for the most negative eigenvalue (Natasha 2, Section 5.1)."""

from collections.abc import Iterator

from .._base.vectors import Vector
from .estimates import Estimate, Product, rayleigh


def oja_step(
    vector: Vector, image: Vector, smoothness: float, step_size: float | None = None
) -> Vector:
    """w <- normalise(w + step_size (L w - H w) / 2L), in place.

    With no `step_size` the step is w - H w / L, the longest that favours the lowest eigenvalue.
    """
    length = 1.0 if step_size is None else step_size / (2 + step_size)
    # Just short of 1 / L, so that a vector whose curvature is exactly L does not vanish.
    return vector.add_(image, -min(length, 0.99) / smoothness).normalise_()


def oja(product: Product, vector: Vector) -> Iterator[Estimate]:
    """On a fixed Hessian, where it is a shifted power iteration."""
    largest = 0.0
    while True:
        image = product(vector)
        estimate = rayleigh(vector, image, largest)
        yield estimate
        if estimate.exhausted:
            return
        largest = estimate.largest
        oja_step(vector, image, largest)
