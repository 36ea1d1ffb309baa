"""A look at all the gradients, before any weight moves."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import torch
from torch import Tensor

from .batching import Batch, home
from .numerics import squarable
from .sharding import all_reduce_, placed_like
from .state import real

Gradients = Mapping[Tensor, Tensor]


def largest_entries(batches: Sequence[Batch], gradients: Gradients) -> list[Tensor]:
    """For each batch, that of each weight's gradient. It is infinite if an entry is NaN."""

    def measure(batch: Batch) -> Tensor:
        parts = [real(placed_like(member.p, gradients[member.p])) for member in batch.members]
        if not parts[0].numel():  # A shard may be empty.
            return torch.zeros(len(parts), device=batch.device, dtype=batch.dtype)
        if batch.device.type == "cpu":  # There the norm takes twenty times as long.
            ends = torch.stack([end for part in parts for end in part.aminmax()])
            largest = ends.abs_().view(-1, 2).amax(1)
        else:
            largest = torch.stack(torch._foreach_norm(parts, math.inf))  # noqa: SLF001
        return largest.to(batch.dtype).nan_to_num_(math.inf, math.inf)

    return _reduced(batches, measure, "MAX")


def total_norm(batches: Sequence[Batch], tensors: Gradients, largest: Sequence[Tensor]) -> Tensor:
    """It overflows only if the norm itself does, and not if its square does."""
    scale = squarable(joined(largest).max(), lift=True)

    def measure(batch: Batch) -> Tensor:
        scaled = batch.gradients(tensors, scale.to(batch.device, batch.dtype))
        return torch.linalg.vector_norm(scaled, dim=2).square_().sum().view(1)

    return joined(_reduced(batches, measure, "SUM")).sum().sqrt_() / scale


def joined(values: Sequence[Tensor]) -> Tensor:
    return torch.cat([value.to(values[0].device) for value in values])


def _reduced(batches: Sequence[Batch], measure: Callable[[Batch], Tensor], op: str) -> list[Tensor]:
    """Batches that are sharded alike share one collective."""
    values = list(map(measure, batches))
    alike: dict[Hashable, list[int]] = {}
    for index, batch in enumerate(batches):
        if hasattr(batch.first, "placements"):
            alike.setdefault(home(batch.first), []).append(index)
    for indices in alike.values():
        whole = all_reduce_(
            torch.cat([values[i] for i in indices]), batches[indices[0]].first, op=op
        )
        for i, part in zip(indices, whole.split([len(values[i]) for i in indices]), strict=True):
            values[i] = part
    return values
