"""The lowest curvature of an objective, and whether given weights are a local minimum of it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT
from tqdm.auto import tqdm

from ._checks import COUNT, FLAG, NONE, NONNEGATIVE, POSITIVE, check, integer, one_of
from ._curvature.eigenpair import Estimate
from ._curvature.hessian import Hessian
from ._curvature.lanczos import lanczos
from ._curvature.neon2 import chebyshev
from ._curvature.oja import oja
from ._memory import Memory
from ._oracle import Objective, Oracle
from ._oracle.audit import MOST_COST
from ._oracle.oracle import HVP, OBJECTIVE, check_kind
from ._theory import listed

Hvp = Literal["auto", "autograd", "finite_difference"]

_LEAST_PRODUCTS = 10  # In many dimensions, a random vector is nearly an eigenvector of the bulk.
_MISS = 0.01  # The chance that a certificate overlooks an eigenvalue below -curvature_tol.
_MISS_LOWEST = 0.001  # The chance that `min_eigenpair` overlooks one below its value.
_ROUGH = (
    "the products are not those of a symmetric matrix, as when finite differences cross kinks or "
    "a part of the loss is detached. Use a smooth loss in float64"
)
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


@dataclass(frozen=True)
class Certificate:
    """The result of `certify` and `minimize`.

    Attributes:
        grad_norm: The norm of the full gradient.
        min_eigenvalue: The lowest curvature found.
        is_local_minimum: Both are within their tolerances, and the search converged.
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


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """By default it appears after two seconds, on a terminal."""
    check("progress", progress, FLAG | NONE)
    hidden = None if progress is None else not progress
    return tqdm(disable=hidden, delay=0 if progress else 2, leave=False, **options)


def refuse_prox(group: dict[str, Any]) -> None:
    if group.get("prox") is not None:
        raise ValueError(
            "prox must be None: gradients and curvature describe only a smooth objective. Train "
            "with Natasha15 or SVRG, and read stats.grad_norm."
        )


def _decays(params: ParamsT, weight_decay: float) -> dict[Tensor, float]:
    decays = {}
    for item in listed(params):
        group = item if isinstance(item, dict) else {"params": [item]}
        refuse_prox(group)
        decay = check("weight_decay", group.get("weight_decay", weight_decay), NONNEGATIVE)
        decays.update({p[1] if isinstance(p, tuple) else p: decay for p in group["params"]})
    return decays


def refuse_randomness(oracle: Oracle, first: float | None = None) -> None:
    """`first` is the loss of `oracle.whole()`, if that is known."""
    first = float(oracle.whole().loss()) if first is None else first
    second = float(oracle.whole(1).loss())
    if not math.isfinite(first):
        raise ValueError(
            f"The objective's loss is {first} at these weights. Check them and the data."
        )
    # Another shuffle changes the order of the sum, and so the last digits.
    eps = oracle.space.eps
    if abs(first - second) > max(eps, 64 * min(eps, 1e-6)) * abs(first):
        raise ValueError(
            f"The objective is not deterministic: two passes gave the losses {first!r} and "
            f"{second!r}. Call model.eval() to turn off dropout, use data without random "
            "augmentation, and do not shuffle with drop_last."
        )


@contextmanager
def examining(
    params: ParamsT,
    objective: Objective,
    weight_decay: float,
    hvp: str,
    seed: int | None,
    checked: bool = True,
    gradient: bool = False,
) -> Iterator[tuple[Oracle, list[Tensor]]]:
    """A session, and all parameters. Unless `checked`, the caller must `refuse_randomness`.

    Then the loss need have a `gradient` only if the caller says so.
    """
    decays = _decays(params, weight_decay)
    trainable = [p for p in decays if p.requires_grad]
    if not trainable:
        raise ValueError("params must hold at least one tensor with requires_grad=True")
    check_kind(trainable, takes_complex=True)
    oracle = Oracle(Memory(), check("seed", seed, integer(0) | NONE))
    oracle.hvp = check("hvp", hvp, HVP)
    oracle.objective = check("objective", objective, OBJECTIVE)
    oracle.connect(list(decays))
    oracle.evaluator.activate(trainable)
    oracle.decay = [decays[p] for p in trainable]
    with oracle.session():
        oracle.discover(gradient=checked or gradient)
        if checked:
            refuse_randomness(oracle)
        yield oracle, list(decays)


