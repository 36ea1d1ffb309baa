"""Natasha with full snapshots, at a learning rate that follows the measured smoothness."""

import math
from typing import Any

from .._curvature import constants
from .._curvature.certify import Certificate
from .._curvature.session import Hvp, refuse_randomness
from .._engine.theory import count_batches
from .._replay.errors import NonFiniteError
from .goal import ESCAPE_PASSES, Goal, step_along
from .natasha_run import Natasha2, Natasha15, Run
from .pruning import least_steps
from .safeguard import Safeguard

_ROUND = 100  # The most updates between two looks at the loss and the smoothness.
_PRUNING_CONDITION = 4.0  # L / sigma for the pruning, when no theorem sets sigma.


def by_measurement(
    groups: list[Any],
    goal: Goal,
    *,
    escapes: bool,
    smoothness: float | None,
    hessian_lipschitz: float | None,
    hvp: Hvp,
    **options: Any,
) -> Certificate:
    """Natasha 2 if it `escapes` saddles, else Natasha 1.5. `options` are the optimizer's."""
    steps = max(count_batches(options["objective"]), 10)
    options |= {"lr": 0.0, "snapshot_batches": "all", "inner_steps": steps}
    if escapes:
        options |= {"hessian_lipschitz": hessian_lipschitz, "curvature_tol": goal.curvature_tol}
    with (Natasha2 if escapes else Natasha15)(groups, **options).alone() as solo:
        solo.oracle.hvp = hvp
        with Safeguard(solo.oracle) as guard:
            return _descend(Run(solo, goal, guard), escapes, smoothness)


def _descend(run: Run, escapes: bool, given: float | None) -> Certificate:
    oracle, batches, guard = run.oracle, run.batches, run.guard
    refuse_randomness(oracle, loss := float(oracle.whole().loss()))
    guard.offer(loss + float(oracle.penalty()))
    steps = min(run.left // 10, 2 * least_steps(1.0, _PRUNING_CONDITION + 2))
    reserve = run.left // 5 + steps + 3 * batches
    smoothness, caution, updates = given or 0.0, 1.0, _ROUND
    while run.left > reserve + constants.COST + 4 * batches + 2:
        smoothness = given or constants.estimate_smoothness(oracle) or smoothness or 1.0
        for group in run.solo.groups:
            group["lr"] = caution / (2 * smoothness)
        spent = oracle.cost
        try:
            arrived = run.advance(reserve + batches, updates)
            after = oracle.value(oracle.whole())
        except NonFiniteError:
            arrived, after = False, math.inf
        if not guard.offer(after):
            guard.restore()  # The learning rate was too high for where it led.
            caution, updates = caution / 4, 1
            run.solo.restart("momentum_buffer")
            continue
        caution, updates = min(1.0, 1.5 * caution), min(_ROUND, 4 * updates)
        if arrived:
            certificate, way_down = run.goal.verdict(oracle)
            affordable = run.left > reserve + ESCAPE_PASSES * batches
            if not (way_down and escapes and affordable and step_along(oracle, way_down)):
                return certificate
            guard.offer()
            run.solo.restart("momentum_buffer")
        elif oracle.cost == spent + batches:
            break
    smoothness = smoothness or 1.0
    run.prune(smoothness * (1 + 2 / _PRUNING_CONDITION), smoothness / _PRUNING_CONDITION, steps)
    return run.finish()
