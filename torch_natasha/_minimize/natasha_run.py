"""What the whole runs of Natasha share: a budget, the pruning and the certificate."""

import math

from .._base.vectors import Vector
from .._curvature.certify import Certificate
from .._engine.context import Phase
from .._engine.driver import Solo
from .._engine.theory import count_batches
from ..optimizers import natasha2, natasha15
from ..optimizers.natasha2 import safe_zone_gradient
from .goal import Goal
from .pruning import least_steps, sgd3
from .safeguard import Safeguard

_CHECK_EVERY = 50  # Passes between two looks at the loss, for the safeguard.


class Natasha15(natasha15.Natasha15):
    """A whole run has no `prox`, `base` or checkpoint, so its weights may be complex."""

    _takes_complex = True


class Natasha2(natasha2.Natasha2):
    _takes_complex = True


class Run:
    """`exact` says that the snapshots take the whole objective."""

    def __init__(self, solo: Solo, goal: Goal, guard: Safeguard, exact: bool = True) -> None:
        self.solo, self.goal, self.oracle, self._exact = solo, goal, solo.oracle, exact
        self.guard = guard
        self.batches = count_batches(solo.oracle.objective)

    @property
    def left(self) -> int:
        return self.goal.left(self.oracle)

    def advance(self, reserve: int, updates: float = math.inf) -> bool:
        """Run to a small gradient (True), for `updates`, or until only `reserve` is left."""
        run, checked = self.solo.run, self.oracle.cost
        end, seen = run.updates + updates, run.snapshots
        while self.left > reserve + self._longest_batch():
            self.solo.consume()
            if run.snapshots > seen and run.grad_norm is not None:
                seen = run.snapshots
                self.goal.show(self.oracle, run.grad_norm)
                if run.grad_norm <= self.goal.grad_tol and self._exact:
                    return True
            if run.phase is Phase.START and run.updates >= end:
                break
            due = self.oracle.cost >= checked + _CHECK_EVERY * self.batches
            if due and self.left > reserve + self.batches:
                self.guard.offer()
                checked = self.oracle.cost
        return False

    def finish(self) -> Certificate:
        """The verdict on the current weights, or on the best seen if these are above the start."""
        loss = self.oracle.value(self.oracle.whole())
        if not self.guard.offer(loss, over_start=True):
            self.guard.restore()
        return self.goal.verdict(self.oracle)[0]

    def prune(
        self,
        smoothness: float,
        sigma: float,
        steps: int,
        safe_zone: tuple[float, float] | None = None,
    ) -> None:
        """Lines 20-21: minimise f + the penalty + sigma |x - y|^2, and keep that if it helps.

        `safe_zone` is the penalty's L and radius.
        """
        oracle, weights = self.oracle, self.oracle.space.weights()
        centre = weights.widened()

        def gradient(at: Vector) -> Vector:
            offset = at.minus(centre)
            total = oracle.decayed(oracle.draw().gradient(at), at).add_(offset, 2 * sigma)
            return total.add_(safe_zone_gradient(offset, *safe_zone)) if safe_zone else total

        if steps >= least_steps(sigma, smoothness):
            pruned = sgd3(gradient, centre, sigma, smoothness, steps)
            if self._gradient_norm(pruned) < self._gradient_norm(centre):
                weights.copy_(pruned)

    def _longest_batch(self) -> int:
        """A bound on the cost of the next batch, which in a search may stand for many."""
        return 50 * min(self.batches, 8) if self.solo.run.phase is Phase.SEARCH else 2

    def _gradient_norm(self, at: Vector) -> float:
        return float(self.oracle.decayed(self.oracle.whole().gradient(at), at).norm())
