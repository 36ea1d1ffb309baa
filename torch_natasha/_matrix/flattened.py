"""Wrappers that hand an optimizer flat vectors, in which no matrix can be found."""

import weakref
from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parameter import is_lazy

from .._base.groups import Group, parameters

FSDP1 = "FullyShardedDataParallel (FSDP1)"
_MARKS = {
    "_fsdp_flattened": FSDP1,
    "_is_flat_param": FSDP1,
    "local_shards": "ShardedTensor",
    "ds_id": "DeepSpeed's ZeRO",
}


def _preconditioned(groups: list[Group]) -> list[Tensor]:
    return parameters([group for group in groups if group["precondition"] is not False])


def refusal(wrapper: str) -> ValueError:
    return ValueError(
        f"These parameters have been flattened by {wrapper}, so their matrices cannot be "
        "preconditioned. Use FSDP2 (torch.distributed.fsdp.fully_shard), DistributedDataParallel "
        "or ZeroRedundancyOptimizer; or pass precondition=False, which is AdamW."
    )


def refuse_flattened(groups: list[Group]) -> None:
    for p in _preconditioned(groups):
        for mark, wrapper in _MARKS.items():
            if hasattr(p, mark):
                raise refusal(wrapper)


def refuse_flat_replacement(before: Sequence[Tensor], groups: list[Group]) -> None:
    """DeepSpeed takes a group's weights out, and puts one vector in their place."""
    now, known = set(parameters(groups)), set(before)
    gone = [p for p in before if p not in now and not is_lazy(p)]
    if any(p.ndim > 1 for p in gone):
        for p in _preconditioned(groups):
            is_buffer = not isinstance(p, nn.Parameter) or p.numel() == sum(map(Tensor.numel, gone))
            # Accelerate puts in stand-ins of one entry, until it has sharded the model.
            if p not in known and p.ndim == 1 and p.numel() > 1 and is_buffer:
                raise refusal("DeepSpeed's ZeRO or mixed precision, or by a similar wrapper")


class Fsdp1Watch:
    """FSDP1 may wrap a model after its optimizer is built. The weights that it drops get no mark,
    and never a gradient. So until the first gradient, this notes whether FSDP1 has taken a module.
    """

    def __init__(self) -> None:
        self._parents = parents = set[str]()
        handle = register_module_module_registration_hook(
            lambda parent, _name, _child: parents.add(type(parent).__name__)
        )
        self._stop = weakref.finalize(self, handle.remove)

    def check(self, has_gradients: bool) -> None:
        if has_gradients:
            self._stop()
        elif self._stop.alive and "FullyShardedDataParallel" in self._parents:
            raise refusal(FSDP1)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Fsdp1Watch, ()
