"""SCSG."""

from dataclasses import dataclass
from typing import Any, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import check_positive
from .._engine.context import Phase
from .._engine.epochs.plan import ONLINE_BATCHES, EpochOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.estimators.corrected import Anchored
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._engine.theory import count_batches, sample_size
from .._replay import Batch


@dataclass(kw_only=True)
class Options(EpochOptions, RuleOptions):
    pass


class SCSG(Optimizer):
    """SVRG with a sampled snapshot s and an epoch of random length:

        x <- x - lr * (g(x) - g(s) + mu)

    An epoch has k >= 0 updates with probability proportional to (m / (m + 1))^k.

    Cost: three gradients per update on average. Memory: 2 times the parameters.

    Args:
        snapshot_batches: The batches in a snapshot's gradient (B), or "all". The default is at most
            16.
        inner_steps: The mean length of an epoch (m). By default it is B.

    Example:
        >>> opt = tn.SCSG(model.parameters(), lr=0.1)
        >>> loss = opt.step(closure)

    Reference: Lei, Ju, Chen and Jordan, "Non-Convex Finite-Sum Optimization Via SCSG Methods".
    """

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Anchored(self._context)
        self._epochs = Epochs(
            Plan(self._context, options, max_batches=ONLINE_BATCHES), self._estimator
        )

    def _consume(self, batch: Batch) -> None:
        if self._run.phase is Phase.UPDATE:
            self._mover.descend(*self._estimator.estimate(batch, first=self._epochs.at_start))
            self._epochs.count_update()
        elif self._epochs.snapshot(batch):
            self._estimator.start()
            self._epochs.begin_updates(self._random.failures(1 / (self._epochs.plan.length() + 1)))

    @classmethod
    def from_theory(
        cls, params: ParamsT, *, smoothness: float, variance: float, grad_tol: float, **options: Any
    ) -> Self:
        """B = min(12 V / eps^2, n) and lr = 1 / (6 L B^(2/3))."""
        check_positive(smoothness=smoothness, variance=variance, grad_tol=grad_tol)
        size = sample_size(12 * variance / grad_tol**2, options)
        batches = count_batches(options["objective"]) if size == "all" else size
        lr = 1 / (6 * smoothness * batches ** (2 / 3))
        theory: dict[str, Any] = {"lr": lr, "snapshot_batches": size, "inner_steps": batches}
        return cls(params, **theory | options)
