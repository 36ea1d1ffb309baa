"""The lowest eigenvalue of an objective's Hessian, and its eigenvector."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.checks import COUNT, POSITIVE, check, integer, one_of
from .._replay import Objective, Oracle
from .estimates import ROUGH, Estimate, confined, roughness, rounding_error, solve
from .hessian import Hessian
from .lanczos import lanczos
from .neon2 import chebyshev
from .oja import oja
from .session import Hvp, examining

_MISS_LOWEST = 0.001  # The chance that `min_eigenpair` overlooks one below its value.
_SMALL_BASIS = 8  # For Lanczos, when it confirms the value of a method that holds fewer vectors.


@dataclass(frozen=True)
class Eigenpair:
    """The result of `min_eigenpair`.

    Attributes:
        value: The curvature along `vector`. The lowest eigenvalue is at most this.
        vector: A unit vector, as one tensor per parameter (zero for a frozen one).
        residual: The norm of H vector - value * vector, or the rounding error of a product if that
            is larger. Some eigenvalue is this close to `value`.
        converged: Whether the residual met the tolerance, or the limit of the precision, and the
            chance of an eigenvalue further below `value` than that is under `miss_probability`.
        hvp_evaluations: Hessian-vector products used, in batches.
        miss_probability: That bound, over the random start: 0.001, or 1 if it did not converge.
    """

    value: float
    vector: list[Tensor]
    residual: float
    converged: bool
    hvp_evaluations: int
    miss_probability: float = 1.0


def _lowest(
    oracle: Oracle, method: str, tol: float, passes: int, size: int, progress: bool | None
) -> tuple[Estimate, bool]:
    """A small residual fits any eigenvalue, so Lanczos goes on until it rules out a lower one."""
    hessian, space = Hessian(oracle, oracle.whole()), oracle.space
    needed, floor = math.sqrt(space.numel) / _MISS_LOWEST, math.inf
    found = None

    def margin(estimate: Estimate) -> float:
        return max(tol * abs(estimate.value), rounding_error(oracle, estimate))

    def settled(estimate: Estimate) -> bool:
        return estimate.residual <= margin(estimate)

    def best(estimate: Estimate) -> Estimate:
        return found if found and estimate.value > found.value - margin(found) / 2 else estimate

    def lowest(estimate: Estimate) -> bool:
        nonlocal floor
        if not settled(candidate := best(estimate)):
            return False
        if floor > candidate.value - 0.9 * margin(candidate):  # A new one costs a recurrence.
            floor = candidate.value - margin(candidate)
        return estimate.amplification(floor) >= needed

    if method != "lanczos":
        estimates = (oja if method == "oja" else chebyshev)(hessian, oracle.random.sphere(space))
        estimate, converged, spent = solve(estimates, settled, passes, progress)
        found, passes, size = confined(hessian, estimate), passes - spent, min(size, _SMALL_BASIS)
        if not converged or not passes:
            return found, False
    estimates = lanczos(hessian, oracle.random.sphere(space), size)
    estimate, converged, _ = solve(estimates, lowest, passes, progress)
    result = replace(confined(hessian, best(estimate)), asymmetry=estimate.asymmetry)
    return result, converged and math.isfinite(estimate.value)


def min_eigenpair(
    params: ParamsT,
    objective: Objective,
    *,
    method: Literal["lanczos", "oja", "neon2"] = "lanczos",
    tol: float = 1e-2,
    max_passes: int = 1000,
    basis_size: int = 20,
    weight_decay: float = 0.0,
    hvp: Hvp = "auto",
    seed: int | None = None,
    progress: bool | None = None,
) -> Eigenpair:
    """The most negative eigenvalue of the objective's Hessian, and its eigenvector.

    Weights, gradients, buffers and random generators are left as they were. It warns if it does
    not converge. A converged value is the lowest to within `tol`, but for a chance of under 0.1%
    that the random start was nearly orthogonal to a lower eigenvector.

    Args:
        params: Parameters or groups; a group may have its own "weight_decay".
        objective: A deterministic objective.
        method: "neon2" uses only gradients. "oja" needs the most passes. Lanczos, with at most 8
            vectors, confirms that the value of either is the lowest.
        tol: It stops when the residual is at most `tol` times the value's size, or is at the
            limit of the precision.
        max_passes: The most Hessian-vector products over the whole data.
        basis_size: The most vectors that Lanczos holds before it restarts.
        weight_decay: Adds this L2 term to the objective.
        hvp: As for the optimizers.
        seed: For the starting vector; by default, torch's seed.
        progress: Whether to show a bar; by default, on a terminal after two seconds.

    Example:
        >>> pair = tn.min_eigenpair(model.parameters(), data)
        >>> pair.converged
        True
    """
    check("method", method, one_of("lanczos", "oja", "neon2"))
    check("tol", tol, POSITIVE)
    check("max_passes", max_passes, COUNT)
    check("basis_size", basis_size, integer(4))
    hvp = "finite_difference" if method == "neon2" else hvp
    with examining(params, objective, weight_decay, hvp, seed) as (oracle, everything):
        estimate, converged = _lowest(oracle, method, tol, max_passes, basis_size, progress)
        vector = oracle.space.by_parameter(estimate.vector(), everything)
    rough, advice = roughness(oracle, estimate), "is only an upper bound. Raise max_passes or tol"
    if rough > tol * abs(estimate.value):
        converged, advice = False, f"may be wrong by as much: {ROUGH}"
    residual = max(estimate.residual, oracle.precision * estimate.largest, rough)
    if not converged:
        warnings.warn(
            f"min_eigenpair did not converge: the value {estimate.value:.4g} has a residual of "
            f"{residual:.2g}, and {advice}.",
            stacklevel=2,
        )
    miss = _MISS_LOWEST if converged else 1.0
    return Eigenpair(estimate.value, vector, residual, converged, oracle.counts.products, miss)
