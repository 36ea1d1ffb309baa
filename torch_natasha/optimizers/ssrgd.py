"""SSRGD."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.checks import COUNT, Positive, check, check_positive, require
from .._engine.context import Phase
from .._engine.epochs.plan import Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.epochs.super_epochs import PushOptions, SuperEpochs
from .._engine.estimators.corrected import Recursive
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._engine.theory import require_batch_size, sample_size
from .._replay import Batch
from .._replay.intake import Needs


@dataclass(kw_only=True)
class Options(PushOptions, RuleOptions):
    loss_drop: Positive | None = None
    exact_loss: bool = False


@dataclass
class _Losses:
    largest: float = 0.0
    at_saddle: float = 0.0


class SSRGD(Optimizer):
    """The recursive estimator, with a random push when the gradient is small.

        x <- x - lr * v,    v <- g(x) - g(previous x) + v

    If |v| <= `grad_tol` at an epoch's start, x moves to a uniform point within `radius`, and v is
    taken anew. That super epoch ends when the loss has fallen by `loss_drop` or after
    `escape_steps` updates.

    Cost: about four gradients per update, as epochs stop early at random; in a super epoch, two
    losses and a GPU synchronisation more. Memory: 2 times the parameters, or 3.

    Args:
        loss_drop: The fall in the loss that ends a super epoch. The default is 1% of the largest
            loss so far.
        exact_loss: Measure that fall on the whole objective, as in the paper, and not on the
            update's batch.

    Example:
        >>> opt = tn.SSRGD(model.parameters(), lr=0.1, objective=data)
        >>> train(opt, data)

    Reference: Li, "SSRGD: Simple Stochastic Recursive Gradient Descent for Escaping Saddle
    Points", Algorithm 2.
    """

    _options: Options
    _needs = Needs(loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if options.exact_loss and self._oracle.length is None:
            raise ValueError("exact_loss must be False without an objective that has a length")
        self._estimator = Recursive(self._context)
        self._epochs = Epochs(Plan(self._context, options), self._estimator)
        self._super_epochs = SuperEpochs(self._context, options, self._epochs)
        self._losses = self._memory.keep("losses", _Losses())

    def _consume(self, batch: Batch) -> None:
        epochs, super_epochs = self._epochs, self._super_epochs
        bad: Tensor | None
        if self._run.phase is Phase.UPDATE:
            estimate, bad = self._estimator.estimate(batch)
        elif epochs.snapshot(batch):
            self._losses.largest = max(self._losses.largest, abs(epochs.now.loss))
            if super_epochs.is_due():
                self._losses.at_saddle = epochs.now.loss
                super_epochs.push(batch)
                return
            epochs.begin_updates(super_epochs.epoch_length())
            estimate, bad = self._estimator.restart()
        else:
            return
        self._mover.descend(estimate, bad)
        epochs.count_update()
        if super_epochs.now.left:
            super_epochs.count_update(self._has_escaped(batch))

    def _has_escaped(self, batch: Batch) -> bool:  # line 13
        oracle, here = self._oracle, self._weights.clone()
        if self._options.exact_loss and self._epochs.plan.batches() == oracle.length:
            fall = self._losses.at_saddle - oracle.value(oracle.whole(), here)
        else:
            batch = oracle.whole() if self._options.exact_loss else batch
            fall = oracle.value(batch, self._memory["saddle"]) - oracle.value(batch, here)
        return fall >= (self._options.loss_drop or 0.01 * self._losses.largest or math.inf)

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        smoothness: float,
        hessian_lipschitz: float,
        grad_tol: float,
        curvature_tol: float,
        batch_size: int,
        variance: float | None = None,
        **options: Any,
    ) -> Self:
        """Theorem 2, with b = m >= sqrt(samples). L is that of a single sample's loss.

        With `variance`, a single sample's sigma^2, it is Theorem 4: b = m >= sigma / eps, and
        snapshots of 4 sigma^2 / eps^2 samples.
        """
        rho, eps, delta = hessian_lipschitz, grad_tol, curvature_tol
        check_positive(
            smoothness=smoothness, hessian_lipschitz=rho, grad_tol=eps, curvature_tol=delta
        )
        lr = (math.sqrt(5) - 1) / (2 * smoothness)
        theory: dict[str, Any] = {
            "lr": lr,
            "inner_steps": check("batch_size", batch_size, COUNT),
            "grad_tol": eps,
            "radius": min(delta**3 / (rho**2 * eps), delta**1.5 / (rho * math.sqrt(smoothness))),
            "loss_drop": delta**3 / rho**2,
            "escape_steps": math.ceil(1 / (lr * delta)),
        }
        if variance is None:
            require_batch_size(batch_size, options.get("objective"), "1/2")
            theory["exact_loss"] = True
        else:
            check_positive(variance=variance)
            require(eps <= delta**2 / rho, "eps <= delta^2 / rho", "lower grad_tol")
            enough = batch_size >= math.sqrt(variance) / eps - 1e-9
            require(enough, "batch_size >= sigma / eps", "use larger batches, or raise grad_tol")
            theory["snapshot_batches"] = sample_size(4 * variance / eps**2 / batch_size, options)
        return cls(params, **theory | options)
