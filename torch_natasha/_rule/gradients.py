"""A look at all the gradients, before any weight moves."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from .batching import Batch
from .numerics import squarable
from .plan import Request
from .sharding import all_reduce_


class Survey(NamedTuple):
    """What a step must know of the whole gradient.

    Attributes:
        live: 1, or 0 if the step is to be skipped.
        factor: What multiplies every gradient.
        largest: For each batch, the largest entry of each weight's gradient.
    """

    live: Tensor
    factor: Tensor
    largest: list[Tensor]
    norm: Tensor | None


def survey(batches: list[Batch], request: Request, may_read: bool) -> Survey:
    largest = _reduced(batches, [_largest_entries(batch) for batch in batches], "MAX")
    overall = _joined(largest).max()
    is_live = overall < math.inf
    if request.skip is not None:
        is_live = is_live & ~request.skip.to(is_live).any()
    live, norm = is_live.to(overall.dtype), None
    factor = live if request.loss_scale is None else live / request.loss_scale.to(live)
    if request.max_norm is not None:
        norm = _total_norm(batches, squarable(overall, lift=True), may_read)
        factor = (request.max_norm / norm).nan_to_num_(1.0).clamp_max_(1.0) * factor
    return Survey(live, factor, largest, norm)


def _largest_entries(batch: Batch) -> Tensor:
    """One is infinite if the gradient has a NaN."""
    parts = batch.gradients
    if not parts[0].numel():  # A shard may be empty.
        return parts[0].new_zeros(len(parts), dtype=batch.form.dtype)
    if parts[0].is_cpu:  # There the norm takes twenty times as long.
        ends = torch.stack([end for part in parts for end in part.aminmax()])
        largest = ends.abs_().view(-1, 2).amax(1)
    else:
        largest = torch.stack(torch._foreach_norm(parts, math.inf))  # noqa: SLF001
    return largest.to(batch.form.dtype).nan_to_num_(math.inf, math.inf)


def _total_norm(batches: list[Batch], scale: Tensor, may_read: bool) -> Tensor:
    """It overflows only if the norm itself does, and not if its square does."""
    in_range, squares = may_read and scale.tolist() == 1, []
    for batch in batches:
        parts = batch.gradients
        if not in_range:
            parts = [batch.scaled(parts, scale.to(parts[0].device, batch.form.dtype).view(1))]
        norms = torch._foreach_norm(parts, dtype=batch.form.dtype)  # noqa: SLF001
        squares.append(torch.stack(norms).square_().sum(0, keepdim=True))
    return _joined(_reduced(batches, squares, "SUM")).sum().sqrt_() / scale


def _joined(values: list[Tensor]) -> Tensor:
    return torch.cat([value.to(values[0].device) for value in values])


def _reduced(batches: list[Batch], values: list[Tensor], op: str) -> list[Tensor]:
    """Over the shards. Batches that are split among the same processes share one collective."""
    alike: dict[Hashable, list[int]] = {}
    for index, batch in enumerate(batches):
        if batch.sums.splits:
            alike.setdefault((batch.sums.key, batch.form.dtype), []).append(index)
    for indices in alike.values():
        whole = torch.cat([values[i] for i in indices])
        parts = all_reduce_(whole, batches[indices[0]].sums.splits, op)
        for i, part in zip(indices, parts.split([len(values[i]) for i in indices]), strict=True):
            values[i] = part
    return values
