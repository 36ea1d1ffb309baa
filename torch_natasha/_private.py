"""Torch's private names, each with what we do if a release or a build lacks it.

docs/development.md lists the few that are read elsewhere.
"""

# ruff: noqa: SLF001
from __future__ import annotations

from collections import UserDict
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode

F = TypeVar("F", bound=Callable[..., Any])


def version(tensor: Tensor) -> int:
    """It rises with each write in place. Without it, such writes go unnoticed."""
    return getattr(tensor, "_version", 0)


def is_shared(tensor: Tensor) -> bool:
    """Whether another tensor may hold the same memory."""
    storage = tensor.untyped_storage()  # The second holder.
    try:
        return torch._C._storage_Use_Count(storage._cdata) > 2
    except AttributeError:
        return True


@contextmanager
def unseen(tensors: Sequence[Tensor]) -> Iterator[Sequence[Tensor]]:
    """Writes to what it yields count no version, so that a graph of the user's stays valid."""
    guard = getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", None)
    with guard() if guard else torch.no_grad():
        yield tensors if guard else [tensor.data for tensor in tensors]


def fused_sgd() -> Callable[..., None] | None:
    return getattr(torch, "_fused_sgd_", None)


def never_compiled(function: F) -> F:
    """The public decorator imports Dynamo, which takes a second."""
    return getattr(torch, "_disable_dynamo", torch.compiler.disable)(function)


def not_compiled_itself(function: F) -> F:
    """As `never_compiled`, but the functions that it calls may be compiled."""
    return getattr(torch, "_disable_dynamo", torch.compiler.disable)(function, recursive=False)


def mark_static_address(tensors: Sequence[Tensor]) -> None:
    from torch._dynamo import mark_static_address as mark

    for tensor in tensors:
        mark(tensor, guard=False)


def after_backward(callback: Callable[[], None]) -> None:
    """Call it when the backward pass under way has ended. Without the queue it is never called."""
    engine = getattr(torch.autograd.Variable, "_execution_engine", None)
    if queue := getattr(engine, "queue_callback", None):
        # Twice over, to run after the callbacks in which DDP and FSDP write the gradients.
        queue(lambda: queue(callback))


def scaler_record(scaler: torch.amp.GradScaler, optimizer: Any) -> dict[str, Any]:
    """What a scaler notes of an optimizer."""
    return scaler._per_optimizer_states[id(optimizer)]


def active_ddp() -> nn.Module | None:
    """The DDP whose `forward` is running."""
    return nn.parallel.DistributedDataParallel._get_active_ddp_module()


def ddp_of_replicate(replicate: Any, module: nn.Module) -> Any:
    return getattr(replicate.state(module), "_ddp", None)


def serves(scaler: torch.amp.GradScaler, device: torch.device) -> bool:
    return torch.device(getattr(scaler, "_device", device)).type == device.type


def buffers_of(module: nn.Module) -> MutableMapping[str, Any]:
    """A module's own buffers by name. Assigning to an entry replaces that buffer."""
    found = getattr(module, "_buffers", None)
    return _Buffers(module) if found is None else found


class _Buffers(UserDict[str, Any]):
    def __init__(self, module: nn.Module) -> None:
        self._module = module

    @property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        return dict(self._module.named_buffers(recurse=False, remove_duplicate=False))

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self._module, name, value)