def _solve(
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


def _rounding(oracle: Oracle, estimate: Estimate) -> float:
    return max(oracle.precision, 1e-10) * estimate.largest


def _roughness(oracle: Oracle, estimate: Estimate) -> float:
    """The error of products that are far worse than their precision explains, or else 0."""
    return estimate.asymmetry if estimate.asymmetry > 16 * _rounding(oracle, estimate) else 0.0


def _confined(hessian: Hessian, estimate: Estimate) -> Estimate:
    vector = estimate.vector()
    vector = hessian.confined(vector) if estimate.value < 0 else vector
    return replace(estimate, vector=vector.clone)


def _lowest(
    oracle: Oracle, method: str, tol: float, passes: int, size: int, progress: bool | None
) -> tuple[Estimate, bool]:
    """A small residual fits any eigenvalue, so Lanczos goes on until it rules out a lower one."""
    hessian, space = Hessian(oracle, oracle.whole()), oracle.space
    needed, floor = math.sqrt(space.numel) / _MISS_LOWEST, math.inf
    found = None

    def margin(estimate: Estimate) -> float:
        return max(tol * abs(estimate.value), _rounding(oracle, estimate))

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
        estimate, converged, spent = _solve(estimates, settled, passes, progress)
        found, passes, size = _confined(hessian, estimate), passes - spent, min(size, _SMALL_BASIS)
        if not converged or not passes:
            return found, False
    estimates = lanczos(hessian, oracle.random.sphere(space), size)
    estimate, converged, _ = _solve(estimates, lowest, passes, progress)
    result = replace(_confined(hessian, best(estimate)), asymmetry=estimate.asymmetry)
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
    rough, advice = _roughness(oracle, estimate), "is only an upper bound. Raise max_passes or tol"
    if rough > tol * abs(estimate.value):
        converged, advice = False, f"may be wrong by as much: {_ROUGH}"
    residual = max(estimate.residual, oracle.precision * estimate.largest, rough)
    if not converged:
        warnings.warn(
            f"min_eigenpair did not converge: the value {estimate.value:.4g} has a residual of "
            f"{residual:.2g}, and {advice}.",
            stacklevel=2,
        )
    miss = _MISS_LOWEST if converged else 1.0
    return Eigenpair(estimate.value, vector, residual, converged, oracle.counts.products, miss)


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
    estimate, converged, _ = _solve(lanczos(hessian, start, basis_size), done, passes, progress)
    lowest, flat = estimate.value, grad_norm <= grad_tol
    rounding = oracle.precision * estimate.largest
    advice = f"The curvature search did not converge in {passes} passes: allow more"
    if rounding > curvature_tol:
        converged = False
        advice = f"Rounding hides any curvature smaller than {rounding:.2g}: use float64"
    if (rough := _roughness(oracle, estimate)) > curvature_tol:
        converged, advice = False, f"The curvature is unknown to within {rough:.2g}: {_ROUGH}"
    if lowest < -max(curvature_tol, rounding, rough):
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
    if not converged:
        verdict += f" {advice}, or raise curvature_tol."
    curved, counts = converged and lowest >= -curvature_tol, oracle.counts
    return Certificate(
        grad_norm, lowest, curved and flat, converged, verdict, counts.gradients, counts.products,
        _MISS if curved else 1.0,
    ), _confined(hessian, estimate)  # fmt: skip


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
    or rounding errors exceed `curvature_tol`, nothing is certified, and the result says so. The
    other arguments are `min_eigenpair`'s.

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
