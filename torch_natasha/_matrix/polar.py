"""The polar factor of a matrix, which has its singular vectors and singular values near 1.

It takes Muon's five Newton-Schulz steps. Each multiplies the matrix by a polynomial of its small
Gram matrix, so several steps can be taken on the Gram matrix alone, and applied in one product.
"""

from functools import partial

import torch
from torch import Tensor

from .._base.precision import has_coarse_products
from .chunks import Chunks
from .geometry import COLUMNS, ROWS, Geometry

_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315
_GRAM_FORM_PAYS = 1.5  # From this ratio of the sides on.
_BAND = 128


def iteration_dtype(device: torch.device, dtype: torch.dtype) -> torch.dtype:
    """For a step that is computed in `dtype`. bfloat16 is too coarse for the Gram form."""
    if dtype is torch.float64 or (device.type == "cpu" and has_coarse_products(device)):
        return torch.float64
    return torch.float32 if device.type == "cpu" else torch.float16


def polar(x: Chunks[Tensor], geometry: Geometry, streamed: bool) -> Chunks[Tensor]:
    """Each matrix must have a Frobenius norm of at most 1. Its lines must be whole."""
    dtype = x[0].dtype

    def gram_matrix(chunk: Tensor) -> Tensor:
        tall = geometry.as_tall(chunk)
        gram = _symmetric(tall.mT, tall)
        return gram.float() if streamed and dtype is torch.float16 else gram  # To be summed.

    for steps in _stages(geometry, dtype):
        gram = x.sum(gram_matrix)
        gram = geometry.total(gram, ROWS, COLUMNS).to(dtype) if streamed else gram
        x = x.spend(partial(geometry.times, factor=_newton_schulz(gram, steps)))
    return x


def _stages(geometry: Geometry, dtype: torch.dtype) -> list[int]:
    """The steps to take on each new Gram matrix.

    In float16, rounding makes some of its eigenvalues negative, and more than three steps would
    blow those up. So it is formed afresh, as in Gram Newton-Schulz (Dao et al.).
    """
    if geometry.lengths[geometry.long] < _GRAM_FORM_PAYS * geometry.lengths[geometry.short]:
        return [1, 1, 1, 1, 1]
    return [2, 3] if dtype is torch.float16 else [5]


def _newton_schulz(gram: Tensor, steps: int) -> Tensor:
    """What this many steps multiply the matrix by."""
    factor = product = _polynomial(gram)
    for _ in range(steps - 1):
        gram = _symmetric(_symmetric(factor, gram), factor)
        factor = _polynomial(gram)
        product = _symmetric(product, factor)
    return product


def _polynomial(gram: Tensor) -> Tensor:
    if _has_bands(gram):
        value = _symmetric(gram, gram).mul_(_QUINTIC).add_(gram, alpha=_CUBIC)
    else:
        value = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
    value.diagonal(dim1=1, dim2=2).add_(_LINEAR)
    return value


def _has_bands(left: Tensor) -> bool:
    """A GPU is faster at one large product than at a few that save a third of the arithmetic."""
    return left.is_cpu and left.shape[1] >= 2 * _BAND and not torch.compiler.is_compiling()


def _symmetric(left: Tensor, right: Tensor) -> Tensor:
    """A product that is known to be symmetric, so that its upper triangle is enough."""
    if not _has_bands(left):
        return left @ right
    size = left.shape[1]
    product = left.new_empty(len(left), size, size)
    for start in range(0, size, _BAND):
        band = slice(start, start + _BAND)
        rows = left[:, band] @ right[:, :, start:]
        product[:, band, start:] = rows
        product[:, band.stop :, band] = rows[:, :, _BAND:].mT
    return product
