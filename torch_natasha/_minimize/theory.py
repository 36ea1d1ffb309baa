"""Algorithms 4 and 5 of Natasha 2 as whole runs, with the theorems' constants."""

from typing import Any

from .._base.groups import listed
from .._curvature import constants
from .._curvature.certify import Certificate
from .._curvature.session import Hvp, refuse_randomness
from ..optimizers.natasha2 import PENALISED
from .goal import Goal
from .natasha_run import Natasha2, Natasha15, Run
from .pruning import theorems_steps
from .safeguard import Safeguard


def by_theory(
    groups: list[Any],
    goal: Goal,
    *,
    escapes: bool,
    smoothness: float | None,
    hessian_lipschitz: float | None,
    variance: float | None,
    sigma: float | None,
    hvp: Hvp,
    **options: Any,
) -> Certificate:
    """Natasha 2 if it `escapes` saddles, else Natasha 1.5. Constants not given are estimated."""
    eps, delta = goal.grad_tol, goal.curvature_tol
    with Natasha15(listed(groups), lr=0.0, **options).alone() as probe:
        oracle = probe.oracle
        oracle.hvp = hvp
        refuse_randomness(oracle, loss := float(oracle.whole().loss()))
        loss += float(oracle.penalty())
        smoothness = smoothness or constants.estimate_smoothness(oracle)
        # Any upper bound will do, and the theorems need V >= 48 eps^2.
        variance = variance or max(constants.estimate_variance(oracle), 48.01 * eps**2)
        if escapes and delta and not hessian_lipschitz:
            least = 1.01 * (delta**4 * smoothness**2 / (variance * eps)) ** (1 / 3)
            hessian_lipschitz = max(constants.estimate_hessian_lipschitz(oracle), least)
    options |= {"smoothness": smoothness, "variance": variance, "grad_tol": eps}
    opt: Natasha2 | Natasha15
    if escapes and delta and hessian_lipschitz:
        safe_zone = (smoothness, delta / hessian_lipschitz)
        opt = Natasha2.from_theory(
            groups, hessian_lipschitz=hessian_lipschitz, curvature_tol=delta, **options
        )
    else:
        safe_zone, opt = None, Natasha15.from_theory(groups, sigma=sigma or smoothness, **options)
    with opt.alone() as solo, Safeguard(solo.oracle) as guard:
        guard.offer(loss)
        solo.oracle.hvp = hvp
        solo.oracle.counts.gradients += oracle.counts.gradients
        solo.oracle.counts.products += oracle.counts.products
        run = Run(solo, goal, guard, solo.options.snapshot_batches == "all")
        sigma = solo.options.sigma
        # What is pruned has the paper's L~ for its smoothness, and the added term's 2 sigma.
        bound = max((PENALISED if safe_zone else 1) * smoothness, sigma) + 2 * sigma
        steps = min(run.left // 3, theorems_steps(sigma, bound, variance, eps))
        # Algorithm 5's rounds end in lines 16-18. In place of line 19 we take the last iterate.
        run.advance(reserve=run.left // 4 + steps + 3 * run.batches)
        run.prune(bound, sigma, steps, safe_zone)  # lines 20-21
        return run.finish()  # line 22
