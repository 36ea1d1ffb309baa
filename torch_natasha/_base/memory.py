"""Where the parts of an algorithm keep everything that a checkpoint must hold."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .vectors import Space, Vector, local, wide


def fields_of(record: Any) -> dict[str, Any]:
    """A record as plain data: an enum becomes its value."""
    return {
        key: value.value if isinstance(value, Enum) else value
        for key, value in vars(record).items()
        if key not in getattr(record, "unsaved", ())
    }


def restore(record: Any, fields: dict[str, Any]) -> None:
    """The inverse of `fields_of`, in place."""
    for key, value in fields.items():
        if key in vars(record):
            held = getattr(record, key)
            vars(record)[key] = type(held)(value) if isinstance(held, Enum) else value


def misfit(p: Tensor, held: Tensor) -> ValueError:
    return ValueError(
        f"A parameter of shape {tuple(p.shape)} has the state of one of shape "
        f"{tuple(held.shape)}. Resize its state along with it, or delete that: del opt.state[p]."
    )


def brought_to(p: Tensor, part: Tensor) -> Tensor:
    """A part of a vector, after whatever an offload or a conversion has done to it."""
    dtype = part.dtype if part.dtype is p.dtype else wide(p.dtype)
    with torch.inference_mode(False):
        return local(part).to(local(p).device, dtype, copy=part.is_inference())


class Layout(NamedTuple):
    """A tensor in a parameter's state. `shape` is that of this process's part.

    `dims` says which of the parameter's dimensions its first ones are, and so how it is split
    among the processes. With None, every process holds the same plain tensor.
    """

    shape: Sequence[int]
    dims: Sequence[int | None] | None
    dtype: torch.dtype | None = None  # By default the parameter's, or float32 if that is wider.

    @classmethod
    def like(cls, p: Tensor, *rows: int) -> Layout:
        """A tensor shaped as `p`, or a stack of `rows` of them."""
        return cls((*rows, *local(p).shape), (*[None] * len(rows), *range(p.ndim)))


class Memory:
    """Named vectors, stored in the optimizer's `state[p]`, and named records of plain data.

    These names and the records' fields are the checkpoint format: changing one needs a migration.

    Attributes:
        state: The optimizer's own `state`. Nothing else holds a vector between two steps.
        declared: Each vector's name, and the rows that it has before a parameter's dimensions.
        transient: The vectors that are rare enough to get no place in a checkpoint's template.
    """

    space: Space
    state: dict[Any, Any]

    def __init__(self) -> None:
        self.records: dict[str, Any] = {}
        self.declared: dict[str, tuple[int, ...]] = {}
        self.transient: set[str] = set()

    def keep[R](self, name: str, record: R) -> R:
        """Make a dataclass part of every checkpoint, and return it. A load changes it in place.

        Its fields hold numbers, strings, None, lists of those, small tensors that are the same on
        every rank, or enums (never None in an enum's field). A checkpoint that lacks a field is
        refused, so a new one needs a migration. If the record has a method `reset`, that is called
        when the vectors are discarded.
        """
        self.records[name] = record
        return record

    def reset_records(self) -> None:
        for record in self.records.values():
            if hasattr(record, "reset"):
                record.reset()

    def declare(self, *names: str, rows: int | None = None) -> None:
        """Name every vector, or stack of `rows` vectors, that may be held between two steps."""
        self.declared.update(dict.fromkeys(names, () if rows is None else (rows,)))

    def layouts(self, p: Tensor) -> dict[str, Layout]:
        return {name: Layout.like(p, *rows) for name, rows in self.declared.items()}

    @property
    def _slots(self) -> list[dict[str, Any]]:
        return [self.state.setdefault(p, {}) for p in self.space.params]

    def __contains__(self, name: str) -> bool:
        return name in self.state.get(self.space.params[0], ())

    def __getitem__(self, name: str) -> Vector:
        return Vector(self.space, [slot[name] for slot in self._slots])

    def __setitem__(self, name: str, vector: Vector) -> None:
        """Take ownership of `vector`."""
        for slot, part in zip(self._slots, vector, strict=True):
            slot[name] = part

    def copy(self, name: str, vector: Vector) -> Vector:
        """Store a copy of `vector`, in the memory of its predecessor if there is one."""
        if name in self:
            return self[name].copy_(vector)
        self[name] = vector.clone()
        return self[name]

    def zeros(self, name: str) -> Vector:
        if name in self:
            return self[name].zero_()
        self[name] = self.space.zeros()
        return self[name]

    def lasting(self, name: str) -> Vector:
        """A vector that outlives a change in the set of parameters. New ones start at zero."""
        for slot, p, weight in zip(
            self._slots, self.space.params, self.space.weights(), strict=True
        ):
            if (part := slot.get(name)) is None:
                slot[name] = torch.zeros_like(weight, dtype=wide(p.dtype))
            elif part.shape != weight.shape:
                raise misfit(p, part)
            elif part.device != weight.device or part.dtype != wide(p.dtype) or part.is_inference():
                slot[name] = brought_to(p, part.to(wide(p.dtype)))
        return self[name]

    def drop(self, *names: str) -> None:
        for key, slot in self.state.items():
            for name in names if isinstance(key, Tensor) else ():
                slot.pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "space"}
