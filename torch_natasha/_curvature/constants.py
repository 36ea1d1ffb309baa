"""Local estimates of the constants that the theorems ask for."""

from itertools import islice

from .._replay import Batch, Oracle
from .estimates import Estimate
from .hessian import Hessian
from .lanczos import lanczos

_BATCHES = 4
_STEPS = 6
COST = _BATCHES * (2 * _STEPS + 4)  # The most that one estimate takes, in batch gradients.


def _sample(oracle: Oracle) -> list[Batch]:
    return [oracle.draw() for _ in range(min(_BATCHES, oracle.length or _BATCHES))]


def _spectrum(oracle: Oracle, batch: Batch) -> Estimate:
    start = oracle.random.sphere(oracle.space)
    *_, last = islice(lanczos(Hessian(oracle, batch), start, _STEPS + 1), _STEPS)
    return last


def estimate_smoothness(oracle: Oracle) -> float:
    """L: the largest curvature in size of a few single batches."""
    return max(_spectrum(oracle, batch).largest for batch in _sample(oracle))


def estimate_variance(oracle: Oracle) -> float:
    """V: the variance of a batch's gradient."""
    gradients = [batch.gradient() for batch in _sample(oracle)]
    gaps = [
        float(a.minus(b).norm()) ** 2 / 2 for i, a in enumerate(gradients) for b in gradients[:i]
    ]
    return sum(gaps) / len(gaps) if gaps else 0.0


def estimate_hessian_lipschitz(oracle: Oracle) -> float:
    """L2: the most that a batch's curvature changes per unit length, along its lowest direction."""
    space, largest = oracle.space, 0.0
    length, weights = 0.1 * space.extent(), space.weights()
    for batch in _sample(oracle):
        direction = _spectrum(oracle, batch).vector()
        # g(x + t v) - g(x) - t H v has a norm of at most L2 t^2 / 2.
        remainder = batch.gradient(weights.widened().add_(direction, length))
        remainder.add_(batch.gradient(), -1.0).add_(batch.product(direction), -length)
        largest = max(largest, 2 * float(remainder.norm()) / length**2)
    return largest
