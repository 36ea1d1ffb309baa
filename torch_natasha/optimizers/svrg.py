"""SVRG and alpha-SVRG."""

from dataclasses import dataclass
from typing import Any, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import check_positive
from .._base.groups import listed
from .._engine.context import Phase
from .._engine.epochs.plan import EpochOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.estimators.corrected import Anchored, CoefficientOptions
from .._engine.optimizer import Optimizer
from .._engine.options import ProxOptions, takes
from .._engine.theory import count_batches, has_prox, require_batch_size
from .._replay import Batch, Objective


@dataclass(kw_only=True)
class Options(CoefficientOptions, EpochOptions, ProxOptions):
    pass


class SVRG(Optimizer):
    """Stochastic variance-reduced gradient. With a snapshot s and its mean gradient mu:

        x <- prox(x - lr * (g(x) - c * (g(s) - mu)))

    c is `coefficient`; with `coefficient_steps` it falls linearly to 0 over that many updates.
    alpha-SVRG is `coefficient=0.75` with `coefficient_steps` the length of the run.

    Cost: three gradients per update. Memory: 2 times the parameters.

    Example:
        >>> opt = tn.SVRG(model.parameters(), lr=0.1, objective=data)
        >>> train(opt, data)

    Reference: Johnson and Zhang (2013); Reddi et al. (2016) for non-convex and proximal problems;
    Yin et al., "A Coefficient Makes SVRG Effective".
    """

    _options: Options

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Anchored(self._context)
        self._epochs = Epochs(Plan(self._context, options), self._estimator)

    def _consume(self, batch: Batch) -> None:
        epochs, estimator = self._epochs, self._estimator
        if self._run.phase is Phase.SNAPSHOT:
            if epochs.snapshot(batch):
                estimator.start()
                epochs.begin_updates()
        else:
            coefficient = self._options.coefficient_at(self._run)
            self._mover.descend(*estimator.estimate(batch, coefficient, first=epochs.at_start))
            epochs.count_update()

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        objective: Objective,
        smoothness: float,
        batch_size: int | None = None,
        **options: Any,
    ) -> Self:
        """The n^(2/3) bound: lr = 1 / (4 L n^(2/3)), with epochs of 4 n / 3 updates.

        With `batch_size`, which must be at least samples^(2/3), L is that of one sample, lr is
        1 / 3L and an epoch is one pass. A proximal term needs that form: without `batch_size` it
        gets lr = 1 / (3 L n), whose bound is gradient descent's.
        """
        check_positive(smoothness=smoothness)
        params, batches = listed(params), count_batches(objective)
        theory: dict[str, Any]
        if batch_size is not None:
            require_batch_size(batch_size, objective, "2/3")
            theory = {"lr": 1 / (3 * smoothness)}
        elif has_prox(params, options):
            theory = {"lr": 1 / (3 * smoothness * batches)}
        else:
            theory = {
                "lr": 1 / (4 * smoothness * batches ** (2 / 3)),
                "inner_steps": 4 * batches // 3,
            }
        return cls(params, objective=objective, **theory | options)
