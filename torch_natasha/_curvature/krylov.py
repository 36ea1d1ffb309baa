"""Band Lanczos (Ruhe), with full reorthogonalisation and thick restarts (Wu and Simon, 2000).

One start vector sees each eigenvalue once, however often it is repeated. Several see more copies.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base.precision import product
from .._base.vectors import Space, Vector
from .estimates import Product


class NonFiniteHessianError(ValueError):
    pass


def orthogonalise(space: Space, basis: Tensor, image: Tensor) -> tuple[np.ndarray, float]:
    """Remove the basis from `image`, in place. Returns what was removed, and the length left."""
    removed = np.zeros(len(basis))
    # A pass leaves rounding errors in proportion to what it removed: repeat until it is small.
    for _ in range(4):
        overlap = space.total(product(basis, image))
        image.sub_(product(overlap, basis))
        *overlaps, length = torch.cat([overlap, space.norm([image])[None]]).tolist()
        removed += overlaps
        if not math.hypot(*overlaps) > 0.01 * length:
            return removed, length
    return removed, 0.0


@dataclass
class Ritz:
    """Rising estimates. A column of `rotation` has a vector's coordinates in the basis."""

    values: np.ndarray
    residuals: np.ndarray
    rotation: np.ndarray


class Krylov:
    """An orthonormal basis of at most `size` vectors, the last `block` not yet multiplied.

    `start` is a unit vector. `draw` gives random ones: the rest of the block, and a way on from an
    invariant subspace. Without it, such a subspace is the end.

    Attributes:
        asymmetry: How far the products so far are from those of one symmetric matrix.
    """

    def __init__(
        self,
        space: Space,
        product: Product,
        start: Tensor,
        size: int,
        draw: Callable[[], Tensor] | None = None,
        block: int = 1,
    ) -> None:
        self._space, self._product, self._draw = space, product, draw
        size = min(size, space.numel)
        self._basis = start.new_empty((size, len(start)))
        self._basis[0] = start
        self._projected = np.zeros((size, size))
        self._held, self._used = 1, 0
        self._largest = self.asymmetry = 0.0
        for _ in range(min(block, size) - 1):
            self._append_random()

    @property
    def exhausted(self) -> bool:
        return self._used == self._held

    @property
    def full(self) -> bool:
        return self._held == len(self._basis) < self._space.numel

    def step(self) -> tuple[np.ndarray, float]:
        """Multiply one vector, unless `full`. Returns what `orthogonalise` does for its image."""
        used, held = self._used, self._held
        image = self._product(self._space.unflatten(self._basis[used])).flatten()
        overlaps, length = orthogonalise(self._space, self._basis[:held], image)
        if not math.isfinite(length + overlaps.sum()):
            raise NonFiniteHessianError(
                "The Hessian is not finite at these weights. Look for a square root, a norm or a "
                "logarithm at zero in the loss."
            )
        mismatch = overlaps[:used] - self._projected[used, :used]
        self.asymmetry = max(self.asymmetry, math.hypot(*mismatch))
        self._projected[used, :held] = self._projected[:held, used] = overlaps
        self._largest = max(self._largest, math.hypot(length, *overlaps))
        self._used += 1
        if held < self._space.numel:
            # A remainder as small as the rounding errors may still hide an eigenvalue.
            if length > torch.finfo(self._space.dtype).eps ** 1.5 * self._largest:
                self._projected[used, held] = self._projected[held, used] = length
                self._basis[held], self._held = image.div_(length), held + 1
            else:
                self._append_random()
        return overlaps, length

    def ritz(self) -> Ritz:
        used = self._used
        values, rotation = np.linalg.eigh(self._projected[:used, :used])
        spill = self._projected[used : self._held, :used] @ rotation
        return Ritz(values, np.hypot.reduce(spill, initial=0.0), rotation)

    def vectors(self, rotation: np.ndarray) -> Tensor:
        return product(self._basis.new_tensor(rotation.T), self._basis[: len(rotation)])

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

    def _append_random(self) -> None:
        if self._draw is not None:
            flat = self._draw()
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
