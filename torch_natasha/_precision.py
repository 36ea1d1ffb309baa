"""The user may allow coarse products for the model. Ours would magnify their rounding."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32."""
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if hasattr(torch.backends, "fp32_precision"):  # From torch 2.9 on.
            backends: Any = torch.backends
            for backend in (backends.cuda.matmul, backends.mkldnn.matmul):
                if (precision := backend.fp32_precision) in ("tf32", "bf16"):
                    stack.callback(setattr, backend, "fp32_precision", precision)
                    backend.fp32_precision = "ieee"
        elif (precision := torch.get_float32_matmul_precision()) != "highest":
            stack.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
        yield


def has_coarse_products() -> bool:
    """Whether a CPU may round float32 products to bfloat16, as the precision "medium" allows."""
    if hasattr(torch.backends, "fp32_precision"):  # From torch 2.9 on.
        backends: Any = torch.backends
        return backends.mkldnn.matmul.fp32_precision in ("tf32", "bf16")
    return torch.get_float32_matmul_precision() == "medium"
