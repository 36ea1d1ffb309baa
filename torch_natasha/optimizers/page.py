"""PAGE."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import check_positive
from .._engine.context import Phase
from .._engine.epochs.plan import EpochOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.estimators.corrected import Recursive
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._engine.theory import count_batches, sample_size
from .._replay import Batch


@dataclass(kw_only=True)
class Options(EpochOptions, RuleOptions):
    pass


class PAGE(Optimizer):
    """The probabilistic gradient estimator. After each x <- x - lr * v,

        v <- a snapshot gradient          with probability p
        v <- g(x) - g(previous x) + v     otherwise

    Cost: three gradients per update on average. Memory: 2 times the parameters.

    Args:
        inner_steps: The mean number of updates between two snapshots, which is 1 / p. The default
            is the paper's B + 1, for a snapshot of B batches.

    Example:
        >>> opt = tn.PAGE(model.parameters(), lr=0.1)
        >>> loss = opt.step(closure)

    Reference: Li, Bao, Zhang and Richtarik, "PAGE: A Simple and Optimal Probabilistic Gradient
    Estimator for Nonconvex Optimization".
    """

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Recursive(self._context)
        self._epochs = Epochs(Plan(self._context, options, extra=1), self._estimator)

    def _consume(self, batch: Batch) -> None:
        if self._run.phase is Phase.UPDATE:
            self._mover.descend(*self._estimator.estimate(batch))
            self._epochs.count_update()
        elif self._epochs.snapshot(batch):
            # The coins until the next snapshot, tossed at once.
            self._epochs.begin_updates(1 + self._random.failures(1 / self._epochs.plan.length()))
            self._mover.descend(*self._estimator.restart())
            self._epochs.count_update()

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        smoothness: float,
        variance: float | None = None,
        grad_tol: float | None = None,
        **options: Any,
    ) -> Self:
        """lr = 1 / (L (1 + sqrt(B))), with B = n, or online B = 2 V / eps^2."""
        check_positive(smoothness=smoothness)
        size: Any = "all"
        if variance is not None or grad_tol is not None:
            check_positive(variance=variance, grad_tol=grad_tol)
            size = sample_size(2 * variance / grad_tol**2, options)  # type: ignore[operator]
        batches = count_batches(options.get("objective")) if size == "all" else size
        theory: dict[str, Any] = {
            "lr": 1 / (smoothness * (1 + math.sqrt(batches))),
            "snapshot_batches": size,
        }
        return cls(params, **theory | options)
