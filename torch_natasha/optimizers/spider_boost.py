"""SpiderBoost."""

from dataclasses import dataclass
from typing import Any, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import check_positive
from .._engine.context import Phase
from .._engine.epochs.plan import EpochOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.estimators.corrected import Recursive
from .._engine.optimizer import Optimizer
from .._engine.options import ProxOptions, takes
from .._engine.theory import require_batch_size
from .._replay import Batch, Objective


@dataclass(kw_only=True)
class Options(EpochOptions, ProxOptions):
    pass


class SpiderBoost(Optimizer):
    """Spider's estimator at a constant learning rate. A snapshot restarts v, and in between:

        x <- prox(x - lr * v),    v <- g(x) - g(previous x) + v

    `momentum` is SGD's heavy ball here too, not the paper's three-sequence scheme.

    Cost: three gradients per update. Memory: 2 times the parameters.

    Example:
        >>> opt = tn.SpiderBoost(model.parameters(), lr=0.1, objective=data, prox=tn.prox.L1(1e-3))
        >>> train(opt, data)

    Reference: Wang, Ji, Zhou, Liang and Tarokh, "SpiderBoost and Momentum".
    """

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Recursive(self._context)
        self._epochs = Epochs(Plan(self._context, options), self._estimator)

    def _consume(self, batch: Batch) -> None:
        if self._run.phase is Phase.UPDATE:
            self._mover.descend(*self._estimator.estimate(batch))
            self._epochs.count_update()
        elif self._epochs.snapshot(batch):
            self._epochs.begin_updates()
            self._mover.descend(*self._estimator.restart())
            self._epochs.count_update()

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        objective: Objective,
        smoothness: float,
        batch_size: int,
        **options: Any,
    ) -> Self:
        """lr = 1 / 2L and epochs of `batch_size` updates. L is that of a single sample's loss."""
        check_positive(smoothness=smoothness)
        require_batch_size(batch_size, objective, "1/2")
        theory: dict[str, Any] = {"lr": 1 / (2 * smoothness), "inner_steps": batch_size}
        return cls(params, objective=objective, **theory | options)
