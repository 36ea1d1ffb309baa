"""Band Lanczos (Ruhe), for several eigenpairs at both ends of the spectrum.

One start vector sees each eigenvalue once, however often it is repeated. `block` of them see up to
`block` copies.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._precision import full_precision
from .._vectors import Space, Vector
from .eigenpair import Product
from .lanczos import orthogonalise


@dataclass
class Ritz:
    """Rising estimates. A column of `rotation` has a vector's coordinates in the basis."""

    values: np.ndarray
    residuals: np.ndarray
    rotation: np.ndarray


class Krylov:
    """An orthonormal basis of at most `size` vectors, the last `block` not yet multiplied."""

    def __init__(
        self, space: Space, product: Product, draw: Callable[[], Tensor], block: int, size: int
    ) -> None:
        self._space, self._product, self._draw = space, product, draw
        size, first = min(size, space.numel), draw()
        self._basis = first.new_empty((size, len(first)))
        self._projected = np.zeros((size, size))
        self._held = self._used = 0
        self._largest = 0.0
        self._append(first)
        while self._held < min(block, size):
            self._append(draw())

    @property
    def exhausted(self) -> bool:
        return self._used == self._space.numel

    @property
    def full(self) -> bool:
        return self._held == len(self._basis) < self._space.numel

    def step(self) -> None:
        """One product. There must be room for it."""
        used, held = self._used, self._held
        image = self._product(self._space.unflatten(self._basis[used])).flatten()
        overlaps, length = orthogonalise(self._space, self._basis[:held], image)
        if not math.isfinite(length + overlaps.sum()):
            raise ValueError(
                "The Hessian is not finite at these weights. Look for a square root, a norm or a "
                "logarithm at zero in the loss."
            )
        self._projected[used, :held] = self._projected[:held, used] = overlaps
        self._largest = max(self._largest, math.hypot(length, *overlaps))
        self._used += 1
        if held == self._space.numel:
            return
        if length > torch.finfo(self._space.dtype).eps * self._largest:
            self._projected[used, held] = self._projected[held, used] = length
            self._basis[held], self._held = image / length, held + 1
        else:  # The basis spans an invariant subspace, so the search goes on outside it.
            self._append(self._draw())

    def ritz(self) -> Ritz:
        used = self._used
        values, rotation = np.linalg.eigh(self._projected[:used, :used])
        spill = self._projected[used : self._held, :used] @ rotation
        return Ritz(values, np.linalg.norm(spill, axis=0), rotation)

    def vectors(self, rotation: np.ndarray) -> Tensor:
        with full_precision(self._basis.device):
            return self._basis.new_tensor(rotation.T) @ self._basis[: self._used]

    def restart(self, ritz: Ritz, kept: list[int]) -> None:
        """Make room, keeping these estimates."""
        used, held, count = self._used, self._held, len(kept)
        rotation, end = ritz.rotation[:, kept], count + held - used
        spill = self._projected[used:held, :used] @ rotation
        self._basis[:count] = self.vectors(rotation)
        self._basis[count:end] = self._basis[used:held].clone()
        self._projected[:] = 0
        self._projected[:count, :count] = np.diag(ritz.values[kept])
        self._projected[count:end, :count], self._projected[:count, count:end] = spill, spill.T
        self._used, self._held = count, end

    def _append(self, flat: Tensor) -> None:
        length = orthogonalise(self._space, self._basis[: self._held], flat)[1]
        self._basis[self._held] = flat / length
        self._held += 1


def ends(count: int, each: int) -> list[int]:
    """The first and the last `each` of `count` indices."""
    return sorted({*range(min(each, count)), *range(max(0, count - each), count)})


def without(space: Space, vectors: Tensor, vector: Vector) -> Tensor:
    """`vector`, flat, and orthogonal to the orthonormal `vectors`."""
    orthogonalise(space, vectors, flat := vector.flatten())
    return flat
