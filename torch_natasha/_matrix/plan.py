"""The host's part of a step: which weights share a bucket, and the tensors that each one needs.

A plan lasts for one step, so that nothing but `opt.state` holds the state.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._groups import Group, parameters
from .._shards import placed_like
from .._vectors import local, wide
from .bucket import Bucket, Form, Numbers, Window
from .geometry import COLUMNS, ROWS, STACK, Geometry, geometry_of
from .gradients import Request
from .polar import iteration_dtype
from .shapes import Reading, reading
from .state import Slot, check_fit, conform, layouts, rank_of, real
from .width import width_of

Gradients = Mapping[Tensor, Tensor]

# A step borrows about ten tensors of a chunk's size.
_CHUNKS_IN_A_MODEL = 10
_LEAST_ENTRIES, _MOST_ENTRIES = 2**20, 2**25  # On a CPU, more than the least leaves the cache.
_UNSTREAMED = 4  # A matrix of up to this many Gram matrices is never streamed.


class Order(NamedTuple):
    """What an optimizer asks of a plan. The defaults are NatashaW's.

    Attributes:
        traced: The user's `torch.compile` is at work.
        by_width: Scale each weight's step by its width, as NatashaK does.
        corrected: Variance-reduced gradients for the momentum. Weight decay is a term of them.
        damping: Added to eps.
    """

    request: Request = Request()
    traced: bool = False
    by_width: bool = False
    corrected: Gradients | None = None
    damping: float = 0.0


@dataclass
class Plan:
    """`params` are those of all the buckets, in their order."""

    buckets: list[Bucket]
    params: list[Tensor]
    request: Request
    fused: bool


def plan(
    groups: list[Group], state: MutableMapping[Tensor, Slot], gradients: Gradients, order: Order
) -> Plan:
    """For the weights that have a gradient. It makes their state fit.

    Compiled code steps all that could have one, so that it need not be compiled for each subset.
    """
    fused = any(group["fused"] for group in groups)
    compiled = fused or order.traced
    chosen = [
        [p for p in group["params"] if p in gradients or (compiled and _may_train(p))]
        for group in groups
    ]
    for params in chosen:
        for p in params:
            check_fit(p, state.get(p, {}))
    stepped = [p for params in chosen for p in params]
    entries = sum(p.numel() for p in parameters(groups) if _may_train(p))
    on_host = all(p.is_cpu for p in stepped) and not any(group["capturable"] for group in groups)
    made = Plan([], [], order.request._replace(may_read=on_host and not compiled), fused)
    with torch.inference_mode(False), torch.no_grad():
        for group, params in zip(groups, chosen, strict=True):
            for alike in _alike(params):
                for bucket, members in _buckets(alike, group, state, gradients, order, entries):
                    if compiled:
                        present = tuple(p in gradients for p in members)
                        _make_constants_inputs(bucket, present, len(made.buckets))
                    made.buckets.append(bucket)
                    made.params += members
    return made


def _may_train(p: Tensor) -> bool:
    return p.requires_grad and not torch.nn.parameter.is_lazy(p)


def _alike(params: list[Tensor]) -> list[list[Tensor]]:
    found: dict[Hashable, list[Tensor]] = {}
    for p in params:
        sharding = getattr(p, "placements", None), getattr(p, "device_mesh", None)
        found.setdefault((p.shape, p.dtype, p.device, sharding), []).append(p)
    return [alike for alike in found.values() if alike[0].numel()]


def _buckets(
    alike: list[Tensor],
    group: Group,
    state: MutableMapping[Tensor, Slot],
    gradients: Gradients,
    order: Order,
    entries: int,
) -> Iterator[tuple[Bucket, list[Tensor]]]:
    first = alike[0]
    read_as = reading(first.shape, group["precondition"])
    geometry, device = geometry_of(first, read_as), local(first).device
    expected = layouts(first, group, order.by_width)
    most = _chunk_entries(geometry, read_as, device, entries)
    form = _form(first, group, order, read_as, geometry, most)
    numbers = _numbers(group, form, order, device)
    is_narrow = first.dtype.itemsize == 2 or expected["exp_avg"].dtype is torch.bfloat16
    axes = (ROWS, COLUMNS) if is_narrow or form.rank else ()
    positions = {axis: geometry.positions(axis, device) for axis in axes}

    def parts(members: list[Tensor], given: Gradients) -> list[Tensor]:
        return [
            real(placed_like(p, given[p])) if p in given else torch.zeros_like(real(p))
            for p in members
        ]

    count = max(1, _matrices_at_once(geometry, most) // geometry.lengths[STACK])
    for start in range(0, len(alike), count):
        members = alike[start : start + count]
        slots = [conform(p, state.setdefault(p, {}), group, expected) for p in members]
        bucket = Bucket(
            form, numbers, geometry,
            weights=list(map(real, members)),
            gradients=parts(members, gradients),
            corrected=None if order.corrected is None else parts(members, order.corrected),
            state={name: [real(slot[name]) for slot in slots] for name in expected},
            present=None, positions=positions,
        )  # fmt: skip
        yield bucket, members


def _chunk_entries(geometry: Geometry, read_as: Reading, device: torch.device, entries: int) -> int:
    share = 0 if device.type == "cpu" else entries // (_CHUNKS_IN_A_MODEL * geometry.processes)
    most = min(max(share, _LEAST_ENTRIES), _MOST_ENTRIES)
    gram = 0 if read_as is Reading.ENTRIES else geometry.lengths[geometry.short] ** 2
    return max(most, geometry.entries if geometry.entries <= _UNSTREAMED * gram else gram)


def _matrices_at_once(geometry: Geometry, most: int) -> int:
    """Each process gets at least one whole matrix to iterate on, unless they are streamed."""
    return most // geometry.entries * geometry.processes or 1


def _windows(p: Tensor, geometry: Geometry, most: int) -> tuple[tuple[Window, ...], ...]:
    lines, long = geometry.own_lengths[geometry.long], geometry.dims[geometry.long]
    unit = lines // max(1, real(p).shape[long[0]]) if long else 1  # It is cut along one dimension.
    length = max(1, most // (geometry.lengths[geometry.short] * max(1, unit))) * max(1, unit)
    return tuple(
        tuple(Window(matrices, own) for own in _ranges(lines, length))
        for matrices in _ranges(geometry.own_lengths[STACK], _matrices_at_once(geometry, most))
    )


def _ranges(total: int, most: int) -> list[tuple[int, int]]:
    """Starts and counts. A process without entries gets one too, to take part in the sums."""
    return [(start, min(most, total - start)) for start in range(0, max(1, total), most)]


def _form(
    p: Tensor, group: Group, order: Order, read_as: Reading, geometry: Geometry, most: int
) -> Form:
    by_width = order.by_width and group["precondition"] is not False
    return Form(
        dtype=wide(p.dtype),
        iteration_dtype=iteration_dtype(local(p).device, wide(p.dtype)),
        flattens=read_as is not Reading.ENTRIES,
        rank=rank_of(p, group),
        scale_free=group["eps"] is None,
        maximize=group["maximize"],
        decays=bool(group["weight_decay"]) and order.corrected is None,
        stochastic_rounding=group["stochastic_rounding"],
        width=width_of(p.shape, read_as) if by_width else None,
        windows=_windows(p, geometry, most),
        streamed=geometry.entries > most,
    )


def _numbers(group: Group, form: Form, order: Order, device: torch.device) -> Numbers:
    def number(value: Tensor | float) -> Tensor | float:
        if isinstance(value, Tensor):
            return value.reshape(()).to(value.device if value.is_cpu else device, form.dtype)
        return value

    eps = (group["eps"] or 0.0) + order.damping
    return Numbers(*map(number, (group["lr"], *group["betas"], eps, group["weight_decay"])))


def _make_constants_inputs(bucket: Bucket, present: tuple[bool, ...], index: int) -> None:
    """Compiled code would be compiled anew for each value of a number."""

    def as_input(role: str, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value
        return _constant(value, bucket.weights[0].device, bucket.form.dtype, (index, role))

    bucket.present = as_input("present", present)
    bucket.numbers = Numbers(*map(as_input, Numbers._fields, bucket.numbers))


@lru_cache(maxsize=4096)
def _constant(value: Any, device: torch.device, dtype: torch.dtype, _use: Hashable) -> Tensor:
    """Each use has its own, since compiled code also depends on which inputs are one tensor."""
    return torch.tensor(value, dtype=dtype, device="cpu").to(device, non_blocking=True)
