"""The cheap way to flatten a spectrum: lower its top few singular values to the last of them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .chunks import Chunks
from .geometry import COLUMNS, ROWS, Geometry

_LOWEST_LEVEL = 0.01  # Or a matrix of a lower rank would be left with only its rounding errors.
_FRESH_START = 1e-3
_DAMPING = 1e-6


def power_step(x: Chunks[Tensor], basis: Tensor, geometry: Geometry, positions: Tensor) -> Tensor:
    """A better estimate of the top singular vectors on the short side. `basis` may be zeros.

    Every process has the whole basis, and its own entries of a line are at `positions`.
    """
    start = F.normalize(basis + _FRESH_START * _cosines(basis), dim=1)
    own = start.index_select(1, positions)
    image = x.sum(lambda chunk: geometry.as_tall(chunk).mT @ _project(chunk, own, geometry))
    image = geometry.total(torch.zeros_like(basis).index_copy_(1, positions, image), ROWS, COLUMNS)
    return _orthonormal(image + _DAMPING * start)


def lower_top(x: Chunks[Tensor], own_basis: Tensor, geometry: Geometry) -> Chunks[Tensor]:
    """Each matrix must have a Frobenius norm of 1."""
    coordinates = x.map(lambda chunk: _project(chunk, own_basis, geometry))
    squares = coordinates.sum(lambda chunk: chunk.square().sum(1, keepdim=True))
    values = geometry.total(squares, geometry.long).sqrt().clamp_min(_LOWEST_LEVEL)
    excess = own_basis * (1 - values.amin(2, keepdim=True) / values)

    def lowered(chunk: Tensor, along: Tensor) -> Tensor:
        left, right = (along, excess) if geometry.long == ROWS else (excess, along)
        return torch.baddbmm(chunk, left, right.mT, alpha=-1)

    return x.combine(coordinates, lowered)


def _project(x: Tensor, own_basis: Tensor, geometry: Geometry) -> Tensor:
    return geometry.total(geometry.as_tall(x) @ own_basis, geometry.short)


def _cosines(basis: Tensor) -> Tensor:
    """The first columns of the DCT-IV matrix, which are orthonormal and have no zeros."""
    _, length, rank = basis.shape
    middles = torch.arange(length, dtype=basis.dtype, device=basis.device) + 0.5
    return torch.outer(middles, middles[:rank] * (math.pi / length)).cos() * (2 / length) ** 0.5


def _orthonormal(x: Tensor) -> Tensor:
    """The Q of a QR decomposition, by Cholesky's method, which never waits for a GPU.

    That squares the condition number, so it needs float64, which Apple's GPUs lack.
    """
    exact = F.normalize((x.cpu() if x.is_mps else x).double(), dim=1)
    gram = exact.mT @ exact
    gram.diagonal(dim1=1, dim2=2).add_(1e-13)
    factor, _ = torch.linalg.cholesky_ex(gram, upper=True)
    return torch.linalg.solve_triangular(factor, exact, upper=True, left=False).to(x)
