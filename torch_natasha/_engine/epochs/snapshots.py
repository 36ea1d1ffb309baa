"""An epoch: take a mean gradient, then count a number of updates."""

from dataclasses import dataclass

from ..._replay import Batch
from ..context import Phase
from ..estimators.average import Average, Summary
from ..estimators.corrected import Estimator
from .plan import Plan
from .stall import Reading


@dataclass
class Epoch:
    position: int = 0
    length: int = 0
    loss: float = 0.0  # At the snapshot, with the weight decay.
    variance: float = 0.0  # Of one batch's gradient there.
    error: float = 0.0  # The expected squared error of the snapshot gradient.


class Epochs:
    """Builds the vector "snapshot_gradient", and reports on it and on the estimator's variance."""

    def __init__(self, plan: Plan, estimator: Estimator | None = None) -> None:
        self.plan, self._context, self._estimator = plan, plan.context, estimator
        self.mean = Average(self._context, "snapshot_gradient")
        self.now = self._context.memory.keep("epoch", Epoch())
        self._context.memory.declare("snapshot_gradient")

    @property
    def at_start(self) -> bool:
        """Whether the next update is the epoch's first."""
        return self.now.position == 0

    def draw(self) -> Batch:
        oracle = self._context.oracle
        starting = self._context.run.phase is Phase.SNAPSHOT and self.mean.count == 0
        if starting and self.plan.batches() == oracle.length:
            oracle.draws.start_lap()  # The ends of two shuffles do not make one whole pass.
        return oracle.draw()

    def snapshot(self, batch: Batch) -> bool:
        """Add a batch to the snapshot gradient. True once that is complete."""
        self.mean.add(batch.gradient(), batch.size, batch.loss())
        if self.mean.count < self.plan.batches() or not (summary := self.mean.finish()):
            return False
        self.report(summary)
        self.now.loss = summary.loss + float(self._context.oracle.penalty())
        self._context.run.snapshots += 1
        return True

    def report(self, summary: Summary) -> None:
        context = self._context
        if self._estimator is not None:
            added = self._estimator.variance()
            self._estimator.forget()
            if added is not None and summary.variance:
                context.run.variance_ratio = (added + summary.error) / summary.variance
        self.now.variance, self.now.error = summary.variance, summary.error
        context.run.grad_norm = float(context.groups.mapping(context.snapshot_gradient()).norm())

    def reading(self) -> Reading:
        """The latest snapshot, for the stall test."""
        norm, size = self._context.run.grad_norm or 0.0, self._context.weights.widened().norm()
        return Reading(norm**2, self.now.error, self.now.loss, float(size))

    def added_ratio(self) -> float | None:
        """The variance that this epoch's corrections have added, over a plain gradient's."""
        added = self._estimator.variance() if self._estimator else None
        return added / self.now.variance if added is not None and self.now.variance else None

    def begin_updates(self, length: int | None = None) -> None:
        """By default as many as the plan has."""
        self.now.position, self.now.length = 0, self.plan.length() if length is None else length
        self._context.run.phase = Phase.UPDATE if self.now.length else Phase.START

    def count_update(self) -> None:
        self.now.position += 1
        if self.now.position >= self.now.length:
            self._context.run.phase = Phase.START
