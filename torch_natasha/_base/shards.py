"""Sharded parameters, and their state: this process's part, the DTensor, and the whole."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .vectors import local

# Which of a parameter's dimensions a tensor's first ones are. None is a dimension of its own.
Dims = Sequence[int | None]


class Split(NamedTuple):
    """A dimension of a parameter, and the processes among which it is split.

    Attributes:
        place: This process's, among the `processes`.
        interleaved: The dimension has this many blocks, each of which is split by itself.
    """

    dim: int
    place: int
    processes: int
    interleaved: int
    group: Any
    device_type: str


def splits_of(p: Any) -> list[Split]:
    mesh: Any = getattr(p, "device_mesh", None)
    return [
        Split(
            placement.dim, mesh.get_local_rank(axis), mesh.size(axis),
            getattr(placement, "split_factor", 1), mesh.get_group(axis), mesh.device_type,
        )
        for axis, placement in enumerate(getattr(p, "placements", ()))
        if hasattr(placement, "dim") and mesh.size(axis) > 1
    ]  # fmt: skip


def _chunk(indices: Sequence[int], count: int, which: int) -> Sequence[int]:
    """As `torch.chunk` cuts, which leaves the last ones short or empty."""
    size = -(-len(indices) // count)
    return indices[which * size : (which + 1) * size]


def own_indices(shape: Sequence[int], dim: int, splits: Sequence[Split]) -> Sequence[int]:
    """Those that this process holds of one dimension of a parameter."""
    indices: Sequence[int] = range(shape[dim])
    for split in [split for split in splits if split.dim == dim]:
        blocks = (_chunk(indices, split.interleaved, k) for k in range(split.interleaved))
        parts = [_chunk(block, split.processes, split.place) for block in blocks]
        indices = parts[0] if len(parts) == 1 else [index for part in parts for index in part]
    return indices


def all_reduce_(value: Tensor, splits: Sequence[Split], op: str = "SUM") -> Tensor:
    for split in splits:
        # Under CPU offload, the mesh's backend may not take the weights' device.
        sent = value.to(split.device_type).contiguous()
        dist.all_reduce(sent, getattr(dist.ReduceOp, op), group=split.group)
        value.copy_(sent)
    return value


def placed_like(p: Any, gradient: Any) -> Tensor:
    """Sharded as the weight is. Tensor parallelism leaves some gradients as partial sums."""
    if not hasattr(gradient, "placements") or gradient.placements == p.placements:
        return gradient
    return gradient.redistribute(p.device_mesh, p.placements)


def _placements(p: Any, dims: Dims) -> list[Any]:
    from torch.distributed.tensor import Replicate

    def moved(place: Any) -> Any:
        if not hasattr(place, "dim"):
            return place
        if place.dim not in dims:
            return Replicate()
        if dims.index(place.dim) == place.dim:
            return place
        strided = {"split_factor": place.split_factor} if hasattr(place, "split_factor") else {}
        return type(place)(dims.index(place.dim), **strided)

    return list(map(moved, p.placements))


def whole_shape(p: Tensor, part: Tensor, dims: Dims) -> tuple[int, ...]:
    shape = list(part.shape)
    for place in getattr(p, "placements", ()):
        if hasattr(place, "dim") and place.dim in dims:
            shape[dims.index(place.dim)] = p.shape[place.dim]
    return tuple(shape)


def _wrapped(p: Any, part: Tensor, placements: Sequence[Any], shape: Sequence[int]) -> Any:
    """`from_local` would move an offloaded part to the mesh's device, so it gets a stand-in."""
    whole = p if p.shape == tuple(shape) else torch.empty(shape, device="meta")
    offloaded = part.device.type != p.device_mesh.device_type
    made = type(p.data).from_local(
        torch.empty_like(part, device="meta") if offloaded else part,
        p.device_mesh,
        placements,
        shape=whole.shape,
        stride=whole.stride(),
    )
    if offloaded:
        made = torch.empty_like(made, device=part.device)
        local(made).set_(part)  # type: ignore[call-overload]
    return made


def sharded_like(p: Tensor, part: Tensor, dims: Dims | None = None) -> Tensor:
    """This process's `part` as a DTensor, if `p` is one. By default it has all p's dimensions."""
    if not hasattr(p, "device_mesh"):
        return part
    dims = range(p.ndim) if dims is None else dims
    return _wrapped(p, part, _placements(p, dims), whole_shape(p, part, dims))


def gathered(p: Any, value: Any) -> Tensor:
    """The whole of a tensor in p's state. Every process must call it."""
    if not hasattr(value, "placements"):
        return value
    part = local(value).to(p.device_mesh.device_type)
    return _wrapped(p, part, value.placements, value.shape).full_tensor()


def own_part(p: Any, value: Any, dims: Dims | None = None) -> Tensor:
    """This process's part of a saved tensor, which is a DTensor, a part or the whole."""
    dims = range(p.ndim) if dims is None else dims
    if hasattr(value, "placements"):
        _check_shard(p, value, dims)
        return local(value)
    if not hasattr(p, "device_mesh") or value.shape != whole_shape(p, value, dims):
        return value
    splits = [split for split in splits_of(p) if split.dim in dims]
    for dim in {split.dim for split in splits}:
        own = own_indices(p.shape, dim, splits)
        value = value.index_select(dims.index(dim), value.new_tensor(own, dtype=torch.long))
    return value


def _check_shard(p: Any, value: Any, dims: Dims) -> None:
    def place(mesh: Any, placements: Sequence[Any]) -> list[tuple[int, int, int]]:
        axes = zip(placements, mesh.get_coordinate(), mesh.shape, strict=True)
        return [(at.dim, index, count) for at, index, count in axes if hasattr(at, "dim")]

    theirs = place(value.device_mesh, value.placements)
    ours = place(p.device_mesh, _placements(p, dims)) if hasattr(p, "device_mesh") else []
    if theirs != ours and any(count > 1 for *_, count in theirs + ours):
        raise ValueError(
            f"This checkpoint does not fit: it has the shard {theirs}, and this process has {ours} "
            "(dimension, index, count). Load each rank's own file, or save with "
            "torch.distributed.checkpoint, which fits any number of ranks."
        )
