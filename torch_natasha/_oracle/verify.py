"""Checks that a replay computes the gradient that the user's own pass did."""

from __future__ import annotations

import math
from enum import Enum, auto

import torch

from .._random import gaussian
from .._vectors import Vector
from .batches import Replayed
from .errors import ReplayError
from .evaluator import Evaluator

_TOLERANCE = 1e-3
_KERNEL_NOISE = 1e-2  # What the order of a GPU's sums may explain, in float32.
_MOST_ACCUMULATED = 4096

_OFF = "If the difference is harmless, pass check_replay=False."
_NOT_REPEATABLE = (
    "Two calls of the {what} at the same weights gave different results, so the optimizer cannot "
    "evaluate one batch twice. It must use the same batch on every call within a step: take the "
    "batch outside it, and draw any noise from the global generator of torch, NumPy or random. "
) + _OFF
_OTHER_LOSS = (
    "The gradient in this loop is not the gradient of the objective's batch_loss on the {count} "
    "batch(es) handed out since the last step (they differ by {gap:.1%}). Call backward() on "
    "batch_loss(batch) itself, once per batch handed out, after zero_grad(); divide by the number "
    "of batches when accumulating; move autocast, changes to the batch and extra terms into "
    "batch_loss; and clip with max_grad_norm. If the loop skips batches, or draws random numbers "
    "before the forward pass, iterate over the loader and call objective.mark(batch) right "
    "before that pass. "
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
