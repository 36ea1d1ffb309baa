"""Whether given weights are a local minimum of an objective."""

import math
from dataclasses import dataclass, replace

from torch.optim.optimizer import ParamsT

from .._base.checks import COUNT, POSITIVE, check, integer
from .._replay import Objective, Oracle
from .._replay.products import MOST_COST
from . import flats
from .estimates import ROUGH, Estimate, confined, roughness, solve
from .hessian import Hessian
from .lanczos import lanczos
from .session import Hvp, examining

_MISS = 0.01  # The chance that a certificate overlooks an eigenvalue below -curvature_tol.
_NEARLY_FLAT = 10  # Times curvature_tol. The search stops before its estimate has come down to 0.
_NO_PROOF = (
    " Some directions are flat, where curvature proves nothing. The loss did not fall along the "
    f"{flats.DIRECTIONS} that were tried, but it may along another."
)


@dataclass(frozen=True)
class Certificate:
    """The result of `certify` and `minimize`.

    Attributes:
        grad_norm: The norm of the full gradient.
        min_eigenvalue: The lowest curvature found.
        is_local_minimum: Both are within their tolerances, the search converged, and the loss
            did not fall along the flat directions that were tried.
        converged: Whether the search settled the question of curvature, either way.
        message: The verdict in words.
        gradient_evaluations: Gradients and losses used, in batches.
        hvp_evaluations: Hessian-vector products used, in batches.
        miss_probability: A bound on the chance, over the random start, that there is an eigenvalue
            below -curvature_tol though none was found: 0.01, or 1 if nothing is claimed.
    """

    grad_norm: float
    min_eigenvalue: float
    is_local_minimum: bool
    converged: bool
    message: str
    gradient_evaluations: int
    hvp_evaluations: int
    miss_probability: float = 1.0


def examine(
    oracle: Oracle,
    grad_tol: float,
    curvature_tol: float,
    passes: int,
    basis_size: int,
    progress: bool | None,
    reserve: bool = True,
) -> tuple[Certificate, Estimate]:
    """`certify`, inside a session. With `reserve`, `passes` pays for the products' checks too."""
    grad_norm = float(oracle.decayed(oracle.whole().gradient()).norm())
    start = oracle.random.sphere(oracle.space)
    needed = math.sqrt(oracle.space.numel) / _MISS

    def done(estimate: Estimate) -> bool:
        if estimate.value < -curvature_tol:
            return estimate.residual <= -0.01 * estimate.value
        return estimate.amplification(-curvature_tol) >= needed

    # What autograd drops may have been zero where it was last checked.
    oracle.evaluator.distrust()
    passes = max(1, passes - reserve * math.ceil(MOST_COST / (2 * (oracle.length or 1)) + 1))
    hessian = Hessian(oracle, oracle.whole())
    estimate, converged, used = solve(lanczos(hessian, start, basis_size), done, passes, progress)
    lowest, flat = estimate.value, grad_norm <= grad_tol
    rounding = oracle.precision * estimate.largest
    advice = f"The curvature search did not converge in {passes} passes: allow more"
    if rounding > curvature_tol:
        converged = False
        advice = f"Rounding hides any curvature smaller than {rounding:.2g}: use float64"
    if (rough := roughness(oracle, estimate)) > curvature_tol:
        converged, advice = False, f"The curvature is unknown to within {rough:.2g}: {ROUGH}"
    way, found = confined(hessian, estimate), None
    if flat and converged and -curvature_tol <= lowest <= _NEARLY_FLAT * curvature_tol:
        found = flats.probe(oracle, estimate, grad_tol, curvature_tol, 2 * (passes - used))
        if not found.finished:
            converged = False
            advice = f"Flat directions could not be probed in {passes} passes: allow more"
    if found and found.direction:
        mean_curvature = -2 * found.fall / found.distance**2
        way = replace(estimate, value=mean_curvature, vector=found.direction.clone)
        verdict = (
            f"A flat saddle: no curvature is below {-curvature_tol:.3g}, but along a flat "
            f"direction the loss falls by {found.fall:.3g} within a distance of "
            f"{found.distance:.3g}."
        )
    elif lowest < -max(curvature_tol, rounding, rough):
        converged = True  # The vector is a witness, however far it is from an eigenvector.
        kind = "A saddle" if flat else "Not a minimum"
        verdict = f"{kind}: a curvature of {lowest:.3g} is below {-curvature_tol:.3g}."
    elif not flat:
        verdict = f"Not stationary: the gradient norm {grad_norm:.3g} is above {grad_tol:.3g}."
    else:
        verdict = "Nothing is certified."
        if converged:
            verdict = (
                "A local minimum within both tolerances. The chance that the search missed a "
                f"lower eigenvalue is under {_MISS:.0%}."
            )
            verdict += _NO_PROOF if found else ""
    if not converged:
        verdict += f" {advice}, or raise curvature_tol."
    curved, counts = converged and lowest >= -curvature_tol, oracle.counts
    is_minimum = curved and flat and way.value >= -curvature_tol
    return Certificate(
        grad_norm, lowest, is_minimum, converged, verdict, counts.gradients, counts.products,
        _MISS if curved else 1.0,
    ), way  # fmt: skip


def certify(
    params: ParamsT,
    objective: Objective,
    *,
    grad_tol: float,
    curvature_tol: float,
    max_passes: int = 1000,
    basis_size: int = 20,
    weight_decay: float = 0.0,
    hvp: Hvp = "auto",
    seed: int | None = None,
    progress: bool | None = None,
) -> Certificate:
    """Whether |gradient| <= `grad_tol` and the Hessian has no eigenvalue below -`curvature_tol`.

    The weights may come from any optimizer. Lanczos runs until it finds such an eigenvalue, or
    until the chance that its random start has missed one is under 1%. If `max_passes` comes first,
    or rounding errors exceed `curvature_tol`, nothing is certified, and the result says so. Where
    the lowest curvature is about zero, it also follows the loss along some flat directions.

    Args:
        grad_tol: The bound on the full gradient's norm.
        curvature_tol: The bound on the size of negative curvature.
        params, objective, max_passes, basis_size: As for `min_eigenpair`.
        weight_decay, hvp, seed, progress: Likewise.

    Example:
        >>> tn.certify(model.parameters(), data, grad_tol=1e-4, curvature_tol=1e-3).is_local_minimum
        False
    """
    check("grad_tol", grad_tol, POSITIVE)
    check("curvature_tol", curvature_tol, POSITIVE)
    check("max_passes", max_passes, COUNT)
    check("basis_size", basis_size, integer(4))
    with examining(params, objective, weight_decay, hvp, seed) as (oracle, _):
        return examine(oracle, grad_tol, curvature_tol, max_passes, basis_size, progress, False)[0]
