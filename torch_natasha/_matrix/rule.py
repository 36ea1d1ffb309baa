"""The update: AdamW's step, with its spectrum flattened. The steps are those of docs/rule.md.

Tensors are stacks of matrices, or have one value for each matrix. Large ones are overwritten or let
go as early as can be, since the memory that a step borrows decides how many weights share a kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .chunks import Chunks
from .geometry import COLUMNS, ROWS, Geometry

_NESTEROV, _LONGEST_LOOK_AHEAD = 0.1, 0.3
_LARGEST_GAIN = 2.0  # The step's length over AdamW's.
_LARGEST_RMS = 0.5  # It limits the gain while AdamW's own step is long, as in the first steps.
_STEADY_GAIN = 1.5  # The least progress along AdamW's step, while the gradient keeps its direction.
_GUARD = 20.0
_TINY = 1e-30


class Adam(NamedTuple):
    """Step 1: AdamW's step A, and the newest gradient N over the same divisor."""

    step: Tensor
    gradient: Tensor


class _Sums(NamedTuple):
    """Over a matrix: of A², N² and AN."""

    step: Tensor
    gradient: Tensor
    inner: Tensor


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

    def over_matrices(terms: Chunks[Tensor]) -> Tensor:
        return geometry.total(terms.sum(lambda term: term), ROWS, COLUMNS)

    products = partial(_products, scratch_dtype=scratch_dtype)
    sums = _Sums(*over_matrices(adam.map(lambda each: products(*each, each.gradient))).add_(_TINY))
    step = adam.map(lambda each: each.step)

    of_step, of_gradient = _look_ahead(sums)  # Step 2.
    ahead = adam.spend(lambda each: each.gradient.mul_(of_gradient).addcmul_(each.step, of_step))

    flat = flatten(ahead)  # Step 3.
    flat_square, inner = over_matrices(flat.combine(step, products)).unbind()

    longest = (_LARGEST_GAIN**2 * sums.step).clamp_max(_LARGEST_RMS**2 * geometry.entries)
    scale = (longest / (flat_square + _TINY)).sqrt()  # Step 4.

    least = _STEADY_GAIN * _confirmed(sums, newest_share)  # Step 5.
    lacking = least.addcdiv(scale * inner, sums.step, value=-1).relu_()

    def guarded(flat: Tensor, step: Tensor) -> Tensor:
        flat.mul_(scale).addcmul_(step, lacking)
        limit = step.abs_().mul_(_GUARD)  # Step 6.
        return flat.clamp_max_(limit).clamp_min_(limit.neg_())

    return flat.combine(step, guarded)


def _products(x: Tensor, y: Tensor, *others: Tensor, scratch_dtype: torch.dtype) -> Tensor:
    """The sums of x², of the squares of the `others`, and of xy.

    Rows go first, for accuracy, and so that compiled code gets them all in one pass.
    """
    norms = [torch.linalg.vector_norm(each, dim=COLUMNS, keepdim=True) for each in (x, *others)]
    products = torch.mul(x, y, out=torch.empty_like(x, dtype=scratch_dtype))
    rows = torch.stack([*norms, products.sum(COLUMNS, keepdim=True, dtype=x.dtype)])
    rows[:-1].square_()
    return rows.sum(1 + ROWS, keepdim=True)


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


def _confirmed(sums: _Sums, share: Tensor) -> Tensor:
    """Step 5: how far N bears out the momentum from before it, which is A - share * N."""
    along = sums.inner.addcmul(share, sums.gradient, value=-1)
    earlier = sums.step.addcmul(share, sums.inner + along, value=-1)
    return (along.addcmul(share, along, value=-1) / earlier.add(sums.step, alpha=1e-4)).clamp(0, 1)
