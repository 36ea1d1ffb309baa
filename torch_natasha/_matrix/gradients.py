"""A look at all the gradients, before any weight moves."""

# The private names here are torch's foreach operations.
# ruff: noqa: SLF001
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.shards import all_reduce_
from .bucket import Cohort, Number


class Request(NamedTuple):
    """What an optimizer asks of a step.

    Attributes:
        skip: Leave everything as it is if this is not 0.
        loss_scale: The gradients are this many times too large.
        max_norm: Clip the whole gradient to this norm. With infinity it is only measured.
        may_read: The weights are on the host, where a value may decide what is run.
    """

    skip: Tensor | None = None
    loss_scale: Tensor | None = None
    max_norm: float | None = None
    may_read: bool = False


class Survey(NamedTuple):
    """What a step must know of the whole gradient.

    Attributes:
        live: 1, or 0 if the step is to be skipped.
        scales: For each cohort, what multiplies each weight's gradient.
        largest: The largest entry of each weight's gradient, which is infinite after a NaN.
    """

    live: Number
    scales: list[Number]
    largest: Tensor
    norm: Tensor | None


def survey(cohorts: list[Cohort], request: Request) -> Survey:
    each = _reduced(cohorts, [_largest_entries(cohort) for cohort in cohorts], "MAX")
    largest = _joined(each)
    overall = largest.max()
    is_live = overall < math.inf
    if request.skip is not None:
        is_live = is_live & ~request.skip.to(is_live).any()
    live, norm = is_live.to(overall.dtype), None
    factor = live if request.loss_scale is None else live / request.loss_scale.to(live)
    if request.max_norm is not None:
        norm = _total_norm(cohorts, _squarable(overall, lift=True), request.may_read)
        factor = (request.max_norm / norm).nan_to_num_(1.0).clamp_max_(1.0) * factor
    shared: Number = _read(factor) if request.may_read else factor
    scales = [_scale(cohort, own, shared) for cohort, own in zip(cohorts, each, strict=True)]
    return Survey(_read(live) if request.may_read else live, scales, largest, norm)


def _read(scalar: Tensor) -> float:
    return scalar.view(1).tolist()[0]


def _largest_entries(cohort: Cohort) -> Tensor:
    parts = [part if part.numel() else part.new_zeros(1) for part in cohort.gradients]  # A shard.
    if parts[0].is_cpu:  # There the norm takes twenty times as long.
        ends = torch.stack([end for part in parts for end in part.aminmax()])
        largest = ends.abs_().view(-1, 2).amax(1)
    else:
        largest = stacked_scalars(torch._foreach_norm(parts, math.inf))
    return largest.to(cohort.steps[0].dtype).nan_to_num_(math.inf, math.inf)


def stacked_scalars(scalars: Sequence[Tensor]) -> Tensor:
    """For norms. Compiled, a plain stack would take a kernel for each."""
    compiling = torch.compiler.is_compiling()
    return torch.stack(torch._foreach_abs(list(scalars)) if compiling else list(scalars))


def _scale(cohort: Cohort, largest: Tensor, factor: Number) -> Number:
    """The `factor`, with the sign of `maximize`, and with what keeps the squares in range."""
    sign = -1 if cohort.maximize else 1
    if isinstance(factor, Tensor):
        factor = factor.to(largest)
    else:
        floor, ceiling = _squarable_range(largest.dtype, cohort.scale_free)
        if all(not entry or floor <= factor * entry <= ceiling for entry in largest.tolist()):
            return sign * factor
    return _squarable((largest * factor).nan_to_num_(0.0), cohort.scale_free) * (sign * factor)


def _squarable_range(dtype: torch.dtype, lift: bool) -> tuple[float, float]:
    limits = torch.finfo(dtype)
    return limits.tiny**0.3 * lift, limits.max**0.4


def _squarable(largest: Tensor, lift: bool) -> Tensor:
    """A factor after which a gradient with this largest entry can be squared and summed.

    It is 1 unless that entry is beyond about 1e15 in float32; or with `lift`, under 4e-12.
    """
    allowed = largest.clamp(*_squarable_range(largest.dtype, lift))
    return torch.where(largest > 0, allowed / largest, 1.0)


def _total_norm(cohorts: list[Cohort], scale: Tensor, may_read: bool) -> Tensor:
    """It overflows only if the norm itself does, and not if its square does."""
    in_range, squares = may_read and _read(scale) == 1, []
    for cohort in cohorts:
        if in_range:
            norms = list(torch._foreach_norm(cohort.gradients, dtype=cohort.steps[0].dtype))
        else:
            norms = [
                bucket.read(bucket.gradients, window).mul_(scale.to(cohort.steps[0])).norm()
                for bucket in cohort.buckets
                for windows in bucket.form.windows
                for window in windows
            ]
        squares.append(torch.stack(norms).square_().sum(0, keepdim=True))
    return _joined(_reduced(cohorts, squares, "SUM")).sum().sqrt_() / scale


def _joined(values: list[Tensor]) -> Tensor:
    return torch.cat([value.to(values[0].device) for value in values])


def _reduced(cohorts: list[Cohort], values: list[Tensor], op: str) -> list[Tensor]:
    """Over the shards. Cohorts that are split among the same processes share one collective."""
    alike: dict[Hashable, list[int]] = {}
    geometries = [cohort.buckets[0].geometry for cohort in cohorts]
    for index, geometry in enumerate(geometries):
        if geometry.splits:
            alike.setdefault((geometry.groups, values[index].dtype), []).append(index)
    for indices in alike.values():
        whole = torch.cat([values[i] for i in indices])
        parts = all_reduce_(whole, geometries[indices[0]].splits, op)
        for i, part in zip(indices, parts.split([len(values[i]) for i in indices]), strict=True):
            values[i] = part
    return values
