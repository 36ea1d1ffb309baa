"""The scalars of each weight's step. They are computed for a whole cohort at once."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .bucket import Number, Numbers


class Coefficients(NamedTuple):
    """Each is one number for all, or has the shape (weights, 1, 1).

    Attributes:
        live: 1, or 0 for a weight that must stay as it is.
        scale: Multiplies the gradient.
        correction1: Adam's bias correction of the momentum, and `correction2` that of the divisor.
        newest_share: The weight of the newest gradient in the corrected momentum.
        step_size: Multiplies the update, with its sign.
    """

    live: Number
    steps: Tensor
    scale: Number
    kept_momentum: Number
    kept_squares: Number
    correction1: Tensor
    correction2: Tensor
    newest_share: Tensor
    eps: Number
    kept_weights: Number
    step_size: Number

    def split(self, counts: list[int]) -> list[Coefficients]:
        parts = [each.split(counts) if _varies(each) else [each] * len(counts) for each in self]  # type: ignore[union-attr]
        return [Coefficients(*own) for own in zip(*parts, strict=True)]

    def for_each_matrix(self, count: int) -> Coefficients:
        """For weights that are stacks of `count` matrices."""
        if count == 1:
            return self
        return Coefficients(*[x.repeat_interleave(count, 0) if _varies(x) else x for x in self])  # type: ignore[union-attr, arg-type]


def _varies(value: Number) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def _column(value: Number) -> Number:
    return value.view(-1, 1, 1) if _varies(value) else value  # type: ignore[union-attr]


def coefficients(numbers: Numbers, steps: Tensor, scale: Number, live: Number) -> Coefficients:
    """`steps` count this one."""
    steps, live = steps.view(-1, 1, 1).clamp_min(1), _column(live)
    correction1 = (1 - numbers.beta1**steps).reciprocal_()
    # The second moment underflows first. The floor keeps such an entry's step short.
    floor = 1000 * torch.finfo(steps.dtype).tiny ** 0.5
    step_size = live * -numbers.lr
    return Coefficients(
        live=live,
        steps=steps,
        scale=_column(scale),
        kept_momentum=1 - live * (1 - numbers.beta1),
        kept_squares=1 - live * (1 - numbers.beta2),
        correction1=correction1,
        correction2=(1 - numbers.beta2**steps).rsqrt_(),
        newest_share=(1 - numbers.beta1) * correction1,
        eps=numbers.eps + floor,
        kept_weights=1 + step_size * numbers.weight_decay,
        step_size=step_size,
    )
