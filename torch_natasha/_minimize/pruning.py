"""SGD3 (Allen-Zhu, "How To Make the Gradients Small Stochastically"), the papers' last step."""

import math
from collections.abc import Callable

from .._base.vectors import Vector

Gradient = Callable[[Vector], Vector]


def _averaged_sgd(gradient: Gradient, start: Vector, lr: float, steps: int) -> Vector:
    point, mean = start.clone(), start.space.zeros()
    for _ in range(steps):
        mean.add_(point.add_(gradient(point), -lr), 1 / steps)
    return mean


def _restarted_sgd(
    gradient: Gradient, point: Vector, sigma: float, smoothness: float, steps: float
) -> Vector:
    """For a sigma-strongly convex function: restarts at a constant step size, then halving it."""
    condition = smoothness / sigma
    for _ in range(int(steps / (8 * condition))):
        point = _averaged_sgd(gradient, point, 1 / (2 * smoothness), int(4 * condition))
    for k in range(1, int(math.log2(max(1.0, steps / (16 * condition)))) + 1):
        point = _averaged_sgd(
            gradient, point, 1 / (2**k * smoothness), int(2 ** (k + 2) * condition)
        )
    return point


def least_steps(sigma: float, smoothness: float) -> int:
    """With fewer, the first stage would do nothing."""
    return math.ceil(24 * smoothness / sigma) * max(1, int(math.log2(smoothness / sigma)))


def theorems_steps(sigma: float, smoothness: float, variance: float, grad_tol: float) -> int:
    """T = V / eps^2 log^3(L / sigma), and enough for every stage to restart a few times."""
    steps = variance / grad_tol**2 * max(1.0, math.log2(smoothness / sigma)) ** 3
    return max(math.ceil(steps), 4 * least_steps(sigma, smoothness))


def sgd3(gradient: Gradient, point: Vector, sigma: float, smoothness: float, steps: int) -> Vector:
    """Make the gradient of a sigma-strongly convex function small, in at most `steps` gradients.

    After each of log2(L / sigma) stages, sigma doubles and sigma / 2 |x - x_s|^2 is added.
    """
    stages = max(1, int(math.log2(smoothness / sigma)))
    # The added terms' gradient is strength * x - anchor.
    strength, anchor = 0.0, point.space.zeros()

    def regularised(at: Vector) -> Vector:
        return gradient(at).add_(at, strength).add_(anchor, -1.0)

    for _ in range(stages):
        point = _restarted_sgd(regularised, point, sigma, 3 * smoothness, steps / stages)
        sigma *= 2
        strength += sigma
        anchor.add_(point, sigma)
    return point
