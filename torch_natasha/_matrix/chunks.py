"""A value in pieces that are computed when they are needed, so that a huge table is streamed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor


class Chunks[T]:
    """It keeps only the latest chunk. Most weights have just one, which is thus computed once."""

    def __init__(self, count: int, compute: Callable[[int], T]) -> None:
        self.count = count
        self._index, self._latest = 0, compute(0) if count == 1 else None
        self._compute: Any = None if count == 1 else compute  # It holds all that came before.

    def __getitem__(self, index: int) -> T:
        if self._latest is None or index != self._index:
            self._latest = None
            self._index, self._latest = index, self._compute(index)
        return self._latest

    def map[U](self, function: Callable[[T], U]) -> Chunks[U]:
        return Chunks(self.count, lambda index: function(self[index]))

    def spend[U](self, function: Callable[[T], U]) -> Chunks[U]:
        """`map`, as the last use of these, so that a lone chunk's memory is free at once."""
        mapped = self.map(function)
        self.release()
        return mapped

    def release(self) -> None:
        self._latest = None

    def combine[U](self, other: Chunks[Any], function: Callable[[T, Any], U]) -> Chunks[U]:
        return Chunks(self.count, lambda index: function(self[index], other[index]))

    def sum(self, function: Callable[[T], Tensor]) -> Tensor:
        total = function(self[0])
        for index in range(1, self.count):
            total = total + function(self[index])
        return total
