"""Natasha 1."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.checks import COUNT, check, check_positive, require
from .._base.vectors import Vector
from .._engine.context import Phase
from .._engine.epochs.plan import FiniteSumOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.epochs.sub_epochs import MOMENTUM, RetractionOptions, SubEpochs
from .._engine.estimators.corrected import Anchored
from .._engine.optimizer import Optimizer
from .._engine.options import ProxOptions, takes
from .._engine.theory import count_batches
from .._replay import Batch, Objective


@dataclass(kw_only=True)
class Options(RetractionOptions, FiniteSumOptions, ProxOptions):
    full: bool = False


class Natasha1(Optimizer):
    """Variance reduction with retraction on a finite sum, with exact snapshots.

    With a snapshot s, its full gradient mu and a sub-epoch's centre c:

        x <- prox(x - lr * (g(x) - g(s) + mu + 2 sigma (x - c)))

    With `full=True` that step moves a second sequence z, and x = (z + c) / 2. By default `momentum`
    is 0.9 and a sub-epoch hands on its last iterate; `from_theory` has the paper's choices.

    Cost: three gradients per update. Memory: 3 times the parameters, and 1 more each for momentum,
    `full`, and an `iterate` other than "last".

    Args:
        full: Use the paper's Algorithm 2 in place of its Algorithm 1.

    Example:
        >>> opt = tn.Natasha1(model.parameters(), lr=0.05, objective=data)
        >>> train(opt, data)
        >>> opt.prune(epochs=2)

    Reference: Allen-Zhu, "Natasha: Faster Non-Convex Stochastic Optimization via Strongly
    Non-Convex Parameter", Algorithms 1 and 2.
    """

    _options: Options
    _finite_sum = True
    _default_momentum = MOMENTUM

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Anchored(self._context)
        plan = Plan(self._context, options, min_steps=options.min_steps)
        self._epochs = Epochs(plan, self._estimator)
        self._sub_epochs = SubEpochs(self._context, options, self._epochs)
        self._pruning = False
        if options.full:
            self._memory.declare("leader")

    def _consume(self, batch: Batch) -> None:
        epochs, sub_epochs = self._epochs, self._sub_epochs
        if self._run.phase is Phase.SNAPSHOT:
            if epochs.snapshot(batch):
                sub_epochs.divide()
                self._estimator.start()
                epochs.begin_updates()
            return
        coefficient = self._options.coefficient_at(self._run)
        estimate, bad = self._estimator.estimate(batch, coefficient, first=epochs.at_start)
        if self._pruning:  # The centre stays where `prune` has put it.
            self._mover.descend(sub_epochs.retract(estimate, entered=False), bad)
        else:
            if sub_epochs.enter() and self._options.full:
                self._memory.copy("leader", self._weights)
            descend = self._descend_leader if self._options.full else self._mover.descend
            descend(sub_epochs.retract(estimate), bad)
            sub_epochs.leave()
        epochs.count_update()

    def _descend_leader(self, estimate: Vector, bad: Tensor | None) -> None:
        """Algorithm 2, whose z is the vector "leader"."""
        weights, leader = self._weights, self._memory["leader"]
        self._oracle.decayed(estimate)  # At x, like the rest of the gradient.
        weights.copy_(leader)
        self._mover.descend(estimate, bad, decayed=True)  # line 9
        leader.copy_(weights)
        weights.add_(self._memory["centre"]).scale_(0.5)  # line 10

    def prune(self, epochs: int = 10) -> None:
        """The paper's last step: minimise F(x) + sigma |x - c|^2 by SVRG, for c = the weights.

        It runs by itself on the objective, at the groups' current `lr`.

        Args:
            epochs: The number of SVRG's epochs.
        """
        target = self._run.snapshots + check("epochs", epochs, COUNT)
        with self.alone() as solo:
            self._memory.copy("centre", self._weights)
            solo.restart()
            self._pruning = True
            try:
                while self._run.snapshots < target or self._run.phase is not Phase.START:
                    solo.consume()
            finally:
                solo.restart()
                self._pruning = False

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        objective: Objective,
        smoothness: float,
        sigma: float,
        curvature_bounds: tuple[float, float] | None = None,
        **options: Any,
    ) -> Self:
        """Theorem 1: p = (sigma^2 n / 24 L^2)^(1/3) and lr = 4 p / (sigma n).

        `curvature_bounds` = (l1, l2), for batch Hessians within [-l2, l1], selects the full form
        and Theorem 2, which has l1 l2 in place of L^2.

        Args:
            curvature_bounds: The pair (l1, l2).
        """
        upper, lower = curvature_bounds or (smoothness, smoothness)
        check_positive(smoothness=smoothness, sigma=sigma, curvature_bounds=min(upper, lower))
        require(sigma <= min(smoothness, upper, lower), "sigma <= min(L, l1, l2)", "lower sigma")
        batches = count_batches(objective)
        sub_epochs = int((sigma**2 * batches / (24 * upper * lower)) ** (1 / 3) + 1e-9)
        require(
            sub_epochs >= 1, "p = (sigma^2 n / 24 L^2)^(1/3) >= 1", "raise sigma, or use RepeatSVRG"
        )
        steps = math.ceil(batches / sub_epochs)
        lr = 4 / (sigma * steps)
        require(
            lr <= (1 + 1e-9) / (2 * smoothness + 4 * sigma),
            "lr <= 1 / (2L + 4 sigma)",
            "use more batches",
        )
        theory: dict[str, Any] = {
            "lr": lr, "inner_steps": sub_epochs * steps, "sub_epochs": sub_epochs, "sigma": sigma,
            "iterate": "random", "momentum": 0.0, "full": curvature_bounds is not None,
        }  # fmt: skip
        return cls(params, objective=objective, **theory | options)
