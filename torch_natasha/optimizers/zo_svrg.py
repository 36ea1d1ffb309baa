"""ZO-SVRG."""

from dataclasses import dataclass
from typing import Literal

from .._base.checks import Count, Positive
from .._engine.context import Phase
from .._engine.epochs.plan import EpochOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.estimators.corrected import Anchored
from .._engine.estimators.zeroth_order import Differenced, Scheme
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._replay import Batch
from .._replay.intake import Needs


@dataclass(kw_only=True)
class Options(EpochOptions, RuleOptions):
    directions: Count | Literal["coordinates"] = 8
    snapshot_directions: Count | Literal["coordinates"] | None = None
    smoothing: Positive | None = None


class ZOSVRG(Optimizer):
    """SVRG without gradients: x <- x - lr * (e(x) - e(s) + mu). The closure only returns the loss.

    For d weights and h = `smoothing`, e(x) is the mean of d (f(x + h u) - f(x)) / h * u over
    `directions` uniform unit vectors u, the same ones at x and at s. With
    `directions="coordinates"` it is the central difference along every coordinate.

    Random directions leave a sampling error in mu, and so a floor under the gradient that no h
    removes. `snapshot_directions="coordinates"` removes it, for 2 d losses per snapshot batch: that
    is ZO-SVRG-Coord-Rand.

    Cost: 3 (directions + 1) losses per update, or 6 d. Memory: 2 times the parameters.

    Args:
        directions: The number of random directions in an estimate, or "coordinates".
        snapshot_directions: The same for a snapshot. The default is `directions`.
        smoothing: The length of a finite difference (h). The default suits the precision.

    Example:
        >>> opt = tn.ZOSVRG(model.parameters(), lr=0.05)
        >>> loss = opt.step(lambda: batch_loss(batches[0]))

    Reference: Liu et al., "Zeroth-Order Stochastic Variance Reduction for Nonconvex Optimization".
    """

    _options: Options
    _needs = Needs(gradient=False, loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Anchored(self._context)
        self._epochs = Epochs(Plan(self._context, options), self._estimator)

    def _view(self, batch: Batch) -> Batch:
        options, directions = self._options, self._options.directions
        if self._run.phase is Phase.SNAPSHOT:
            directions = options.snapshot_directions or directions
        scheme = Scheme(directions, directions == "coordinates", smoothing=options.smoothing)
        return Differenced(batch, self._oracle, scheme)

    def _consume(self, batch: Batch) -> None:
        if self._run.phase is Phase.UPDATE:
            self._mover.descend(*self._estimator.estimate(batch))
            self._epochs.count_update()
        elif self._epochs.snapshot(batch):
            self._estimator.start()
            self._epochs.begin_updates()
