"""The tensors in `opt.state[p]`. They are the only truth: nothing is kept between steps elsewhere.

All start at zero, so zeroing them starts a weight anew. Their names are the checkpoint format.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._memory import misfit
from .._shards import own_part, sharded_like
from .._vectors import as_real, local, wide
from .roles import Treatment
from .sharding import Axis, matrix_dims, real_shape

Slot = dict[str, Any]
State = Mapping[str, Tensor]  # The same entries, stacked for a batch of matrices.

# It counts steps on the host, to time the refreshes. "step" leaves out skipped ones.
CLOCK = "clock"


class Entry(NamedTuple):
    """A tensor with these dimensions of the weight, and then perhaps one of length `rank`.

    A batch sees it as matrices of this `matrix` shape.
    """

    dims: tuple[int, ...]
    shape: tuple[int, ...]
    matrix: tuple[int, int]


def real(tensor: Tensor) -> Tensor:
    """This process's part of a weight or gradient, dense and with real entries."""
    return as_real(local(tensor) if tensor.layout is torch.strided else tensor.to_dense())


def longer_axis(shape: tuple[int, ...], treatment: Treatment) -> Axis:
    """In a square matrix it is that of the outputs, so that the layout does not matter."""
    rows, columns = shape[treatment.stacked], math.prod(shape[treatment.stacked + 1 :])
    by_columns = columns > rows or (columns == rows and treatment.transposed)
    return Axis.COLUMNS if by_columns else Axis.ROWS


def entries(p: Tensor, treatment: Treatment, outer: bool) -> dict[str, Entry]:
    return _entries(real_shape(p), real_shape(local(p)), treatment, outer)


@lru_cache(maxsize=4096)
def _entries(
    whole: tuple[int, ...], own: tuple[int, ...], treatment: Treatment, outer: bool
) -> dict[str, Entry]:
    """`own` is the shape of this process's part."""
    stack, along = range(treatment.stacked), matrix_dims(len(whole), treatment.stacked)
    size = {axis: math.prod(own[dim] for dim in dims) for axis, dims in along.items()}

    def entry(axes: list[Axis], matrix: tuple[int, int], *rank: int) -> Entry:
        dims = (*stack, *(dim for axis in axes for dim in along[axis]))
        return Entry(dims, (*(own[dim] for dim in dims), *rank), matrix)

    def line(axis: Axis) -> Entry:
        return entry([axis], (size[axis], 1) if axis is Axis.ROWS else (1, size[axis]))

    dense = entry([*Axis], (size[Axis.ROWS], size[Axis.COLUMNS]))
    found = {"step": Entry((), (), (1, 1)), "exp_avg": dense}
    if outer:
        found |= {"travel": dense, "velocity": dense}
    if not treatment.rank:
        return found | {"exp_avg_sq": dense}
    found |= {
        CLOCK: found["step"],
        "mean_square": entry([], (1, 1)),
        "row_squares": line(longer_axis(whole, treatment)),
    }
    for axis in Axis:
        length = math.prod(whole[dim] for dim in along[axis])
        rank = length if length <= 2 * treatment.rank else treatment.rank
        factor = {
            "basis": entry([axis], (size[axis], rank), rank),
            "statistic": entry([axis], (size[axis], rank), rank),
            "top_scales": entry([], (rank, 1), rank),
            "idle_steps": line(axis),
        }
        if rank < length:
            factor["rest_scales"] = entry([axis], (size[axis], 1))
        found |= {f"{axis.side}_{name}": value for name, value in factor.items()}
    return found


NAMES = tuple(
    _entries((3, 3), (3, 3), Treatment(None, 1), True) | {"exp_avg_sq": None}  # type: ignore[arg-type]
)


def check_fit(p: Tensor, slot: Slot) -> None:
    if "exp_avg" in slot and local(slot["exp_avg"]).shape != real_shape(local(p)):
        raise misfit(p, slot["exp_avg"])


def loaded(p: Tensor, saved: Slot, treatment: Treatment) -> Slot:
    """A copy of a weight's saved state, on its device and sharded as it is."""
    slot, wanted = {}, entries(p, treatment, outer=False)
    for name, value in saved.items():
        if not isinstance(value, Tensor):
            slot[name] = copy.deepcopy(value)
        elif name in wanted and value.ndim >= len(dims := wanted[name].dims) and value.ndim:
            part = own_part(p, value.detach(), dims).to(p.device, copy=True)
            slot[name] = sharded_like(p, part, dims)
        else:
            slot[name] = value.detach().to("cpu" if name == CLOCK else p.device, copy=True)
    check_fit(p, slot)
    return slot


def conform(p: Tensor, slot: Slot, wanted: dict[str, Entry]) -> None:
    """Follow whatever was done to a weight, its state or its group since the last step.

    What is missing or no longer fits starts at zero, and all else is kept.
    """
    part = local(p)
    device, dtype = part.device, wide(part.dtype)
    # Old tools turn a count into a number.
    slot.update({n: torch.tensor(slot[n]) for n in NAMES if isinstance(slot.get(n), (int, float))})
    held = {name: local(slot[name]) for name in NAMES if name in slot}
    fitting = {n: t for n, t in held.items() if n in wanted and t.shape == wanted[n].shape}
    if len(fitting) < len(wanted) or len(fitting) < len(held):
        fitting = _completed(held, fitting, wanted, part.new_zeros((), dtype=dtype))
        for name in held.keys() - wanted.keys():
            del slot[name]
    for name, tensor in fitting.items():
        kind = (torch.device("cpu"), torch.int64) if name == CLOCK else (device, dtype)
        if (tensor.device, tensor.dtype) != kind or not tensor.is_contiguous():
            tensor = tensor.to(*kind).contiguous()
        if tensor.is_inference():
            tensor = tensor.clone()
        if tensor is not held.get(name):
            slot[name] = sharded_like(p, tensor, wanted[name].dims) if tensor.ndim else tensor


def _completed(
    held: dict[str, Tensor], fitting: dict[str, Tensor], wanted: dict[str, Entry], zero: Tensor
) -> dict[str, Tensor]:
    made = {n: zero.new_zeros(entry.shape) for n, entry in wanted.items() if n not in fitting}
    if CLOCK in wanted and (CLOCK in made or any(name.endswith("basis") for name in made)):
        made[CLOCK] = torch.tensor(0, device="cpu")  # New factors need their first refreshes.
    if "exp_avg" in fitting and "step" in fitting and made.keys() & {"exp_avg_sq", "mean_square"}:
        # A momentum and a count without their second moment would make huge steps.
        made |= {name: torch.zeros_like(held[name]) for name in ("exp_avg", "step")}
    return {name: made[name] if name in made else fitting[name] for name in wanted}
