"""Weights of one shape as a single stack of matrices, so that they share every kernel."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._groups import Group
from .._private import version
from .._vectors import local, wide
from .roles import Treatment
from .sharding import Sums, placed_like
from .state import Entry, Slot, real

_MOST_ENTRIES = 2**24  # Bounds the memory that a step needs besides the state.
_WORTH_A_KERNEL = 2**16  # On a CPU, stacking a weight with more entries costs more than it saves.


class Member(NamedTuple):
    p: Tensor
    slot: Slot
    treatment: Treatment
    entries: dict[str, Entry]
    refresh: bool


def home(p: Tensor) -> Hashable:
    return p.dtype, p.device, getattr(p, "placements", ()), getattr(p, "device_mesh", None)


def batches(group: Group, members: Sequence[Member]) -> Iterator[Batch]:
    alike: dict[Hashable, list[Member]] = {}
    for member in members:
        key = member.p.shape, home(member.p), member.treatment, member.refresh
        alike.setdefault(key, []).append(member)
    for found in alike.values():
        p = found[0].p
        alone = p.is_cpu and local(p) is p and p.numel() >= _WORTH_A_KERNEL
        most = 1 if alone else max(1, _MOST_ENTRIES // p.numel())
        for start in range(0, len(found), most):
            yield Batch(group, found[start : start + most])


class Batch(Mapping[str, Tensor]):
    """It maps the name of a state entry to its stack, which may be changed in place.

    A lone tensor is viewed. Several are copied, and `write_back` returns the changed ones.
    """

    def __init__(self, group: Group, members: Sequence[Member]) -> None:
        self.group, self.members = group, members
        self.first, _, self.treatment, self._entries, self.refresh = members[0]
        self.sums = Sums(self.first, self.treatment.stacked)
        self.dtype, self.device = wide(self.first.dtype), local(self.first).device
        self._matrices = math.prod(self._entries["exp_avg"].shape[: self.treatment.stacked])
        self._stacks: dict[str, Tensor] = {}
        self._copies: list[tuple[list[Tensor], Tensor, int]] = []

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._stacks:
            tensors = [local(member.slot[name]) for member in self.members]
            self._stacks[name] = self._writable(tensors, name)
        return self._stacks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def weights(self) -> Tensor:
        return self._writable([real(member.p) for member in self.members], "exp_avg")

    def gradients(self, given: Mapping[Tensor, Tensor], factors: Tensor) -> Tensor:
        """A copy, times one factor for each weight."""
        parts = [real(placed_like(member.p, given[member.p])) for member in self.members]
        stack, is_copy = self._stack(parts, "exp_avg")
        factors = self.each_matrix(factors)
        return stack.mul_(factors) if is_copy else stack * factors

    def each_matrix(self, values: Tensor) -> Tensor:
        """One value for each weight, as one for each of its matrices."""
        values = values.view(-1, 1, 1)
        return values if self._matrices == 1 else values.repeat_interleave(self._matrices, 0)

    def write_back(self) -> None:
        for tensors, stack, mark in self._copies:
            if not 0 < version(stack) == mark:
                parts = stack.view(len(tensors), *tensors[0].shape).unbind()
                torch._foreach_copy_(tensors, parts)
        self._stacks, self._copies = {}, []

    def _writable(self, tensors: list[Tensor], name: str) -> Tensor:
        stack, is_copy = self._stack(tensors, name)
        if is_copy:
            torch.autograd.graph.increment_version(stack)  # So that 0 means that torch has none.
            self._copies.append((tensors, stack, version(stack)))
        return stack

    def _stack(self, tensors: list[Tensor], name: str) -> tuple[Tensor, bool]:
        count = len(tensors) * (1 if name == "step" else self._matrices)
        shape, first = (count, *self._entries[name].matrix), tensors[0]
        if len(tensors) == 1 and first.dtype is self.dtype and first.is_contiguous():
            return first.view(shape), False
        return torch.stack(tensors).to(self.dtype).contiguous().view(shape), True
