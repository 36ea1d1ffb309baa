"""The user may allow coarse products for the model. Ours would magnify their rounding.

Torch's switches for that are global, so they are only read.
"""

from typing import Any

import torch
from torch import Tensor

_CHUNK = 2**18  # Along the longest side, so that the float64 copies stay small.


def has_coarse_products(device: torch.device) -> bool:
    """Whether float32 products may be rounded to TF32 or bfloat16 there."""
    backends: Any = torch.backends
    backend = {"cuda": backends.cuda, "cpu": backends.mkldnn, "xpu": backends.mkldnn}
    return device.type in backend and backend[device.type].matmul.fp32_precision in ("tf32", "bf16")


def product(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second`, of matrices or vectors, whatever autocast and TF32 would allow."""
    kind = first.device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        with torch.autocast(kind, enabled=False):
            return product(first, second)
    if first.dtype is not torch.float32 or not has_coarse_products(first.device):
        return first @ second
    if second.ndim == 2 and second.shape[1] > _CHUNK:
        return torch.cat([product(first, part) for part in second.split(_CHUNK, 1)], -1)
    if first.ndim == 2 and len(first) > _CHUNK:
        return torch.cat([product(part, second) for part in first.split(_CHUNK)])
    pairs = zip(first.split(_CHUNK, -1), second.split(_CHUNK), strict=True)
    return torch.stack([a.double() @ b.double() for a, b in pairs]).sum(0).float()
