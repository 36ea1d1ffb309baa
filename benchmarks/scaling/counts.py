"""What can be counted without a GPU: on the meta device, a step takes a GPU's path."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .weights import OPTIMIZERS, Size, Stepper, state_bytes, weights

COUNTED = OPTIMIZERS | {
    "AdamW": ("adamw", {"fused": False, "foreach": True}),
    "`state_dtype`": ("natashaw", {"state_dtype": torch.bfloat16}),
}
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "baddbmm_")


def _on_device(tree: Any) -> list[Tensor]:
    return [t for t in tree_leaves(tree) if isinstance(t, Tensor) and t.is_meta]


def _operations(name: str, args: Any, result: Any) -> int:
    """Of matrix products and decompositions. The rest is bound by memory."""
    if name in _PRODUCTS:
        return 2 * result.numel() * _on_device(args)[-1].shape[-2]
    if name == "linalg_solve_triangular":
        return result.numel() * args[0].shape[-1]
    return args[0].numel() * args[0].shape[-1] // 3 if name == "linalg_cholesky_ex" else 0


class Counter(TorchDispatchMode):
    """A `foreach` operation counts as one kernel. It reads its inputs and writes its outputs."""

    kernels = moved = operations = alive = peak = 0

    def _allocate(self, count: int) -> None:
        self.alive += count
        self.peak = max(self.peak, self.alive)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        inputs, outputs = (
            _on_device((args, kwargs)),
            _on_device(args[0] if result is None else result),
        )
        for storage in {t.untyped_storage() for t in outputs} - {
            t.untyped_storage() for t in inputs
        }:
            self._allocate(storage.nbytes())
            weakref.finalize(storage, self._allocate, -storage.nbytes())
        if outputs and not func.is_view and not name.startswith(("empty", "_unsafe_view")):
            self.kernels += 1
            self.moved += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in inputs + outputs)
            self.operations += _operations(name, args, result)
        return result


def counts(name: str, size: Size) -> dict[str, str]:
    with torch.device("meta"):
        model = weights(*size)
    method, options = COUNTED[name]
    stepper, whole = Stepper(model, method, **options), sum(p.nbytes for p in model.parameters())
    with Counter() as counter:
        stepper.advance(1)
    held = state_bytes(stepper.opt)
    return {
        "Optimizer": name,
        "Kernels": f"{counter.kernels:,}",
        "GB moved": f"{counter.moved / 1e9:.1f}",
        "GFLOP in products": f"{counter.operations / 1e9:,.0f}",
        "State": f"{held / whole:.2f}",
        "Peak, with the state": f"{(held + counter.peak) / whole:.2f}",
    }
