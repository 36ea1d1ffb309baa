"""The update: AdamW's step, with its spectrum flattened. The steps are those of docs/rule.md.

Tensors are stacks of matrices, or have one value for each matrix or for each of its lines. A line
is a row of a tall matrix, or a column of a wide one. Large tensors are overwritten or let go as
early as can be, since the memory that a step borrows decides how many weights share a kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .chunks import Chunks
from .geometry import COLUMNS, ROWS, Geometry

_NESTEROV, _LONGEST_LOOK_AHEAD = 0.1, 0.3
_LARGEST_GAIN = 2.0  # The step's length over AdamW's, for a gradient in every line.
_LARGEST_RMS = 0.5  # It limits the gain while AdamW's own step is long, as in the first steps.
_STEADY_GAIN = 1.5  # The least progress along AdamW's step, while the gradient keeps its direction.
_GUARD = 20.0
_TINY = 1e-30


class Adam(NamedTuple):
    """Step 1: AdamW's step A, and the newest gradient N over the same divisor."""

    step: Tensor
    gradient: Tensor


class _Sums(NamedTuple):
    """Over a matrix: of A², N² and AN, and the count of lines in which N is not zero."""

    step: Tensor
    gradient: Tensor
    inner: Tensor
    active_lines: Tensor


def update(
    adam: Chunks[Adam],
    newest_share: Tensor,
    geometry: Geometry,
    flatten: Callable[[Chunks[Tensor]], Chunks[Tensor]],
    scratch_dtype: torch.dtype,
) -> Chunks[Tensor]:
    """What to subtract from the weights, times the learning rate. It uses `adam` up.

    `newest_share` is the weight of the newest gradient in the momentum.
    """

    def along_lines(x: Tensor, y: Tensor, *others: Tensor) -> Tensor:
        """For each line, the sums of x², of the squares of the `others`, and of xy."""
        squares = [geometry.line_squares(each) for each in (x, *others)]
        products = torch.mul(x, y, out=torch.empty_like(x, dtype=scratch_dtype))
        inner = products.sum(geometry.short, keepdim=True, dtype=x.dtype)
        return geometry.total(torch.stack([*squares, inner]), geometry.short)

    lines = adam.map(lambda each: along_lines(*each, each.gradient))
    sums = _Sums(*geometry.total(lines.sum(_summed_over_lines), geometry.long).add_(_TINY))
    of_step, of_gradient = _look_ahead(sums)
    gain, least = _gain(sums, geometry), _STEADY_GAIN * _confirmed(sums, newest_share)

    def finish(flat: Tensor, given: tuple[Tensor, Tensor]) -> Tensor:
        step, step_square = given
        flat_square, inner = along_lines(flat, step).unbind()
        if geometry.lengths[ROWS] == geometry.lengths[COLUMNS]:  # No side may be preferred.
            whole = torch.stack([flat_square, inner]).sum(2, keepdim=True)
            step_square, (flat_square, inner) = sums.step, geometry.total(whole, ROWS).unbind()
        scale = gain * (step_square / (flat_square + _TINY)).sqrt()  # Step 4.
        lacking = least.addcdiv(scale * inner, step_square + _TINY, value=-1).relu_()  # Step 5.
        flat.mul_(scale).addcmul_(step, lacking)
        limit = step.abs_().mul_(_GUARD)  # Step 6.
        return flat.clamp_max_(limit).clamp_min_(limit.neg_())

    given = adam.combine(lines, lambda each, own: (each.step, own[0]))
    ahead = adam.spend(lambda each: each.gradient.mul_(of_gradient).addcmul_(each.step, of_step))
    return flatten(ahead).combine(given, finish)  # Step 3.


def _look_ahead(sums: _Sums) -> tuple[Tensor, Tensor]:
    """Step 2: the weights of A and N in Nesterov's momentum, scaled to a norm of 1."""
    share = (_LONGEST_LOOK_AHEAD * (sums.step / sums.gradient).sqrt()).clamp_max(_NESTEROV)
    with_step, with_gradient = (
        sums.step.lerp(sums.inner, share),
        sums.inner.lerp(sums.gradient, share),
    )
    scale = with_step.lerp(with_gradient, share).rsqrt()
    of_gradient = share * scale
    return scale - of_gradient, of_gradient


def _gain(sums: _Sums, geometry: Geometry) -> Tensor:
    """Step 4: the length of the flattened step over AdamW's. A sparse table's is near 1."""
    per_line = (_LARGEST_GAIN - 1) / geometry.lengths[geometry.long]
    earned = 1 + per_line * sums.active_lines
    return earned.minimum(_LARGEST_RMS * geometry.entries**0.5 * sums.step.rsqrt())


def _confirmed(sums: _Sums, share: Tensor) -> Tensor:
    """Step 5: how far N bears out the momentum from before it, which is A - share * N."""
    along = sums.inner.addcmul(share, sums.gradient, value=-1)
    earlier = sums.step.addcmul(share, sums.inner + along, value=-1)
    return (along.addcmul(share, along, value=-1) / earlier.add(sums.step, alpha=1e-4)).clamp(0, 1)


def _summed_over_lines(lines: Tensor) -> Tensor:
    return torch.cat([lines, lines[1:2].sign()]).sum((2, 3), keepdim=True)
