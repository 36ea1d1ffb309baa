"""When a replay is checked against the user's own pass, and what follows from the check."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import torch

from .._base.memory import Memory
from .._base.random import gaussian
from .._base.vectors import Vector
from .batches import Replayed
from .errors import ReplayError
from .evaluator import Evaluator
from .oracle import Oracle

_TOLERANCE = 1e-3
_KERNEL_NOISE = 1e-2  # What the order of a GPU's sums may explain, in float32.
_MOST_ACCUMULATED = 4096

_OFF = "If the difference is harmless, pass check_replay=False."
_NOT_REPEATABLE = (
    "Two calls of the {what} at the same weights gave different results, so the optimizer cannot "
    "evaluate one batch twice. It must use the same batch on every call within a step: take the "
    "batch outside it, do not change it in place, keep a hidden state in a buffer and not in an "
    "attribute, and draw any noise from the global generator of torch, NumPy or random. "
) + _OFF
_OTHER_LOSS = (
    "The gradient in this loop is not the gradient of the objective's batch_loss on the {count} "
    "batch(es) handed out since the last step (they differ by {gap:.1%}). Call backward() on "
    "batch_loss(batch) itself, once per batch handed out, after zero_grad(); divide by the number "
    "of batches when accumulating; move autocast, changes to the batch and extra terms into "
    "batch_loss; and clip with max_grad_norm. If the loop skips batches, or draws random numbers "
    "before the forward pass, iterate over the loader and call objective.mark(batch) right "
    "before that pass. Keep a hidden state in a buffer, and not in an attribute. "
) + _OFF


class Verdict(Enum):
    SAME = auto()
    SHORT = auto()  # The same, but divided by more batches than it had.
    UNSURE = auto()


def _not_repeatable(batch: Replayed) -> ReplayError:
    what = "closure" if batch.replay.closure else "objective's batch_loss"
    return ReplayError(_NOT_REPEATABLE.format(what=what))


def _gap(first: Vector, second: Vector) -> float:
    scale = max(float(first.norm()), float(second.norm()))
    return float(first.minus(second).norm()) / scale if scale else 0.0


def _share(given: Vector, mean: Vector, count: int) -> float:
    """`count` over the whole number that the loop seems to have divided by."""
    ratio = float(given.dot(mean) / mean.dot(mean))
    return count / round(count / ratio) if count / _MOST_ACCUMULATED < ratio < 1 else 1.0


def _rounding(evaluator: Evaluator, batch: Replayed, gradient: Vector) -> float:
    """How far rounding may move the gradient, which near a stationary point is all there is.

    It is measured by a move of the weights and scaled down, so that a closure's own randomness
    cannot excuse itself.
    """
    space = evaluator.space
    point, step = space.weights().widened(), min(1024 * space.eps, 1 / 16)
    for part, noise in zip(point, gaussian(space, 0), strict=True):
        part.addcmul_(part.abs() * step + min(step, 1e-4), noise)
    return float(batch.gradient(point).minus(gradient).norm()) / 16


def verify(evaluator: Evaluator, batch: Replayed, again: Vector, first_differs: bool) -> Verdict:
    """Raise unless `again` reproduces the batch's gradient.

    `first_differs` excuses the user's own pass, which may have set something up.
    """
    space, replay, given = evaluator.space, batch.replay, batch.gradient()
    tolerance = max(_TOLERANCE, *(4 * torch.finfo(p.dtype).eps for p in space.params))
    size = float(given.norm()) + float(again.norm())
    if not math.isfinite(size) or size == 0:
        return Verdict.UNSURE
    if _gap(given, again) <= tolerance:
        return Verdict.SAME
    # `again` may have run eagerly, and compiled code draws other random numbers.
    first, second = (evaluator.gradient(replay, None)[0] for _ in range(2))
    share = 1.0 if replay.closure else _share(given, first, len(replay.terms))
    noise, gap = _gap(first, second), _gap(given, first.clone().scale_(share))
    # A rounding error switches a part eps of the ReLUs, and so sqrt(eps) of the gradient.
    most = max(_KERNEL_NOISE, 2 * math.sqrt(space.eps))
    if noise <= most and gap <= max(tolerance, 4 * noise) and (share < 1 or noise <= _KERNEL_NOISE):
        return Verdict.SAME if share == 1 else Verdict.SHORT
    if noise <= most and (first_differs or (gap <= most and (noise or replay.closure))):
        return Verdict.UNSURE
    distance = max(float(first.minus(other).norm()) for other in (second, given))
    if distance <= _rounding(evaluator, batch, first):
        return Verdict.UNSURE
    if noise > most or replay.closure:
        raise _not_repeatable(batch)
    raise ReplayError(_OTHER_LOSS.format(count=len(replay.terms), gap=_gap(given, first)))


def verify_loss(evaluator: Evaluator, batch: Replayed, first_differs: bool) -> Verdict:
    """The same check for a method that uses only losses, whose differences noise would drown."""
    space = evaluator.space
    first, second = float(batch.loss()), float(batch.loss(space.weights().clone()))
    tolerance = 64 * min(space.eps, 1e-6) + 4 * space.eps
    if not abs(first - second) > tolerance * abs(first):
        return Verdict.SAME if math.isfinite(first) else Verdict.UNSURE
    if first_differs:
        third = float(batch.loss(space.weights().clone()))
        if abs(second - third) <= tolerance * abs(second):
            return Verdict.UNSURE
    raise _not_repeatable(batch)


_LATE = 100  # From this step on, a loop that has passed is checked again at doubling intervals.


@dataclass
class _Checks:
    """A kind of step is its number of accumulated batches, or 0 for a closure."""

    verified: list[int] = field(default_factory=list)
    tried: list[int] = field(default_factory=list)
    short: list[int] = field(default_factory=list)  # Divided by more batches than they have.
    retry_at: int = 0


class Admission:
    def __init__(self, memory: Memory, oracle: Oracle) -> None:
        self._oracle = oracle
        self._record = memory.keep("intake", _Checks())
        self._discovered: Any = None
        self._shorts = 0
        self._next_step = 0
        self.lazy = False  # The first pass initialises weights, with random numbers.

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_discovered": None}

    def discover(self) -> None:
        if self._discovered is not self._oracle.evaluator:
            self._oracle.discover(self._oracle.evaluator.differentiable)
            self._discovered = self._oracle.evaluator

    def admit(self, batch: Replayed, step: int, checks: bool, reads: bool, optional: bool) -> bool:
        """Raise unless the replay is faithful. False if the user's gradient has another scale."""
        record, evaluator = self._record, self._oracle.evaluator
        kind = 0 if batch.replay.closure else len(batch.replay.terms)
        retry = step >= record.retry_at and (reads or step < 4)
        due = kind not in record.verified and (kind not in record.tried or retry)
        # A loop may change later, as when a penalty is phased in, or while nobody was looking.
        due |= evaluator.differentiable and retry and step >= _LATE and not optional
        due |= optional and step != self._next_step
        due &= checks
        if due or self._discovered is not evaluator:
            before = self._oracle.counts.gradients
            try:
                self._check(batch, kind, step, due, optional)
            except BaseException:
                self._oracle.counts.gradients = before
                raise
            if not due and self._record.tried:  # As after a load, which must not add to the tally.
                self._oracle.counts.gradients = before
        self._next_step = step + 1
        if not checks and kind not in record.tried:
            record.tried = sorted({*record.tried, kind})
            record.short = [*record.short, kind] if 0 < kind < record.tried[-1] else record.short
        self._shorts = self._shorts + 1 if kind in record.short else 0
        if self._shorts == 3 and kind != self._oracle.length:
            warnings.warn(
                "This loop divides its loss by more than the number of its batches. The optimizer "
                "computes their mean again, at a cost. Divide by that number, and scale lr.",
                stacklevel=2,
            )
        return kind not in record.short

    def _check(self, batch: Replayed, kind: int, step: int, due: bool, optional: bool) -> None:
        record, verdict = self._record, self._compare(batch, due, optional)
        if due:
            record.tried = sorted({*record.tried, kind})
            record.retry_at = 2 * step + (kind not in record.verified)
            if verdict is not Verdict.UNSURE and kind not in record.verified:
                record.verified = [*record.verified, kind]
            if verdict is Verdict.SHORT:
                record.short = sorted({*record.short, kind})

    def _compare(self, batch: Replayed, judge: bool, optional: bool) -> Verdict:
        evaluator, replay = self._oracle.evaluator, batch.replay
        first, again = self._discovered is not evaluator, None
        with evaluator.discovering() if first else nullcontext():
            if evaluator.differentiable:
                again = evaluator.gradient(replay, None)[0]
            elif first:
                evaluator.loss(replay, None)
        self._oracle.agree()
        # The state of the modules from before the first pass was not saved, and a closure may set
        # itself up on its first call. The next step will tell.
        excused = first and (evaluator.drifting or self.lazy or (replay.closure and not optional))
        if not judge:
            verdict = Verdict.UNSURE
        elif again is None:
            verdict = verify_loss(evaluator, batch, excused)
        else:
            verdict = verify(evaluator, batch, again, excused)
        self._discovered, self.lazy = evaluator, False
        return verdict
