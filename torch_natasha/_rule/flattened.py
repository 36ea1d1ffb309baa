"""Wrappers that hand an optimizer flat vectors, in which no matrix can be found."""

from __future__ import annotations

from collections.abc import Sequence

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._groups import Group, parameters
from .._instances import live_instances

FSDP1 = "FullyShardedDataParallel (FSDP1)"
_MARKS = {
    "_fsdp_flattened": FSDP1,
    "_is_flat_param": FSDP1,
    "local_shards": "ShardedTensor",
    "ds_id": "DeepSpeed's ZeRO",
}


def may_precondition(group: Group) -> bool:
    return group["precondition"] is not False and group["rank"] != 0


def _preconditioned(groups: list[Group]) -> list[Tensor]:
    return parameters(list(filter(may_precondition, groups)))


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


def is_fsdp1_in_use() -> bool:
    if not (dist.is_available() and dist.is_initialized()):
        return False
    return bool(live_instances(lambda kind: kind.__name__ == "FullyShardedDataParallel"))
