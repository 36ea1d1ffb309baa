"""Whether a run has stalled, from its gradient's signal and noise and its loss's progress."""

import math
from dataclasses import dataclass
from enum import Enum
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor

from ..._base.checks import Positive
from ..._base.memory import Memory
from ..._base.vectors import local, wide
from ..context import Context

_SLOW, _NEGLIGIBLE = 1e-2, 1e-6
_REACH = 0.1  # Of the size of the weights.


@dataclass(kw_only=True)
class StallOptions:
    """For an algorithm that acts when the run has stalled.

    Args:
        grad_tol: A gradient of at most this norm counts as stalled (epsilon). By default the
            progress of the loss decides.
    """

    grad_tol: Positive | None = None


class Reading(NamedTuple):
    square: float  # The squared norm of a mean gradient,
    noise: float  # and its expected squared error.
    loss: float  # NaN if it is not known.
    size: float  # The norm of the weights.


class Verdict(Enum):
    MOVING = "moving"
    NOISY = "noisy"  # Stalled, as far as the noise lets one tell.
    FLAT = "flat"  # Stalled even if none of the gradient is noise.


@dataclass
class _Losses:
    first_loss: float | None = None
    last_loss: float | None = None


class Stall:
    """A run has stalled when neither its progress nor its promise is a fall worth having.

    The progress is the fall in the loss since the last reading. The promise is the fall that the
    gradient's signal predicts for a move of a tenth of the weights' size. All three are losses, so
    no scale of the loss or the weights matters, and nor does the learning rate.
    """

    def __init__(self, memory: Memory, options: StallOptions, least_fall: float = 0.0) -> None:
        """The fall so far counts as at least `least_fall` times the loss."""
        self._options, self._least_fall = options, least_fall
        self._losses = memory.keep("stall", _Losses())

    def worth(self) -> float:
        """1% of the fall so far or of the loss itself, whichever is less; at least rounding."""
        first, last = self._losses.first_loss, self._losses.last_loss
        if first is None or last is None:
            return 0.0
        less, more = sorted((max(first - last, self._least_fall * abs(last)), abs(last)))
        return _SLOW * less + _NEGLIGIBLE * more

    def judge(self, reading: Reading) -> Verdict:
        losses, (square, noise, loss, size) = self._losses, reading
        progress = math.inf if square else 0.0  # Until two losses are known.
        if math.isfinite(loss):
            if losses.last_loss is None:
                losses.first_loss = loss
            else:
                progress = losses.last_loss - loss
            losses.last_loss = loss
        if (tolerance := self._options.grad_tol) is not None:
            return Verdict.FLAT if math.sqrt(square) <= tolerance else Verdict.MOVING
        for verdict, signal in ((Verdict.FLAT, square), (Verdict.NOISY, square - 2 * noise)):
            if max(progress, math.sqrt(max(0.0, signal)) * _REACH * size) <= self.worth():
                return verdict
        return Verdict.MOVING


_SHORTEST, _LONGEST = 8, 200


@dataclass
class _Window:
    left: int = 1
    total: Tensor | float = 0.0
    count: int = 0


class Windows:
    """Each is half as long as the run before it, so that a slow fall shows through the noise."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._now = context.memory.keep("window", _Window())

    def add(self, loss: Any) -> bool:
        """Count an update, with whatever its closure returned. True if that ends the window."""
        now = self._now
        if isinstance(loss, Tensor) and loss.numel() == 1:
            loss = local(loss.detach()).to(wide(loss.dtype)).sum()
        elif not isinstance(loss, Real):
            loss = None
        if loss is not None:
            now.total = now.total + (loss if isinstance(loss, Tensor) else float(loss))
            now.count += 1
        now.left -= 1
        return now.left <= 0

    def finish(self) -> float:
        """Begin the next. Returns the mean loss, which is NaN if no closure has returned one."""
        now = self._now
        mean = float(now.total) / now.count if now.count else math.nan
        now.total, now.count = 0.0, 0
        now.left = min(max(self._context.run.updates // 2, _SHORTEST), _LONGEST)
        return mean
