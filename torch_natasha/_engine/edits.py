"""What users and frameworks do to `opt.state` and `opt.param_groups` between two steps."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._base.groups import parameters
from .._base.memory import brought_to
from .._base.private import version
from .context import Context


def _mark(tensor: Tensor) -> tuple[Any, ...]:
    return id(tensor), version(tensor), tensor.device, tensor.dtype, tensor.shape


class Edits:
    """Moved vectors are brought back. Cleared, zeroed or resized ones make the epoch begin anew."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._sizes: list[int] = []
        self._shapes: list[tuple[int, torch.Size]] = []
        self._marks: list[Any] = []

    def forget(self) -> None:
        self._shapes, self._marks = [], []

    def note(self) -> None:
        """Call after a step that has used the vectors."""
        memory = self._context.memory
        self._context.run.held = self._count(params := memory.space.params)
        self._sizes = [len(group["params"]) for group in self._context.groups.all]
        self._shapes = [(id(p), p.shape) for p in params]
        self._marks = self._all_marks(params)

    def follow(self) -> bool:
        """True if the vectors must be bound to the parameters again."""
        run, groups = self._context.run, self._context.groups.all
        if not run.active:
            return False
        params = parameters(groups)
        active = [params[i] for i in run.active if i < len(params)]
        replaced = self._shapes not in ([], [(id(p), p.shape) for p in active])
        lost = replaced or len(active) < len(run.active) or self._count(active) < run.held
        if not lost and (marks := self._all_marks(active)) != self._marks:
            lost = not self._fit(active) or self._is_zeroed(active, marks)
            self._marks = self._all_marks(active)
        if lost:
            self._begin_anew(params)
        return lost or self._sizes != [len(group["params"]) for group in groups]

    def _count(self, params: list[Tensor]) -> int:
        state = self._context.memory.state
        return sum(len(state.get(p, ())) for p in params)

    def _vectors(self, p: Tensor) -> Iterator[tuple[str, Tensor]]:
        memory = self._context.memory
        slot = memory.state.get(p, {})
        return ((name, slot[name]) for name in memory.declared if name in slot)

    def _all_marks(self, params: list[Tensor]) -> list[Any]:
        return [[p.device, *(_mark(part) for _, part in self._vectors(p))] for p in params]

    def _fit(self, params: list[Tensor]) -> bool:
        """Bring each vector to its parameter's device. False if one has another shape."""
        memory = self._context.memory
        for p in params:
            for name, part in list(self._vectors(p)):
                if part.shape != tuple(memory.layouts(p)[name].shape):
                    return False
                memory.state[p][name] = brought_to(p, part)
        return True

    def _is_zeroed(self, params: list[Tensor], marks: list[Any]) -> bool:
        """A snapshot of zeros would be a wrong one, and not an absent one."""
        changed = [p for p, a, b in zip(params, marks, self._marks, strict=False) if a != b]
        vectors = [[part for _, part in self._vectors(p) if part.numel()] for p in changed]
        zeroed = any(parts and not any(part.any() for part in parts) for parts in vectors)
        return self._context.oracle.anywhere(zeroed) if hasattr(params[0], "placements") else zeroed

    def _begin_anew(self, params: list[Tensor]) -> None:
        run, state = self._context.run, self._context.memory.state
        run.active, run.held = [], 0
        self.forget()
        for gone in {key for key in state if isinstance(key, Tensor)} - {*params}:
            del state[gone]
