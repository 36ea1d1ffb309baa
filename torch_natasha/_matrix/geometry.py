"""A weight as a stack of matrices, of which this process may hold only some rows or columns.

A line is one of the many short vectors of a matrix: a row of a tall one, or a column of a wide one.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from .._base.shards import Split, all_reduce_, own_indices, splits_of
from .._base.vectors import real_shape
from .shapes import Reading

STACK, ROWS, COLUMNS = 0, 1, 2


class Geometry:
    """A list in here has an item for each axis of the stack.

    Attributes:
        dims: The dimensions of the weight that make up each axis.
        lengths: Those of the whole weight, and `own_lengths` those of this process's part.
        long: The axis that counts the lines, and `short` the one that runs along a line.
    """

    def __init__(self, shape: tuple[int, ...], stacked: bool, splits: list[Split]) -> None:
        every, first = list(range(len(shape))), int(stacked)
        self.shape, self.splits = shape, splits
        self.groups = tuple(split.group.group_name for split in splits)
        self.dims = [every[:first], every[first : first + 1], every[first + 1 :]]
        self._splits = [[s for s in splits if s.dim in dims] for dims in self.dims]
        self.lengths = [math.prod(shape[dim] for dim in dims) for dims in self.dims]
        self.own_lengths = self._lengths_of_part(splits)
        self._most_lengths = self._lengths_of_part([s._replace(place=0) for s in splits])
        is_tall = self.lengths[ROWS] >= self.lengths[COLUMNS]
        self.long, self.short = (ROWS, COLUMNS) if is_tall else (COLUMNS, ROWS)
        self.entries = self.lengths[ROWS] * self.lengths[COLUMNS]
        self.processes = math.prod(s.processes for s in self._splits[ROWS] + self._splits[COLUMNS])

    def _lengths_of_part(self, splits: list[Split]) -> list[int]:
        own = [len(own_indices(self.shape, dim, splits)) for dim in range(len(self.shape))]
        return [math.prod(own[dim] for dim in dims) for dims in self.dims]

    def positions(self, axis: int, device: torch.device) -> Tensor:
        """The indices along an axis that this process holds."""
        splits = tuple(split._replace(group=None) for split in self._splits[axis])
        return _positions(self.shape, tuple(self.dims[axis]), splits, device)

    def total(self, value: Tensor, *axes: int) -> Tensor:
        """Finish in place a sum along `axes`, of which this process has computed its part."""
        return all_reduce_(value, [split for axis in axes for split in self._splits[axis]])

    def as_tall(self, x: Tensor) -> Tensor:
        return x if self.long == ROWS else x.mT

    def times(self, x: Tensor, factor: Tensor) -> Tensor:
        """Each line times a small matrix."""
        return x @ factor if self.long == ROWS else factor.mT @ x

    def gather(self, x: Tensor, streamed: bool) -> Tensor:
        """Trade shards for a share of the whole matrices, or of a streamed chunk's whole lines.

        Zeros pad the shards to one size, and lines come in the order of the processes. A polar
        factor is blind to both.
        """
        for axis in self._traded_axes(streamed):
            x = _padded(x, axis, self._most_lengths[axis])
        for axis, share, split in self._trades(streamed):
            x = _padded(x, share, -(-x.shape[share] // split.processes) * split.processes)
            x = _trade(x, share, axis, split)
        return x

    def scatter(self, x: Tensor, shape: Sequence[int], streamed: bool) -> Tensor:
        """The inverse of `gather`, for a tensor that had this `shape`."""
        trades = self._trades(streamed)
        for count, (axis, share, split) in reversed(list(enumerate(trades))):
            before = math.prod([earlier.processes for _, _, earlier in trades[:count]])
            x = _trade(x, axis, share, split).narrow(share, 0, -(-shape[share] // before))
        return x[:, : shape[ROWS], : shape[COLUMNS]] if trades else x

    def _traded_axes(self, streamed: bool) -> list[int]:
        return [a for a in ([self.short] if streamed else [ROWS, COLUMNS]) if self._splits[a]]

    def _trades(self, streamed: bool) -> list[tuple[int, int, Split]]:
        """Each axis that is made whole, the one that is shared out for it, and among whom."""
        share = self.long if streamed else STACK
        return [(a, share, s) for a in self._traded_axes(streamed) for s in self._splits[a]]


def geometry_of(p: Tensor, reading: Reading) -> Geometry:
    shape, stacked = real_shape(p), reading is Reading.STACK
    splits = splits_of(p)
    return Geometry(shape, stacked, splits) if splits else _unsharded(shape, stacked)


@lru_cache(maxsize=4096)
def _unsharded(shape: tuple[int, ...], stacked: bool) -> Geometry:
    return Geometry(shape, stacked, [])


@lru_cache(maxsize=1024)
def _positions(
    shape: tuple[int, ...], dims: tuple[int, ...], splits: tuple[Split, ...], device: torch.device
) -> Tensor:
    positions = torch.zeros(1, dtype=torch.long, device="cpu")
    for dim in dims:
        own = positions.new_tensor(own_indices(shape, dim, splits))
        positions = (positions[:, None] * shape[dim] + own).flatten()
    return positions.to(device, non_blocking=True)


def _padded(x: Tensor, axis: int, length: int) -> Tensor:
    missing = length - x.shape[axis]
    return F.pad(x, [0, 0] * (COLUMNS - axis) + [0, missing]) if missing else x


def _trade(x: Tensor, shared: int, joined: int, split: Split) -> Tensor:
    """Send each process its share along one axis, and join what comes back along another."""
    sent = torch.stack(x.tensor_split(split.processes, shared)).to(split.device_type).contiguous()
    received = torch.empty_like(sent)
    dist.all_to_all_single(received, sent, group=split.group)
    return torch.cat(received.to(x.device).unbind(), joined)
