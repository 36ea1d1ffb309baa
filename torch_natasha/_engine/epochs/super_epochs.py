"""Leaving a saddle by a random push, and a stretch of undisturbed updates to let it grow."""

from dataclasses import dataclass

from ..._base.checks import Count, Positive
from ..._replay import Batch
from ..context import Context, Phase
from .plan import EpochOptions
from .snapshots import Epochs
from .stall import Stall, StallOptions, Verdict

_RADIUS = 1e-3  # Over the size of the weights.


@dataclass(kw_only=True)
class PushOptions(StallOptions, EpochOptions):
    """For an algorithm that leaves a saddle by a random push.

    Args:
        radius: The radius of the push. The default is 0.001 of the weights' size.
        escape_steps: The most updates that are spent on one escape.
    """

    radius: Positive | None = None
    escape_steps: Count = 200


@dataclass
class SuperEpoch:
    left: int = 0  # Its updates still to come; 0 outside one.
    radius: float = 0.0
    failures: int = 0
    next: int = 0  # No push comes before this many updates.

    def reset(self) -> None:
        self.left = 0


class SuperEpochs:
    """During one, the vector "saddle" is the point that was left."""

    def __init__(self, context: Context, options: PushOptions, epochs: Epochs) -> None:
        self._context, self._options, self._epochs = context, options, epochs
        self._stall = Stall(context.memory, options)
        self.now = context.memory.keep("super_epoch", SuperEpoch())
        context.memory.declare("saddle")

    def is_due(self) -> bool:
        free = not self.now.left and self._context.run.updates >= self.now.next
        return self._stall.judge(self._epochs.reading()) is Verdict.FLAT and free

    def push(self, batch: Batch) -> None:
        """Begin one, from a uniform point of a ball around the weights."""
        context, space = self._context, self._context.oracle.space
        radius = self._options.radius or _RADIUS * space.extent()
        push = context.oracle.random.ball(space, radius)
        push.mask_(context.oracle.support(batch, push, batch.gradient()))
        self.now.left, self.now.radius = self._options.escape_steps, radius
        context.memory["saddle"] = context.weights.clone()
        context.jump(context.groups.movable(push))
        context.run.escapes += 1

    def epoch_length(self) -> int:
        """Outside one, an epoch stops after a uniformly random number of its updates."""
        length = self._epochs.plan.length()
        return length if self.now.left else 1 + self._context.oracle.random.index(length)

    def count_update(self, escaped: bool) -> bool:
        """True if that ends the super epoch, and with it the epoch."""
        now, run = self.now, self._context.run
        now.left = 0 if escaped else now.left - 1
        if now.left:
            return False
        self._context.memory.drop("saddle")
        run.phase = Phase.START
        now.failures = 0 if escaped else now.failures + 1
        if self._options.grad_tol is None and not escaped:
            # This is most likely a minimum, and every push undoes some convergence.
            now.next = run.updates + self._options.escape_steps * 4**now.failures
        return True
