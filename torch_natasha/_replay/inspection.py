"""Watches one pass, to learn what the parameters alone do not tell."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_TF32 = 2.0**-10
_MATMULS = {"linear", "matmul", "__matmul__", "mm", "bmm", "addmm", "baddbmm", "einsum"}


def _uses_tf32(name: str) -> bool:
    cudnn: Any = torch.backends.cudnn
    matmul = torch.backends.cuda.matmul
    if name not in _MATMULS and not name.startswith(("conv", "lstm", "gru", "rnn_")):
        return False
    flags = matmul if name in _MATMULS else cudnn.conv if name.startswith("conv") else cudnn.rnn
    return flags.fp32_precision == "tf32"


class Inspection(TorchFunctionMode):
    """Finds the coarsest rounding between the weights and the loss, and the leaves on the way."""

    def __init__(self, on_leaf: Callable[[Tensor], None]) -> None:
        super().__init__()
        self.eps = 0.0
        self._on_leaf = on_leaf

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        flowing = [t for t in (result, *args) if isinstance(t, Tensor) and t.requires_grad]
        # Without a graph, as under a zeroth-order method, the weights' results stand for all.
        for t in (result, *flowing) if flowing else ():
            if isinstance(t, Tensor) and t.is_floating_point():
                tf32 = t.is_cuda and t.dtype is torch.float32 and _uses_tf32(func.__name__)
                self.eps = max(self.eps, _TF32 if tf32 else torch.finfo(t.dtype).eps)
        if getattr(result, "grad_fn", None) is not None:
            for arg in flowing:
                if arg.is_leaf:
                    self._on_leaf(arg)
        return result
