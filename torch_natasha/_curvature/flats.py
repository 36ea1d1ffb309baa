"""Zero curvature proves no minimum: along a flat direction, a higher-order term decides."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from .._base.vectors import Vector
from .._replay import Oracle
from .estimates import Estimate

DIRECTIONS = 16  # Each of them misses the way down from layers of zeros half of the time.
_RADII = 8  # Each is twice the one before.


@dataclass
class Probe:
    """`direction` leads down by `fall` at `distance`. It is None if no such one was found."""

    finished: bool
    direction: Vector | None = None
    distance: float = 0.0
    fall: float = 0.0


def probe(
    oracle: Oracle, lowest: Estimate, grad_tol: float, curvature_tol: float, most: int
) -> Probe:
    """Walk outwards, until the loss rises or falls by more than the tolerances explain.

    It takes at most `most` passes over the data.
    """
    weights, whole = oracle.space.weights(), oracle.whole()
    farthest = max(float(weights.norm()), math.sqrt(oracle.space.numel) / 2)
    if (most := most - 2) < 0:
        return Probe(finished=False)
    # An entry that gets no gradient even nearby, such as a masked one, is a constant.
    movable = oracle.support(whole, oracle.random.sphere(oracle.space), oracle.space.zeros())
    if not (flat := lowest.vector().mask_(movable)).norm() > 0:
        return Probe(finished=True)
    start = oracle.value(whole)
    rounding = 16 * oracle.space.eps * abs(start)
    for direction in _variants(oracle, flat.normalise_()):
        for distance in (farthest / 2**k for k in reversed(range(_RADII))):
            if (most := most - 1) < 0:
                return Probe(finished=False)
            fall = start - oracle.value(whole, direction.clone().scale_(distance).add_(weights))
            slack = rounding + grad_tol * distance
            if fall > slack + curvature_tol * distance**2 / 2:
                return Probe(True, direction, distance, fall)
            if not -fall <= slack + max(lowest.value, 0.0) * distance**2:
                break
    return Probe(finished=True)


def _variants(oracle: Oracle, flat: Vector) -> Iterator[Vector]:
    """The opposite way settles a term of odd order. One of even order needs other signs.

    Those stay flat where whole entries are, as in layers of zeros. Elsewhere they rise at once.
    """
    yield flat
    yield flat.clone().scale_(-1.0)
    for _ in range(DIRECTIONS - 2):
        signs = oracle.random.gaussian(oracle.space)
        yield Vector(oracle.space, list(map(torch.copysign, flat, signs)))
