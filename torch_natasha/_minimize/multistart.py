"""Local runs from well-spread points of a box."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from torch.optim.optimizer import ParamsT

from .._base.checks import COUNT, check
from .._base.groups import listed
from .._curvature.certify import Certificate
from .._curvature.session import examining
from .._replay import Objective
from .box import Box
from .minimize import minimize

_PLAIN = 30  # Bases up to this are never scrambled.


def _primes(count: int) -> np.ndarray:
    bound = 16 + int(2 * count * math.log(count + 1))
    sieve = np.ones(bound, dtype=bool)
    sieve[:2] = False
    for factor in range(2, math.isqrt(bound) + 1):
        sieve[factor * factor :: factor] = False
    return np.flatnonzero(sieve)[:count]


def halton(index: int, size: int, count: int) -> np.ndarray:
    """Point `index`, from 1, of `count` in the unit cube.

    In a base above `count` every point would lie near zero, so there the digit is multiplied by
    a fixed random number, modulo the base.
    """
    bases = _primes(size)
    factors = np.where(bases > max(count, _PLAIN), np.random.default_rng(0).integers(1, bases), 1)
    point, left, unit = np.zeros(size), np.full(size, index), np.ones(size)
    while left.any():
        left, digit = np.divmod(left, bases)
        unit /= bases
        point += unit * (digit * factors % bases)
    return point


def multistart(
    params: ParamsT,
    objective: Objective,
    lower: Any,
    upper: Any,
    *,
    grad_tol: float,
    curvature_tol: float,
    starts: int = 16,
    **options: Any,
) -> Certificate:
    """Run `minimize` from Halton points of a box, and leave the weights at the best result.

    The best is the certified minimum with the lowest loss, or if there is none the lowest loss. It
    is the global minimum only if a start lay in that one's basin. The runs may leave the box.

    Args:
        params: Parameters or groups.
        objective: A deterministic objective with a length.
        lower, upper: A number, or one for each trainable weight, flattened and joined in order.
        grad_tol, curvature_tol: As for `minimize`.
        starts: The number of runs. A start where the loss is not finite is skipped.
        options: Any other argument of `minimize`; `max_evaluations` is for each run.

    Returns the best run's certificate, with the evaluations of all the runs.

    Example:
        >>> x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        >>> wells = tn.Objective(lambda _: ((x**2 - 1) ** 2 + x / 4).sum(), [0])
        >>> result = tn.multistart([x], wells, -2, 2, grad_tol=1e-4, curvature_tol=0.1, starts=3)
        >>> round(x.item(), 2)
        -1.03
    """
    check("starts", starts, COUNT)
    params, decay = listed(params), options.get("weight_decay", 0.0)
    best: tuple[tuple[bool, float], Certificate, np.ndarray] | None = None
    gradients = products = 0
    with examining(params, objective, decay, "auto", None, checked=False) as (oracle, _):
        box = Box(oracle, lower, upper)
    with box.undone_on_error():
        for index in range(1, starts + 1):
            start = box.lower + (box.upper - box.lower) * halton(index, len(box.lower), starts)
            with oracle.session():
                if not math.isfinite(box.loss(start)):
                    continue
            box.move_to(start)
            result = minimize(
                listed(params), objective, grad_tol=grad_tol, curvature_tol=curvature_tol, **options
            )
            gradients += result.gradient_evaluations
            products += result.hvp_evaluations
            with oracle.session():
                rank = (not result.is_local_minimum, box.loss(end := box.weights()))
            if best is None or rank < best[0]:
                best = rank, result, end
        if best is None:
            raise ValueError("The loss is not finite at any start. Check the box and the data.")
    box.move_to(best[2])
    gradients += oracle.counts.gradients
    return replace(best[1], gradient_evaluations=gradients, hvp_evaluations=products)
