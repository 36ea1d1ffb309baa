"""Stabilized SVRG."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import Positive, check_positive
from .._engine.context import Phase
from .._engine.epochs.plan import Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.epochs.super_epochs import PushOptions, SuperEpochs
from .._engine.estimators.corrected import Anchored
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._engine.theory import count_batches, require_batch_size
from .._replay import Batch, Objective


@dataclass(kw_only=True)
class Options(PushOptions, RuleOptions):
    escape_distance: Positive | None = None


class StabilizedSVRG(Optimizer):
    """SVRG with a random push when the snapshot gradient mu is small.

    If |mu| <= `grad_tol`, x moves to a uniform point within `radius`, and that gradient becomes the
    shift h, which makes the point that was left exactly stationary:

        x <- x - lr * (g(x) - g(s) + mu - h)

    h is zero again once x is `escape_distance` from that point, or after `escape_steps` updates.

    Cost: about four gradients per update, as epochs stop early at random; a GPU synchronisation per
    update while h is set. Memory: 2 times the parameters, or 4.

    Args:
        escape_distance: The distance that ends an escape. The default is 100 times `radius`.

    Example:
        >>> opt = tn.StabilizedSVRG(model.parameters(), lr=0.1, objective=data)
        >>> train(opt, data)

    Reference: Ge, Li, Wang and Zhang, "Stabilized SVRG: Simple Variance Reduction for Nonconvex
    Optimization".
    """

    _options: Options

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Anchored(self._context)
        self._epochs = Epochs(Plan(self._context, options), self._estimator)
        self._super_epochs = SuperEpochs(self._context, options, self._epochs)
        self._memory.declare("shift")

    def _consume(self, batch: Batch) -> None:
        epochs, super_epochs, memory = self._epochs, self._super_epochs, self._memory
        if self._run.phase is Phase.SNAPSHOT:
            if not epochs.snapshot(batch):
                return
            if super_epochs.is_due():
                memory["shift"] = self._context.snapshot_gradient()
                super_epochs.push(batch)
            else:
                self._estimator.start()
                epochs.begin_updates(super_epochs.epoch_length())
            return
        estimate, bad = self._estimator.estimate(batch, first=epochs.at_start)
        if super_epochs.now.left:
            estimate.add_(memory["shift"], -1.0)
        self._mover.descend(estimate, bad)
        epochs.count_update()
        if super_epochs.now.left and super_epochs.count_update(self._has_escaped()):
            memory.drop("shift")

    def _has_escaped(self) -> bool:
        distance = float(self._weights.minus(self._memory["saddle"]).norm())
        return distance >= (self._options.escape_distance or 100 * self._super_epochs.now.radius)

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        objective: Objective,
        smoothness: float,
        hessian_lipschitz: float,
        grad_tol: float,
        batch_size: int,
        **options: Any,
    ) -> Self:
        """lr = 1 / 3L, epochs of n, and escapes of delta / rho in about 1 / (lr delta) updates.

        delta is sqrt(rho eps), and L is that of a single sample's loss.
        """
        check_positive(
            smoothness=smoothness, hessian_lipschitz=hessian_lipschitz, grad_tol=grad_tol
        )
        batches = count_batches(objective)
        require_batch_size(batch_size, objective, "2/3")
        lr, delta = 1 / (3 * smoothness), math.sqrt(hessian_lipschitz * grad_tol)
        theory: dict[str, Any] = {
            "lr": lr,
            "inner_steps": batches,
            "grad_tol": grad_tol,
            "radius": delta / hessian_lipschitz / 100,
            "escape_distance": delta / hessian_lipschitz,
            "escape_steps": math.ceil(math.log(100) / (lr * delta)),
        }
        return cls(params, objective=objective, **theory | options)
