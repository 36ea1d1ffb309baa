"""`minimize`: its arguments, and the choice of a method."""

from typing import Any, Literal

from torch.optim.optimizer import ParamsT

from .._base.checks import COUNT, FLAG, NONE, NONNEGATIVE, POSITIVE, check, one_of
from .._base.groups import listed
from .._base.progress import progress_bar
from .._curvature import constants
from .._curvature.certify import Certificate
from .._curvature.session import Hvp, refuse_prox
from .._engine.theory import count_batches
from .._replay import Objective
from .._replay.oracle import HVP
from .goal import Goal
from .measured import by_measurement
from .quasi_newton import by_quasi_newton
from .theory import by_theory


def minimize(
    params: ParamsT,
    objective: Objective,
    *,
    grad_tol: float,
    curvature_tol: float | None,
    max_evaluations: int | None = None,
    method: Literal["quasi-newton", "natasha2", "natasha15"] | None = None,
    theory: bool = False,
    smoothness: float | None = None,
    hessian_lipschitz: float | None = None,
    variance: float | None = None,
    sigma: float | None = None,
    memory_limit: float = 2**30,
    weight_decay: float = 0.0,
    hvp: Hvp = "auto",
    seed: int | None = None,
    progress: bool | None = None,
) -> Certificate:
    """Move the parameters to a certified local minimum, or as far as the budget allows.

    It needs no learning rate, and returns `certify`'s verdict on the final weights. Their loss is
    never above that of the first weights by more than its rounding, after an error or Ctrl-C too.

    Args:
        params: Parameters or groups; a group may have its own "weight_decay".
        objective: A deterministic objective with a length.
        grad_tol: The bound on the full gradient's norm (the paper's epsilon).
        curvature_tol: The bound on negative curvature (the paper's delta). None skips that part
            of the certificate, and may end at a saddle: `min_eigenvalue` is then NaN,
            `is_local_minimum` is False, and `converged` says whether the gradient met `grad_tol`.
        max_evaluations: The budget in batch gradients, with a Hessian-vector product counted as
            two and the certificate included. By default 2,000 passes, and at least 50,000.
        method: "quasi-newton" is this project's own preconditioned method. "natasha2"
            runs `Natasha2` with a step size from the measured L, and "natasha15" is Algorithm 4,
            which seeks only a small gradient. By default "quasi-newton"; with `theory` or any of
            the paper's constants, "natasha2".
        theory: Run `from_theory`'s algorithm until the budget ends, then prune. Its worst-case
            constants make it far slower.
        smoothness: L. Like the next two, it is estimated if it is needed and not given.
        hessian_lipschitz: L2.
        variance: V, of one batch's gradient.
        sigma: The bound on negative curvature for "natasha15" with `theory`; by default L.
        memory_limit: The bytes that "quasi-newton" may fill with batch gradients, its
            preconditioner and its estimates of the Hessian; by default 1 GiB.
        weight_decay, hvp, seed, progress: As for `min_eigenpair`.

    Example:
        >>> result = tn.minimize(model.parameters(), data, grad_tol=1e-3, curvature_tol=1e-2)
        >>> result.is_local_minimum
        True
    """
    check("grad_tol", grad_tol, POSITIVE)
    check("curvature_tol", curvature_tol, POSITIVE | NONE)
    check("method", method, one_of("quasi-newton", "natasha2", "natasha15") | NONE)
    check("theory", theory, FLAG)
    check("memory_limit", memory_limit, NONNEGATIVE)
    given = {"smoothness": smoothness, "hessian_lipschitz": hessian_lipschitz, "variance": variance}
    given["sigma"] = sigma
    of_paper = [name for name, value in given.items() if check(name, value, POSITIVE | NONE)]
    of_paper += ["theory"] * theory
    method = method or ("natasha2" if of_paper else "quasi-newton")
    if method == "quasi-newton" and of_paper:
        raise ValueError(
            f'method must be "natasha2" or "natasha15" with {of_paper[0]}: no theorem covers '
            f'"quasi-newton", which measures what it needs. Leave out method or {of_paper[0]}.'
        )
    if theory and method == "natasha2" and curvature_tol is None:
        raise ValueError(
            "curvature_tol must be a number with theory, since Algorithm 5's constants depend on "
            'it. To seek only a small gradient, pass method="natasha15".'
        )
    batches = count_batches(objective)
    budget = check("max_evaluations", max_evaluations, COUNT | NONE) or max(2000 * batches, 50_000)
    if budget < (least := 10 * batches + 1 + theory * 3 * constants.COST):
        raise ValueError(
            f"max_evaluations must be at least {least} to certify anything, got {budget}"
        )

    groups = _groups(params)
    options: dict[str, Any] = {
        "hvp": check("hvp", hvp, HVP),
        "objective": objective,
        "weight_decay": weight_decay,
        "seed": seed,
    }
    with progress_bar(progress, desc="minimize", unit="gradient", total=budget) as bar:
        goal = Goal(grad_tol, curvature_tol, budget, bar, progress)
        if method == "quasi-newton":
            return by_quasi_newton(groups, goal, memory_limit=memory_limit, **options)
        options |= {"smoothness": smoothness, "hessian_lipschitz": hessian_lipschitz}
        options["escapes"] = method == "natasha2"
        if theory:
            return by_theory(groups, goal, variance=variance, sigma=sigma, **options)
        return by_measurement(groups, goal, **options)


def _groups(params: ParamsT) -> list[Any]:
    """Copies of the groups without their learning rates, which may be another optimizer's."""
    kept, params = ("params", "weight_decay"), listed(params)
    for item in params:
        if isinstance(item, dict):
            refuse_prox(item)
    return [
        {k: item[k] for k in kept if k in item} if isinstance(item, dict) else item
        for item in params
    ]
