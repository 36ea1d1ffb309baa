"""SARAH."""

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
from .._engine.theory import count_batches
from .._replay import Batch, Objective


@dataclass(kw_only=True)
class Options(EpochOptions, RuleOptions):
    pass


class SARAH(Optimizer):
    """The stochastic recursive gradient. Each epoch restarts v from a snapshot gradient; then

        x <- x - lr * v,    v <- g(x) - g(previous x) + v

    An epoch ends at its last iterate, as in the later paper. With a sampled snapshot this is
    inexact SARAH.

    Cost: three gradients per update. Memory: 2 times the parameters.

    Example:
        >>> opt = tn.SARAH(model.parameters(), lr=0.1, objective=data)
        >>> train(opt, data)

    Reference: Nguyen, Liu, Scheinberg and Takac, "Stochastic Recursive Gradient Algorithm for
    Nonconvex Optimization"; Nguyen et al., "Optimal Finite-Sum Smooth Non-Convex Optimization with
    SARAH".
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
        cls, params: ParamsT, *, objective: Objective, smoothness: float, **options: Any
    ) -> Self:
        """lr = 2 / (L (sqrt(1 + 4 m) + 1)), for epochs of m = `inner_steps` (by default n)."""
        check_positive(smoothness=smoothness)
        steps = options.get("inner_steps") or count_batches(objective)
        theory: dict[str, Any] = {
            "lr": 2 / (smoothness * (math.sqrt(1 + 4 * steps) + 1)),
            "inner_steps": steps,
        }
        return cls(params, objective=objective, **theory | options)
