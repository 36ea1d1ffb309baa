"""The tensors in `opt.state[p]`. They are the only truth: nothing is kept between steps elsewhere.

They are AdamW's, and all start at zero, so zeroing them starts a weight anew. Their names are the
checkpoint format.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from .._base.groups import Group
from .._base.memory import Layout, misfit
from .._base.shards import own_part, sharded_like
from .._base.vectors import as_real, local, wide
from .geometry import COLUMNS, ROWS, STACK, geometry_of
from .migration import is_retired, migrate_slot
from .shapes import Reading, reading
from .width import width_of

Slot = dict[str, Any]

BASIS = "basis"  # Only with `rank`.
FACTOR = "width_factor"  # Only NatashaK's.
MOMENTS = ("exp_avg", "exp_avg_sq")
_NAMES = {"step", *MOMENTS, BASIS, FACTOR}


def real(tensor: Tensor) -> Tensor:
    """This process's part of a weight, gradient or moment, dense and with real entries."""
    return as_real(local(tensor) if tensor.layout is torch.strided else tensor.to_dense())


def rank_of(p: Tensor, group: Group) -> int | None:
    """None if the weight is flattened in all directions, or in none."""
    read_as = reading(p.shape, group["precondition"])
    if group["rank"] is None or read_as is Reading.ENTRIES:
        return None
    lengths = geometry_of(p, read_as).lengths
    return group["rank"] if group["rank"] < min(lengths[ROWS], lengths[COLUMNS]) else None


def _moments_dtype(p: Tensor, group: Group) -> torch.dtype:
    if group["state_dtype"] is not None and not p.is_complex():
        return getattr(torch, str(group["state_dtype"]).removeprefix("torch."))
    return torch.bfloat16 if p.dtype is torch.float16 else p.dtype  # Squares would underflow.


def layouts(p: Tensor, group: Group, by_width: bool) -> dict[str, Layout]:
    read_as, scalar = reading(p.shape, group["precondition"]), Layout((), None, wide(p.dtype))
    moment = Layout.like(p)._replace(dtype=_moments_dtype(p, group))
    found = {"step": scalar, "exp_avg": moment, "exp_avg_sq": moment}
    if rank := rank_of(p, group):
        geometry = geometry_of(p, read_as)
        shape = geometry.own_lengths[STACK], geometry.lengths[geometry.short], rank
        found[BASIS] = Layout(shape, geometry.dims[STACK], wide(p.dtype))
    if by_width and group["precondition"] is not False and width_of(p.shape, read_as).of_a_table:
        found[FACTOR] = scalar
    return found


def check_fit(p: Tensor, slot: Slot) -> None:
    if "exp_avg" in slot and real(slot["exp_avg"]).shape != real(p).shape:
        raise misfit(p, slot["exp_avg"])


def loaded(p: Tensor, saved: Slot, group: Group) -> Slot:
    """A copy of a weight's saved state, on its device and sharded as it is."""
    slot, expected = {}, layouts(p, group, by_width=False)
    for name, value in saved.items():
        if not isinstance(value, Tensor):
            slot[name] = copy.deepcopy(value)
        elif name in expected and (dims := expected[name].dims) is not None:
            part = own_part(p, value.detach(), dims).to(p.device, copy=True)
            slot[name] = sharded_like(p, part, dims)
        else:
            slot[name] = value.detach().to(p.device, copy=True)
    check_fit(p, slot)
    return slot


def is_conforming(slot: Slot, expected: dict[str, Layout], device: torch.device) -> bool:
    for name, layout in expected.items():
        if not _is_ready(slot.get(name), layout, device):
            return False
    return len(slot) == len(expected)


def conform(p: Tensor, slot: Slot, group: Group, expected: dict[str, Layout]) -> None:
    """Follow whatever was done to a weight, its state or its group since the last step.

    What is missing or no longer fits starts at zero, and all else is kept.
    """
    device = p.device
    if any(map(is_retired, slot)):  # Some wrappers load a checkpoint without telling us.
        migrate_slot(p, slot, group)
    for name in _NAMES.intersection(slot) - expected.keys():
        del slot[name]
    held = {name: torch.as_tensor(local(slot[name])) for name in expected.keys() & slot.keys()}
    fitting = {name for name, tensor in held.items() if tensor.shape == expected[name].shape}
    if "exp_avg_sq" not in fitting:
        fitting -= {"exp_avg", "step"}  # Without their second moment, they would make huge steps.
    for name, layout in expected.items():
        if name not in fitting:
            part = torch.zeros(tuple(layout.shape), dtype=layout.dtype, device=device)
        elif _is_ready(slot[name], layout, device):
            continue
        else:
            part = held[name].to(device, layout.dtype, copy=held[name].is_inference())
        slot[name] = part if layout.dims is None else sharded_like(p, part, layout.dims)


def _is_ready(value: Any, layout: Layout, device: torch.device) -> bool:
    part = value if type(value) is Tensor else local(value)
    return (
        isinstance(part, Tensor)
        and (part.shape, part.dtype, part.device) == (layout.shape, layout.dtype, device)
        and not part.is_inference()
    )
