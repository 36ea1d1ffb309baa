"""SAGA."""

from dataclasses import dataclass
from typing import Any, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import Positive, check_positive
from .._base.groups import listed, parameters
from .._engine.context import Phase
from .._engine.epochs.plan import FiniteSumOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.estimators.average import Summary
from .._engine.estimators.table import Table
from .._engine.optimizer import Optimizer
from .._engine.options import ProxOptions, takes
from .._engine.theory import count_batches, has_prox
from .._replay import Batch, Objective


@dataclass(kw_only=True)
class Options(FiniteSumOptions, ProxOptions):
    independent: bool = True
    max_table_bytes: Positive = 2**31


class SAGA(Optimizer):
    """Variance reduction by a table that holds one gradient t_i per batch. On batch i:

        x <- prox(x - lr * (g_i(x) - t_i + mean(t)))

    and t_j <- g_j(x) for a batch j drawn independently, as the non-convex analysis needs. The
    batches must be the same on every pass, and one pass of them is held in memory.

    Cost: two gradients per update, or one. Memory: n + 1 times the parameters, for n batches.

    Args:
        inner_steps: The updates between two measurements of `stats.grad_norm`. The default is one
            pass.
        independent: Draw j independently of i. False is j = i, which is the original method and
            needs the batches in random order.
        max_table_bytes: A larger table is refused.

    Example:
        >>> opt = tn.SAGA(model.parameters(), lr=0.1, objective=data)
        >>> train(opt, data)

    Reference: Defazio, Bach and Lacoste-Julien (2014); Reddi et al. (2016).
    """

    _options: Options
    _finite_sum = True

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._table = Table(self._context)
        self._table.check_size(parameters(self.param_groups), options.max_table_bytes)
        self._epochs = Epochs(Plan(self._context, options), self._table)

    def _admit(self, rebound: bool) -> None:
        if rebound:
            self._table.check_size(self._space.params, self._options.max_table_bytes)
            self._table.read_data()
        self._table.find_current()

    def _begin(self) -> None:
        if not self._table.is_started:
            self._run.phase = Phase.SNAPSHOT
            return
        # The table is filled once. After that, an epoch is only the time between two readings.
        self._oracle.refuse_bad_run()
        self._table.refresh_mean()
        self._epochs.report(Summary(self._epochs.now.loss, self._epochs.now.variance, 0.0))
        self._epochs.begin_updates()

    def _draw(self) -> Batch:
        return self._table.catalogue.batch(self._epochs.mean.count)

    def _consume(self, batch: Batch) -> None:
        table, epochs = self._table, self._epochs
        if self._run.phase is Phase.SNAPSHOT:
            table.fill(batch.gradient(), epochs.mean.count)
            if epochs.snapshot(batch):
                epochs.begin_updates()
            return
        stored, gradient = table.current, batch.gradient()
        if self._options.independent:
            stored = self._random.index(len(table.catalogue.shares))
            gradient = table.catalogue.batch(stored).gradient()
        estimate, bad = table.estimate(batch)
        table.store(gradient, stored)
        self._mover.descend(estimate, bad)
        epochs.count_update()

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        objective: Objective,
        smoothness: float,
        **options: Any,
    ) -> Self:
        """The n^(2/3) bound for n batches: lr = 1 / (3 L n^(2/3)).

        A proximal term gets lr = 1 / (5 L n), whose bound is gradient descent's. The theorem for
        minibatches draws them anew from single samples, and so does not cover fixed batches.
        """
        check_positive(smoothness=smoothness)
        params, batches = listed(params), count_batches(objective)
        slowdown = 5 * batches if has_prox(params, options) else 3 * batches ** (2 / 3)
        theory: dict[str, Any] = {"lr": 1 / (slowdown * smoothness)}
        return cls(params, objective=objective, **theory | options)
