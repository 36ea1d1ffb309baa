"""Stochastic rounding, by which a 16-bit tensor follows updates smaller than its last place.

The noise is a hash of the step and the position. So replicas agree, a resumed run repeats itself,
and no generator is involved.
"""

import torch
from torch import Tensor

_DROPPED_BITS = {torch.bfloat16: 16, torch.float16: 13}
_WORD = 2**32 - 1


def round_stochastically_(
    stack: Tensor, dtype: torch.dtype, seed: Tensor, rows: Tensor, columns: Tensor
) -> None:
    """Move each float32 entry to a neighbour in `dtype`, so that its mean is unchanged.

    `rows` and `columns` are the entries' positions in the whole matrix.
    """
    dropped = 2 ** _DROPPED_BITS[dtype] - 1
    key = _hash(seed)
    noise = (_hash(key + torch.cat([2 * rows + 1, 2 * columns])) & dropped).int()
    of_rows, of_columns = noise.split([len(rows), len(columns)], dim=2)
    offset = None
    if dtype is torch.float16:  # Its subnormal numbers are spaced as its smallest normal ones.
        tiny = torch.finfo(dtype).tiny
        offset = torch.where(stack.abs() < tiny, stack.sign() * tiny, 0.0)
        stack.add_(offset)
    bits = (of_rows.mT ^ of_columns) + stack.view(torch.int32)
    stack.copy_(bits.bitwise_and_(~dropped).view(torch.float32))
    if offset is not None:
        stack.sub_(offset)


def _hash(x: Tensor) -> Tensor:
    """Mixes 32 bits. No product leaves int64."""
    x = x & _WORD
    for multiplier in (0x21F0AAAD, 0x735A2D97):
        x = (x ^ (x >> 15)) * multiplier & _WORD
    return x ^ (x >> 15)
