"""Torch's private names. Each has a test."""

# ruff: noqa: SLF001
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode

fused_sgd_ = torch._fused_sgd_
# Writes inside it count no version.
unseen = torch._C._AutoDispatchBelowADInplaceOrView


def version(tensor: Tensor) -> int:
    """It rises with each write in place. An inference tensor has none."""
    return 0 if tensor.is_inference() else tensor._version


def is_shared(tensor: Tensor) -> bool:
    """Whether another tensor may hold the same memory."""
    storage = tensor.untyped_storage()  # The second holder.
    return torch._C._storage_Use_Count(storage._cdata) > 2


def never_compiled[F: Callable[..., Any]](function: F) -> F:
    """The public decorator imports Dynamo, which takes a second."""
    return cast(F, torch._disable_dynamo(function))


def not_compiled_itself[F: Callable[..., Any]](function: F) -> F:
    """As `never_compiled`, but the functions that it calls may be compiled."""
    return cast(F, torch._disable_dynamo(function, recursive=False))


def after_backward(callback: Callable[[], None]) -> None:
    """Queued twice over, to run after the callbacks in which DDP and FSDP write the gradients."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(lambda: queue(callback))


def serves(scaler: torch.amp.GradScaler, device: torch.device) -> bool:
    return torch.device(scaler._device).type == device.type


def buffers_of(module: nn.Module) -> dict[str, Any]:
    """A module's own buffers by name. Assigning to an entry replaces that buffer."""
    return module._buffers


def mark_static_address(tensors: Sequence[Tensor]) -> None:
    from torch._dynamo import mark_static_address as mark

    for tensor in tensors:
        mark(tensor, guard=False)


def scaler_record(scaler: torch.amp.GradScaler, optimizer: Any) -> dict[str, Any]:
    """What a scaler notes of an optimizer."""
    return scaler._per_optimizer_states[id(optimizer)]


def active_ddp() -> nn.Module | None:
    """The DDP whose `forward` is running."""
    return nn.parallel.DistributedDataParallel._get_active_ddp_module()


def ddp_of_replicate(replicate: Any, module: nn.Module) -> Any:
    return getattr(replicate.state(module), "_ddp", None)
