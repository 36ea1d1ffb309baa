"""Sums over a matrix that may be split among processes. No weight is ever gathered."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Axis(IntEnum):
    """The value is the dimension in a stack of matrices."""

    ROWS = 1
    COLUMNS = 2

    @property
    def other(self) -> Axis:
        return Axis(3 - self)

    @property
    def side(self) -> str:
        """The name of the factor that acts along it."""
        return "left" if self is Axis.ROWS else "right"


def matrix_dims(ndim: int, stacked: int) -> dict[Axis, range]:
    """The dimensions of a weight that make up its rows and its columns."""
    dims = range(ndim)
    return {Axis.ROWS: dims[stacked : stacked + 1], Axis.COLUMNS: dims[stacked + 1 :]}


def real_shape(p: Tensor) -> tuple[int, ...]:
    return (*p.shape, 2) if p.is_complex() else tuple(p.shape)


def all_reduce_(value: Tensor, p: Any, dims: Any = None, op: str = "SUM") -> Tensor:
    """Reduce over the processes among which these dimensions of `p` are split; by default, any."""
    for index, place in enumerate(getattr(p, "placements", ())):
        if hasattr(place, "dim") and (dims is None or place.dim in dims):
            # Under CPU offload, the mesh's backend may not take the weights' device.
            sent = value.to(p.device_mesh.device_type).contiguous()
            dist.all_reduce(sent, getattr(dist.ReduceOp, op), group=p.device_mesh.get_group(index))
            value.copy_(sent)
    return value


def placed_like(p: Any, gradient: Any) -> Tensor:
    """Sharded as the weight is. Tensor parallelism leaves some gradients as partial sums."""
    if not hasattr(gradient, "placements") or gradient.placements == p.placements:
        return gradient
    return gradient.redistribute(p.device_mesh, p.placements)


class Sums:
    """For stacks of matrices that are shaped and sharded as the weight `p`."""

    def __init__(self, p: Any, stacked: int) -> None:
        self._p, self._shape = p, real_shape(p)
        self._dims = matrix_dims(len(self._shape), stacked)
        self._placements = getattr(p, "placements", ())

    def length(self, axis: Axis) -> int:
        return math.prod(self._shape[dim] for dim in self._dims[axis])

    def total(self, value: Tensor, *axes: Axis) -> Tensor:
        """Finish in place a sum along `axes`, of which this process has computed its part."""
        if not self._placements:
            return value
        return all_reduce_(value, self._p, [dim for axis in axes for dim in self._dims[axis]])

    def mean(self, x: Tensor, axis: Axis) -> Tensor:
        return self.total(x.sum(axis, keepdim=True), axis) / self.length(axis)

    def mean_square(self, x: Tensor, *axes: Axis) -> Tensor:
        # A CPU's norm is slow down the columns, and inexact over a whole matrix.
        if Axis.COLUMNS not in axes:
            squares = x.square().sum(axes, keepdim=True)
        else:
            squares = torch.linalg.vector_norm(x, dim=2, keepdim=True).square_()
            squares = squares.sum(1, keepdim=True) if Axis.ROWS in axes else squares
        return self.total(squares, *axes).div_(math.prod(map(self.length, axes)))

    def rms(self, x: Tensor) -> Tensor:
        return self.mean_square(x, *Axis).sqrt_()

    def leads(self, axis: Axis) -> bool:
        """True on just one of the processes that share a sum along `axis`."""
        return not any(self._p.device_mesh.get_local_rank(index) for index in self._splits(axis))

    def positions(self, axis: Axis, device: torch.device) -> Tensor:
        """The indices of this process's rows or columns."""
        whole, splits = torch.arange(self.length(axis), device=device), self._splits(axis)
        if not splits:
            return whole
        from torch.distributed.tensor import DTensor, Replicate

        shape = [n if dim in self._dims[axis] else 1 for dim, n in enumerate(self._shape)]
        kept = [place if i in splits else Replicate() for i, place in enumerate(self._placements)]
        copies = DTensor.from_local(whole.view(shape), self._p.device_mesh)
        return copies.redistribute(placements=kept).to_local().flatten().to(device)

    def _splits(self, axis: Axis) -> list[int]:
        """The dimensions of the mesh that split `axis`."""
        dims = [getattr(place, "dim", None) for place in self._placements]
        return [index for index, dim in enumerate(dims) if dim in self._dims[axis]]
