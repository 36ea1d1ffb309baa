"""Natasha's sub-epochs, each of which pulls the weights back towards where it began."""

from dataclasses import dataclass
from typing import Literal

from ..._base.checks import BelowOne, Count, NonNegative
from ..._base.groups import learning_rate
from ..._base.vectors import Vector
from ..context import Context
from ..estimators.corrected import CoefficientOptions
from ..groups import Groups, effective_lr
from .plan import EpochOptions
from .snapshots import Epochs

MOMENTUM = 0.9  # The default of the Natasha optimizers.
# The default sigma, times a sub-epoch's total step size. The pull caps a sub-epoch's travel at
# |gradient| / 2 sigma, so no constant sigma suits every problem.
PULL = 0.02


@dataclass(kw_only=True)
class RetractionOptions(CoefficientOptions, EpochOptions):
    """For the Natasha algorithms, which pull the weights back towards a sub-epoch's first point.

    Args:
        sub_epochs: The sub-epochs in an epoch (p). The default is (`inner_steps` / 2)^(1/3).
        sigma: The strength of a pull back towards the sub-epoch's first point. The default is 0.02
            divided by a sub-epoch's total step size.
        iterate: Which of a sub-epoch's points the next one starts from. The papers' is "random".
        restart: Zero the momentum when an exact snapshot shows that it points uphill. The default
            is True unless `momentum` is given.
    """

    sub_epochs: Count | None = None
    sigma: NonNegative | None = None
    iterate: Literal["last", "average", "random"] = "last"
    momentum: BelowOne | None = None
    restart: bool | None = None

    @property
    def min_steps(self) -> int:
        return (self.sub_epochs or 1) * (1 if self.iterate == "last" else 2)


def pulls(groups: Groups, sigma: float | None, steps: int) -> list[float]:
    """Each parameter's 2 sigma. The default suits a stretch of `steps` updates by SGD's rule."""
    if sigma is not None:
        return groups.each(lambda _: 2 * sigma)
    return groups.each(
        lambda group: 2 * PULL / (effective_lr(group) * steps) if learning_rate(group) else 0.0
    )


@dataclass
class _SubEpoch:
    position: int = 0
    length: int = 0  # The paper's m.
    left: int = 0  # Sub-epochs in this epoch, this one included.
    chosen: int = 0  # The random iterate.
    sigma: float = 0.0  # The default under another rule than SGD's.


class SubEpochs:
    """Holds the vector "centre". Call `enter` before each update, and `leave` after it."""

    def __init__(self, context: Context, options: RetractionOptions, epochs: Epochs) -> None:
        self._context, self._options, self._epochs = context, options, epochs
        self._now = context.memory.keep("sub_epoch", _SubEpoch())
        context.memory.declare("centre", *(() if options.iterate == "last" else ("iterate",)))
        if options.restart is None:  # A momentum that the user chose is exactly SGD's.
            momenta = {group.get("momentum") for group in context.groups.all}
            options.restart = options.momentum is None and momenta == {MOMENTUM}
        if options.inner_steps is not None and options.inner_steps < options.min_steps:
            raise ValueError(
                f"inner_steps must be at least {options.min_steps} with sub_epochs="
                f'{options.sub_epochs} and iterate="{options.iterate}", got {options.inner_steps}: '
                "a sub-epoch needs one update to hand on its last iterate, and two for any other "
                "to have moved."
            )

    def divide(self) -> None:
        """Plan the sub-epochs of a new snapshot gradient, while the old snapshot is still held."""
        context, memory, now = self._context, self._context.memory, self._now
        default = max(1, int((self._epochs.plan.length() / 2) ** (1 / 3)))
        now.position, now.left = 0, self._options.sub_epochs or default
        if not context.groups.is_sgd and "snapshot" in memory:
            # Another rule's step size is not its lr, so measure it on the last epoch.
            travel = float(context.weights.minus(memory["snapshot"]).norm())
            now.sigma = PULL * now.left * (context.run.grad_norm or 0.0) / travel if travel else 0.0
        if self._options.restart and not self._epochs.now.error and "momentum_buffer" in memory:
            # O'Donoghue and Candes's rule. Without it, the momentum caps the rate of convergence.
            velocity = memory.lasting("momentum_buffer")
            if float(velocity.dot(context.snapshot_gradient())) < 0:
                velocity.zero_()

    def enter(self) -> bool:
        """Note the weights as an iterate. True if they are the centre of a new sub-epoch."""
        now, memory, weights = self._now, self._context.memory, self._context.weights
        iterate = self._options.iterate
        if now.position == 0:
            now.length = (self._epochs.now.length - self._epochs.now.position) // now.left
            now.chosen = self._context.oracle.random.index(now.length) if iterate == "random" else 0
            memory.copy("centre", weights)
        if iterate == "average":
            # Offsets from the centre are small, so their sum loses nothing to rounding.
            total = memory["iterate"] if now.position else memory.zeros("iterate")
            total.add_(weights.minus(memory["centre"]), 1 / now.length)
        elif iterate == "random" and now.position == now.chosen:
            memory.copy("iterate", weights)
        return now.position == 0

    def retract(self, estimate: Vector, entered: bool = True) -> Vector:
        """Add 2 sigma (x - centre), in place. Unless `entered`, the caller has set the centre."""
        context, now, sigma = self._context, self._now, self._options.sigma
        if sigma is None and not context.groups.is_sgd:
            sigma = now.sigma
        steps = now.length if entered else self._epochs.now.length // now.left
        pull = pulls(context.groups, sigma, steps)
        estimate.add_each_(context.weights, pull)
        return estimate.add_each_(context.memory["centre"], [-value for value in pull])

    def leave(self) -> None:
        """At a sub-epoch's end, move the weights to the iterate that it hands on."""
        now, memory = self._now, self._context.memory
        now.position += 1
        if now.position == now.length:
            now.position, now.left = 0, now.left - 1
            if self._options.iterate == "average":
                self._context.weights.copy_(memory["iterate"].add_(memory["centre"]))
            elif self._options.iterate == "random":
                self._context.weights.copy_(memory["iterate"])
