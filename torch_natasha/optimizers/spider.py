"""Spider."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.checks import Positive, check_positive
from .._base.vectors import Vector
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
    grad_tol: Positive | None = None
    stop: bool = False


def spider_from_theory(
    smoothness: float, grad_tol: float, variance: float | None, options: dict[str, Any]
) -> dict[str, Any]:
    check_positive(smoothness=smoothness, grad_tol=grad_tol)
    if variance is None:
        batches = count_batches(options.get("objective"))
        lr = 1 / (2 * smoothness * math.sqrt(batches))
        return {"lr": lr, "grad_tol": grad_tol, "inner_steps": batches}
    check_positive(variance=variance)
    batches = math.ceil(2 * variance / grad_tol**2 - 1e-9)
    return {
        "lr": grad_tol / (4 * smoothness * math.sqrt(variance)),
        "grad_tol": grad_tol,
        "snapshot_batches": sample_size(batches, options),
        "inner_steps": batches,
        "stop": True,
    }


class Spider(Optimizer):
    """Normalised steps along the recursive estimator v <- g(x) - g(previous x) + v:

        x <- x - lr * v * min(1, 2 eps / |v|)

    Cost: three gradients per update. Memory: 2 times the parameters.

    Args:
        grad_tol: eps. The default is half the norm of the latest snapshot's gradient.
        stop: Leave the weights alone while |v| <= 2 eps, so that every step has the length 2 eps
            lr. That is the online algorithm, which returns at that point.

    Example:
        >>> opt = tn.Spider(model.parameters(), lr=0.1, objective=data)
        >>> train(opt, data)

    Reference: Fang, Li, Lin and Zhang, "SPIDER: Near-Optimal Non-Convex Optimization via
    Stochastic Path-Integrated Differential Estimator".
    """

    _options: Options

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if options.stop and options.grad_tol is None:
            raise ValueError("grad_tol must be a number > 0 with stop=True: it says where to stop")
        self._estimator = Recursive(self._context)
        self._epochs = Epochs(Plan(self._context, options), self._estimator)

    def _consume(self, batch: Batch) -> None:
        if self._run.phase is Phase.UPDATE:
            self._update(*self._estimator.estimate(batch))
        elif self._epochs.snapshot(batch):
            self._epochs.begin_updates()
            self._update(*self._estimator.restart())

    def _update(self, estimate: Vector, bad: Tensor | None) -> None:
        longest = self._longest()
        self._oracle.decayed(estimate)
        if self._options.stop:
            arrived = (estimate.norm() <= longest).float()
            bad = arrived if bad is None else arrived.maximum(bad)
        self._mover.descend(estimate.clip_(longest), bad, decayed=True)
        self._epochs.count_update()

    def _longest(self) -> float:
        """2 eps, the norm to which the estimate is cut."""
        tolerance = self._options.grad_tol
        return 2 * tolerance if tolerance else self._run.grad_norm or 0.0

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        smoothness: float,
        grad_tol: float,
        variance: float | None = None,
        **options: Any,
    ) -> Self:
        """The finite-sum algorithm, with steps of min(eps, |v| / 2) / (L sqrt(n)).

        With `variance`, the online one: 2 V / eps^2 batches, and steps of eps^2 / (2 L sqrt(V)).
        """
        return cls(params, **spider_from_theory(smoothness, grad_tol, variance, options) | options)
