"""All of a step that follows from a weight's shape and options: its chunks, dtypes and state."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.groups import Group
from .._base.memory import Layout
from .._base.precision import has_coarse_products
from .._base.vectors import local, wide
from .bucket import Form, Window
from .geometry import COLUMNS, ROWS, STACK, Geometry, geometry_of
from .polar import iteration_dtype
from .shapes import Reading, reading
from .state import layouts, rank_of, real
from .width import width_of

_OPTIONS = ("precondition", "rank", "state_dtype", "stochastic_rounding")
_LEAST_ENTRIES, _MOST_ENTRIES = 2**20, 2**26  # On a CPU, more than the least leaves the cache.
_UNSTREAMED = 4  # A matrix of up to this many Gram matrices is never streamed.
# The tensors of a chunk's size that a step borrows at once, besides Gram matrices: on the plain
# path, and with any of streaming, shards, `rank` and 16-bit tensors.
_BORROWED, _MOST_BORROWED = 2.6, 8


class Kind(NamedTuple):
    """`is_plain`: the weight is neither sharded nor complex."""

    form: Form
    geometry: Geometry
    layouts: dict[str, Layout]
    positions: dict[int, Tensor]
    weights_at_once: int
    device: torch.device
    is_plain: bool


class Forms:
    """Remembers each kind of weight that an optimizer has met."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Kind] = {}

    def kind(self, p: Tensor, group: Group, by_width: bool, model_bytes: int) -> Kind:
        sharding = getattr(p, "placements", None), getattr(p, "device_mesh", None)
        options = tuple(map(group.get, _OPTIONS)), model_bytes, has_coarse_products(p.device)
        if (key := (p.shape, p.dtype, p.device, sharding, options)) not in self._known:
            with torch.inference_mode(False):
                self._known[key] = _kind(p, group, by_width, model_bytes)
        return self._known[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Forms, ()


def _kind(p: Tensor, group: Group, by_width: bool, model_bytes: int) -> Kind:
    read_as, device, dtype = reading(p.shape, group["precondition"]), local(p).device, wide(p.dtype)
    geometry, expected = geometry_of(p, read_as), layouts(p, group, by_width)
    flattens, rank = read_as is not Reading.ENTRIES, rank_of(p, group)
    is_narrow = p.dtype.itemsize == 2 or expected["exp_avg"].dtype is torch.bfloat16
    is_lean = not (is_narrow or rank or geometry.splits)
    budget = 0 if device.type == "cpu" else model_bytes // (dtype.itemsize * geometry.processes)
    most = _chunk_entries(geometry, flattens, is_lean, budget)
    iterates_in = iteration_dtype(device, dtype)
    form = Form(
        dtype=dtype,
        iteration_dtype=iterates_in,
        scratch_dtype=torch.bfloat16 if flattens and iterates_in is torch.float16 else dtype,
        flattens=flattens,
        rank=rank,
        stochastic_rounding=group["stochastic_rounding"],
        width=width_of(p.shape, read_as)
        if by_width and group["precondition"] is not False
        else None,
        windows=_windows(p, geometry, most),
        streamed=geometry.entries > most,
    )
    axes = (ROWS, COLUMNS) if is_narrow or rank else ()
    positions = {axis: geometry.positions(axis, device) for axis in axes}
    at_once = max(1, _matrices_at_once(geometry, most) // geometry.lengths[STACK])
    is_plain = not (p.is_complex() or hasattr(p, "placements"))
    return Kind(form, geometry, expected, positions, at_once, device, is_plain)


def _chunk_entries(geometry: Geometry, flattens: bool, is_lean: bool, budget: int) -> int:
    """The `budget` is what `AdamW(foreach=True)` borrows, which is the size of the model."""

    def allowed(borrowed: float) -> int:
        return min(max(int(budget / borrowed), _LEAST_ENTRIES), _MOST_ENTRIES)

    gram = geometry.lengths[geometry.short] ** 2 if flattens else 0
    most = allowed(_BORROWED + (gram / geometry.entries if flattens else 1))
    if not is_lean or geometry.entries > most:
        most = allowed(_MOST_BORROWED)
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
