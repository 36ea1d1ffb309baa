"""A parameter's state under FSDP2: this process's part, the DTensor, and the whole."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._vectors import local

# Which of a parameter's dimensions a tensor's first ones are. None is a dimension of its own.
Dims = Sequence[int | None]


def _placements(p: Any, dims: Dims) -> list[Any]:
    from torch.distributed.tensor import Replicate

    def moved(place: Any) -> Any:
        if not hasattr(place, "dim"):
            return place
        if place.dim not in dims:
            return Replicate()
        return place if dims.index(place.dim) == place.dim else type(place)(dims.index(place.dim))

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
    from torch.distributed.tensor import Replicate

    copies = type(p.data).from_local(value, p.device_mesh, [Replicate()] * p.device_mesh.ndim)
    return local(copies.redistribute(placements=_placements(p, dims)))  # It sends nothing.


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
