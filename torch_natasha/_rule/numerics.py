"""What keeps the arithmetic in range, accurate and free of denormal numbers."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor


def safe(divisor: Tensor) -> Tensor:
    """For a quotient whose numerator is zero wherever the divisor is."""
    return divisor.clamp_min(torch.finfo(divisor.dtype).tiny)


def flush_(x: Tensor, squared: bool = False) -> Tensor:
    """Zero what is about to decay into denormals, or whose products would: they slow a CPU."""
    if not x.is_cpu:
        return x
    least = 1000 * torch.finfo(x.dtype).tiny
    return torch.hardshrink(x, least**0.5 if squared else least, out=x)


def squarable(largest: Tensor, lift: bool) -> Tensor:
    """A factor after which a gradient with this largest entry can be squared and summed.

    It is 1 unless that entry is beyond about 1e15 in float32; or with `lift`, under 1e-15.
    """
    limits = torch.finfo(largest.dtype)
    allowed = largest.clamp(limits.tiny**0.4 if lift else 0.0, limits.max**0.4)
    return torch.where(largest > 0, allowed / largest, 1.0)


def orthonormalize(x: Tensor, total: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """The Q of each matrix's QR decomposition, and whether it was found.

    Cholesky's method is batched, never waits for a GPU, and needs only the `total` of a small
    matrix over the shards. It squares the condition number, so a first pass with a shift lowers
    that (Fukaya et al., shifted CholeskyQR).
    """
    shift, failures = 4 * x.shape[2] * torch.finfo(x.dtype).eps, []
    for pass_shift in (shift, 0.0):
        gram = total(x.mT @ x)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + pass_shift)
        factor, failure = _cholesky(gram)
        x = torch.linalg.solve_triangular(factor, x, upper=True, left=False)
        failures.append(failure)
    return x, (failures[0] + failures[1] == 0)[:, None, None]


def _cholesky(gram: Tensor) -> tuple[Tensor, Tensor]:
    try:
        return torch.linalg.cholesky_ex(gram, upper=True)
    except NotImplementedError:  # Apple's GPUs under older torch.
        factor, failure = torch.linalg.cholesky_ex(gram.cpu(), upper=True)
        return factor.to(gram.device), failure.to(gram.device)
