"""Lanczos with full reorthogonalisation and thick restarts (Wu and Simon, 2000)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._precision import full_precision
from .._vectors import Space, Vector
from .eigenpair import Estimate, Product


def _combine(space: Space, basis: Tensor, weights: np.ndarray) -> Vector:
    with full_precision(basis.device):
        return space.unflatten(basis.new_tensor(weights) @ basis[: len(weights)]).normalise_()


def orthogonalise(space: Space, basis: Tensor, image: Tensor) -> tuple[np.ndarray, float]:
    """Remove the basis from `image`, in place. Returns what was removed, and the length left."""
    with full_precision(basis.device):
        removed = np.zeros(len(basis))
        # A pass leaves rounding errors in proportion to what it removed: repeat until it is small.
        for _ in range(4):
            overlap = space.total(basis @ image)
            image.addmv_(basis.T, overlap, alpha=-1)
            *overlaps, length = torch.cat([overlap, space.norm([image])[None]]).tolist()
            removed += overlaps
            if not math.hypot(*overlaps) > 0.01 * length:
                return removed, length
    return removed, 0.0


class _Polynomials:
    """Every basis vector is a polynomial in the Hessian, applied to the start."""

    def __init__(self) -> None:
        # A step has the overlaps and the length of a product; a restart has a rotation.
        self.history: list[tuple[np.ndarray, float | None]] = []
        self._floor, self._values, self._done = math.nan, np.ones(1), 0

    def amplification(self, floor: float) -> float:
        """They have no root under the lowest estimate, and the basis is orthonormal."""
        if floor != self._floor:
            self._floor, self._values, self._done = floor, np.ones(1), 0
        for factors, length in self.history[self._done :]:
            values = self._values
            if abs(values).max() > 1e60:
                break
            if length is None:
                self._values = np.append(factors.T @ values[:-1], values[-1])
            else:
                self._values = np.append(values, (floor * values[-1] - values @ factors) / length)
        self._done = len(self.history)
        return math.hypot(*self._values)


def lanczos(product: Product, start: Vector, size: int) -> Iterator[Estimate]:
    """Estimates of the lowest eigenpair, holding at most `size` vectors."""
    space, flat = start.space, start.flatten()
    size = min(size, space.numel)
    basis, projected = flat.new_empty((size, len(flat))), np.zeros((size, size))
    used, largest, asymmetry, mirrored = 0, 0.0, 0.0, np.zeros(0)
    polynomials = _Polynomials()
    while True:
        basis[used] = flat
        used += 1
        flat = product(space.unflatten(flat)).flatten()
        overlaps, length = orthogonalise(space, basis[:used], flat)
        if not math.isfinite(length):
            yield Estimate(math.nan, math.nan, lambda: start, largest, exhausted=True)
            return
        projected[used - 1, :used] = projected[:used, used - 1] = overlaps
        asymmetry = max(asymmetry, math.hypot(*(overlaps[:-1] - mirrored)))
        mirrored = np.append(np.zeros(used - 1), length)  # What the next overlaps should be.
        values, vectors = np.linalg.eigh(projected[:used, :used])
        largest = max(largest, float(abs(values).max()))
        # A remainder as small as the rounding errors may still hide an eigenvalue.
        exhausted = used == space.numel or length <= torch.finfo(space.dtype).eps ** 1.5 * largest
        if not exhausted:
            polynomials.history.append((overlaps, length))
        yield Estimate(
            float(values[0]),
            float(length * abs(vectors[-1, 0])),
            partial(_combine, space, basis, vectors[:, 0]),
            largest,
            exhausted,
            polynomials.amplification,
            asymmetry,
        )
        if exhausted:
            return
        flat /= length
        if used == size:
            # Keeping the top vectors too deflates the outliers that a network's Hessian has.
            low, high = max(1, size * 2 // 5), size // 4
            kept = [*range(low), *range(size - high, size)]
            used, rotation = len(kept), vectors[:, kept]
            with full_precision(basis.device):
                basis[:used] = basis.new_tensor(rotation.T) @ basis
            polynomials.history.append((rotation, None))
            projected[:used, :used], mirrored = np.diag(values[kept]), mirrored @ rotation
