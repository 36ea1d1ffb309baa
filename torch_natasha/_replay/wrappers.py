"""A parameter has no mark of the DDP or ZeRO around it. Those show themselves when they run."""

import sys
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .._base.private import TorchDispatchMode, active_ddp, ddp_of_replicate


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


@contextmanager
def uncompiled() -> Iterator[None]:
    """Hooks see nothing inside compiled code."""
    with torch.compiler.set_stance("force_eager"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*when there are global hooks")
        yield


class Lookout:
    """Notes the modules that are called, from now until it is closed or dropped."""

    def __init__(self) -> None:
        met = self._met = weakref.WeakValueDictionary[int, nn.Module]()

        def meet(root: nn.Module, _args: object) -> None:
            if not torch.compiler.is_compiling() and id(root) not in met:
                met.update({id(module): module for module in (active_ddp() or root).modules()})

        hook = nn.modules.module.register_module_forward_pre_hook(meet)
        self.close = weakref.finalize(self, hook.remove)

    def saw(self, params: Sequence[Tensor]) -> bool:
        return any(_holding(params, list(self._met.values())))

    def wrappers(self, params: Sequence[Tensor]) -> list[DistributedDataParallel]:
        """A process group alone does not mean that a model is shared: each rank may have one."""
        modules = list(self._met.values())
        found = [module for module in modules if isinstance(module, DistributedDataParallel)]
        if replicate := sys.modules.get("torch.distributed._composable.replicate"):
            replicas = (module for module in modules if isinstance(module, replicate.DDP))
            found += filter(None, (ddp_of_replicate(replicate.replicate, m) for m in replicas))
        return _holding(params, found)


def _holding(params: Sequence[Tensor], modules: list[Any]) -> list[Any]:
    ours = set(map(id, params))
    return [module for module in modules if not ours.isdisjoint(map(id, module.parameters()))]


class Traffic(TorchDispatchMode):
    """Notes whether the code inside it talks to other processes, and whether to single ones."""

    def __init__(self) -> None:
        super().__init__()
        self.any = self.point_to_point = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if "c10d" in func.namespace:
            self.any = True
            self.point_to_point |= "send" in func.name() or "recv" in func.name()
        return func(*args, **kwargs or {})


class ZeroWatch:
    """Until it is closed, it calls an optimizer's method when ZeRO is about to step that one."""

    def __init__(self, on_step: Callable[[], None] | None = None) -> None:
        self.close: Callable[[], Any] = bool
        if on_step is None or not is_distributed():
            return
        method = weakref.WeakMethod(on_step)

        def before_step(outer: torch.optim.Optimizer, *_: Any) -> None:
            is_zero = any(c.__name__ == "ZeroRedundancyOptimizer" for c in type(outer).__mro__)
            if is_zero and (bound := method()) and vars(outer).get("optim") is bound.__self__:  # type: ignore[attr-defined]
                bound()

        self.close = weakref.finalize(self, register_optimizer_step_pre_hook(before_step).remove)

    def __reduce__(self) -> tuple[Any, ...]:
        return ZeroWatch, ()
