"""Natasha 1.5."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import check_positive, require
from .._base.vectors import Vector
from .._engine.context import Phase
from .._engine.epochs.plan import GrowingPlan
from .._engine.epochs.snapshots import Epochs
from .._engine.epochs.sub_epochs import MOMENTUM, RetractionOptions, SubEpochs
from .._engine.estimators.corrected import Anchored
from .._engine.optimizer import Optimizer
from .._engine.options import ProxOptions, takes
from .._engine.theory import sample_size
from .._replay import Batch


@dataclass(kw_only=True)
class Options(RetractionOptions, ProxOptions):
    pass


def epoch_from_theory(
    smoothness: float, sigma: float, variance: float, grad_tol: float, options: dict[str, Any]
) -> dict[str, Any]:
    """B, p and alpha of Algorithm 4, line 1, with B rounded up to a multiple of p."""
    require(sigma <= smoothness, "sigma <= L", "lower sigma, since L-smooth implies L-nonconvex")
    batches = math.ceil(variance / grad_tol**2 - 1e-9)
    sub_epochs = int((sigma**2 * batches / (48 * smoothness**2)) ** (1 / 3) + 1e-9)
    require(sub_epochs >= 1, "p = (sigma^2 B / 48 L^2)^(1/3) >= 1", "raise sigma or lower grad_tol")
    steps = math.ceil(batches / sub_epochs)
    return {  # p >= 1 and sigma <= L imply the theorem's alpha <= 1 / (2L + 4 sigma).
        "lr": 8 / (sigma * steps),
        "snapshot_batches": sample_size(sub_epochs * steps, options),
        "inner_steps": sub_epochs * steps,
        "sub_epochs": sub_epochs,
        "sigma": sigma,
        "iterate": "random",
        "momentum": 0.0,
    }


class Natasha15(Optimizer):
    """Variance reduction with retraction, for stationary points of a non-convex loss.

    Each epoch takes a snapshot s and its mean gradient mu over B batches, then runs p sub-epochs. A
    sub-epoch begins at its centre c and repeats

        x <- prox(x - lr * (g(x) - g(s) + mu + 2 sigma (x - c)))

    By default `momentum` is 0.9 and a sub-epoch hands on its last iterate; `from_theory` has the
    paper's choices.

    Cost: three gradients per update, one of them the snapshot's share. Memory: 3 times the
    parameters, 1 more for momentum, and 1 more unless `iterate="last"`.

    Args:
        snapshot_batches: The batches in a snapshot's gradient (B), or "all". The default starts at
            16. As the measured variance allows, it shrinks to 4, or with an objective grows to the
            whole data.

    Example:
        >>> opt = tn.Natasha15(model.parameters(), lr=0.05)
        >>> loss = opt.step(closure)

    Reference: Allen-Zhu, "Natasha 2: Faster Non-Convex Optimization Than SGD", Algorithm 3.
    """

    _options: Options
    _default_momentum = MOMENTUM

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Anchored(self._context)
        self._plan = GrowingPlan(self._context, options, min_steps=options.min_steps)
        self._epochs = Epochs(self._plan, self._estimator)
        self._sub_epochs = SubEpochs(self._context, options, self._epochs)

    def _begin(self) -> None:  # line 2: an epoch, of a size that suits the last one's variance
        if self._options.warm_start == "auto" and not self._run.snapshots:
            self._plan.grow_fully()  # As the warm start's trial was.
        self._plan.adapt(self._epochs.added_ratio())
        self._run.phase = Phase.SNAPSHOT

    def _consume(self, batch: Batch) -> None:  # line 7: each batch is one index i
        if self._run.phase is Phase.UPDATE:
            self._update(batch)
        elif self._epochs.snapshot(batch):  # line 3: mu, from B batches
            self._begin_updates()

    def _begin_updates(self) -> None:
        self._sub_epochs.divide()  # line 4: p sub-epochs
        self._estimator.start()  # line 3: the snapshot is the weights
        self._epochs.begin_updates()  # line 6: of m updates each

    def _update(self, batch: Batch, penalty: Vector | None = None) -> None:
        """`penalty` is the gradient of a term that is known exactly, and is part of F."""
        # With one batch g(s) is mu, so there is no need to evaluate it.
        coefficient = 0.0 if self._plan.is_one_batch else self._options.coefficient_at(self._run)
        first = self._epochs.at_start
        estimate, bad = self._estimator.estimate(batch, coefficient, first=first)  # line 8
        self._sub_epochs.enter()  # line 5: a sub-epoch begins at its centre
        self._sub_epochs.retract(estimate)  # line 8: + 2 sigma (x - centre)
        self._mover.descend(estimate.add_(penalty) if penalty else estimate, bad)  # line 9
        self._sub_epochs.leave()  # line 11: the next centre is one of its iterates
        self._epochs.count_update()

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        smoothness: float,
        sigma: float,
        variance: float,
        grad_tol: float,
        **options: Any,
    ) -> Self:
        """Theorem 1: B = V / eps^2, p = (sigma^2 B / 48 L^2)^(1/3) and lr = 8 p / (sigma B)."""
        check_positive(smoothness=smoothness, sigma=sigma, variance=variance, grad_tol=grad_tol)
        return cls(
            params, **epoch_from_theory(smoothness, sigma, variance, grad_tol, options) | options
        )
