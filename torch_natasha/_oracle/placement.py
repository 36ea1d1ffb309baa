"""Puts the model at another point for the length of one evaluation."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from .._private import is_shared
from .._vectors import Vector, copies, copy_all_

_WORTH_A_SWAP = 2**14  # Entries. Below this, three copies cost about as little.


def _can_swap(p: Tensor) -> bool:
    """Whether exchanging its storage, which is free, reaches everything that reads it.

    CUDA graphs read fixed addresses, and views (cuDNN's flat weights) keep the old storage.
    """
    if p.numel() < _WORTH_A_SWAP or not p.is_cpu:
        return False
    return not is_shared(p) and p.untyped_storage().nbytes() == p.nbytes


@contextmanager
def placed(point: Vector) -> Iterator[None]:
    swapped, copied, values = [], [], []
    for p, part in zip(point.space.weights(), point, strict=True):
        if not point.space.sharded and _can_swap(p):  # FSDP ignores an exchange.
            swapped.append((p, p.data, part))
        else:
            copied.append(p)
            values.append(part)
    home = copies(copied)
    try:
        copy_all_(copied, values)
        for p, _, part in swapped:
            p.data = part.to(p.dtype)
        yield
    finally:
        copy_all_(copied, home)
        for p, data, _ in swapped:
            p.data = data
