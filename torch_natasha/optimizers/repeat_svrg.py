"""RepeatSVRG."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import Count, Positive, Probability, check_positive, require
from .._engine.context import Phase
from .._engine.epochs.plan import FiniteSumOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.epochs.sub_epochs import PULL, pulls
from .._engine.estimators.corrected import Anchored
from .._engine.optimizer import Optimizer
from .._engine.options import ProxOptions, takes
from .._engine.theory import count_batches
from .._replay import Batch, Objective


@dataclass(kw_only=True)
class Options(FiniteSumOptions, ProxOptions):
    sigma: Positive | None = None
    stage_epochs: Count = 4
    tau: Probability | None = None


@dataclass
class _Stage:
    left: int = 0  # Its epochs that have not begun.

    def reset(self) -> None:
        self.left = 0


class RepeatSVRG(Optimizer):
    """Stages that each minimise F(x) + sigma |x - c|^2, from their centre c, by accelerated SVRG.

    A stage has `stage_epochs` epochs of SVRG. With y the end of an epoch and x its start, the next
    starts at Katyusha X's point

        (1.5 y + 0.5 x - (1 - tau) y_previous) / (1 + tau)

    Cost: three gradients per update. Memory: 4 times the parameters.

    Args:
        sigma: The strength of the pull towards a stage's centre. The default is 0.02 over an
            epoch's total step size.
        stage_epochs: The epochs in a stage.
        tau: Katyusha X's momentum parameter, where 0.5 is no acceleration. The default is min(0.5,
            sqrt(inner_steps * lr * sigma) / 2).

    Example:
        >>> opt = tn.RepeatSVRG(model.parameters(), lr=0.1, objective=data)
        >>> train(opt, data)

    Reference: Allen-Zhu, "Natasha: Faster Non-Convex Stochastic Optimization via Strongly
    Non-Convex Parameter", Section 2.1; and "Katyusha X" (2018).
    """

    _options: Options
    _finite_sum = True

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Anchored(self._context)
        self._epochs = Epochs(Plan(self._context, options), self._estimator)
        self._stage = self._memory.keep("stage", _Stage())
        self._memory.declare("centre", "last_end")

    def _begin(self) -> None:
        memory, weights, options = self._memory, self._weights, self._options
        if self._stage.left == 0:
            self._stage.left = options.stage_epochs
            memory.copy("centre", weights)
            memory.copy("last_end", weights)
        else:
            pull = PULL
            if options.sigma is not None:
                pull = self._epochs.plan.length() * self._groups.largest_lr() * options.sigma
            tau = options.tau or min(0.5, math.sqrt(pull) / 2)
            start = weights.widened().scale_(1.5).add_(memory["snapshot"], 0.5)
            start.add_(memory["last_end"], tau - 1).scale_(1 / (1 + tau))
            memory.copy("last_end", weights)
            weights.copy_(start)
        self._stage.left -= 1
        self._run.phase = Phase.SNAPSHOT

    def _consume(self, batch: Batch) -> None:
        epochs, groups = self._epochs, self._groups
        if self._run.phase is Phase.UPDATE:
            estimate, bad = self._estimator.estimate(batch, first=epochs.at_start)
            sigma = self._options.sigma or (None if groups.is_sgd else 0.0)
            offset = self._weights.minus(self._memory["centre"])
            estimate.add_each_(offset, pulls(groups, sigma, epochs.plan.length()))
            self._mover.descend(estimate, bad)
            epochs.count_update()
        elif epochs.snapshot(batch):
            self._estimator.start()
            epochs.begin_updates()

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        objective: Objective,
        smoothness: float,
        sigma: float,
        **options: Any,
    ) -> Self:
        """lr = 1 / (2 (L + 2 sigma) sqrt(n)), and stages of 4 / tau epochs."""
        check_positive(smoothness=smoothness, sigma=sigma)
        require(sigma <= smoothness, "sigma <= L", "lower sigma")
        batches = count_batches(objective)
        lr = 1 / (2 * (smoothness + 2 * sigma) * math.sqrt(batches))
        tau = min(0.5, math.sqrt(batches * lr * sigma) / 2)
        theory: dict[str, Any] = {
            "lr": lr,
            "sigma": sigma,
            "tau": tau,
            "stage_epochs": math.ceil(4 / tau),
        }
        return cls(params, objective=objective, **theory | options)
