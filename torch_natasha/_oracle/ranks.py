"""What the processes of a DDP or FSDP2 job must agree on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .._instances import live_instances
from .._vectors import Space, Vector
from .errors import ShardingError

_OTHER_WRAPPERS = ("_ReplicateState", "PipelineStage", "_PipelineStage")


def refuse_flat_shards(params: Sequence[Tensor]) -> None:
    if any(hasattr(p, "_fsdp_flattened") or hasattr(p, "local_shards") for p in params):
        raise ShardingError(
            "These parameters are sharded by FullyShardedDataParallel (FSDP1) or ShardedTensor, "
            "whose shards have lost their shapes and cannot be measured as a whole. Use FSDP2 "
            "(torch.distributed.fsdp.fully_shard), or DistributedDataParallel."
        )


def is_partition(params: Sequence[Tensor]) -> bool:
    """Whether a ZeroRedundancyOptimizer is building this rank's optimizer from these."""
    if not (dist.is_available() and dist.is_initialized()):
        return False
    wrappers = live_instances(
        lambda kind: any(base.__name__ == "ZeroRedundancyOptimizer" for base in kind.__mro__)
    )
    return any(
        set(params) <= {p for group in wrapper.param_groups for p in group["params"]}
        for wrapper in wrappers
        if hasattr(wrapper, "param_groups") and not hasattr(wrapper, "optim")
    )


def _wrappers(params: Sequence[Tensor]) -> list[DistributedDataParallel]:
    # An initialised process group alone does not mean that this model is shared: the ranks may
    # each train one of their own.
    ours, wrappers = set(map(id, params)), []
    for found in live_instances(
        lambda kind: issubclass(kind, DistributedDataParallel) or kind.__name__ in _OTHER_WRAPPERS
    ):
        fields = vars(found)
        module = fields.get("submod", found if "reducer" in fields else None)
        if waiting := fields.get("_init_args"):  # `replicate` builds its DDP in the first pass.
            module = waiting[0]
        if module is None or ours.isdisjoint(map(id, module.parameters())):
            continue
        if "submod" in fields:
            if found.group_size > 1:
                raise ShardingError(
                    "These parameters are one stage of a pipeline, and the stages' optimizers "
                    "would not evaluate in step. Use FSDP2 (fully_shard) to split the model."
                )
        elif waiting:
            found.lazy_init()
            wrappers.append(fields["_ddp"])
        else:
            wrappers.append(found)
    return wrappers


class Ranks:
    """The processes that share these parameters. For a single process, every method is free."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        refuse_flat_shards(params)
        self._device = params[0].device
        self._groups: list[Any] = []
        self._shard_groups: list[Any] = []
        self._wrappers: list[DistributedDataParallel] = []
        layouts = {
            (p.device_mesh, tuple(place.is_replicate() for place in p.placements))  # type: ignore[attr-defined]
            if hasattr(p, "device_mesh")
            else None
            for p in params
        }
        if len(layouts) > 1:
            raise ShardingError(
                "These parameters are sharded in different ways, or only some are. Apply "
                "fully_shard to the whole model on one mesh, or use one optimizer for each kind."
            )
        if (layout := layouts.pop()) is not None:
            mesh, replicated = layout
            if mesh.device_type != self._device.type:  # Offloaded: NCCL sums nothing on the host.
                self._device = torch.device(mesh.device_type)
            self._groups = [mesh.get_group(axis) for axis in range(mesh.ndim)]
            self._shard_groups = [g for g, r in zip(self._groups, replicated, strict=True) if not r]
        elif dist.is_available() and dist.is_initialized():
            self._wrappers = _wrappers(params)
            self._groups = [wrapper.process_group for wrapper in self._wrappers[:1]]
        self.rank, self.count = self._place(self._groups)
        self.shard = self._place(self._shard_groups)[0]
        self.sharded = layout is not None
        self.replicated = bool(self._wrappers)

    @property
    def may_be_uneven(self) -> bool:
        """Whether the model has been put in a `Join`."""
        configs = [getattr(wrapper, "_join_config", None) for wrapper in self._wrappers]
        return any(getattr(config, "enable", False) for config in configs)

    @staticmethod
    def _place(groups: list[Any]) -> tuple[int, int]:
        index, count = 0, 1
        for group in groups:
            index, count = index * group.size() + group.rank(), count * group.size()
        return index, count

    def _sum(self, value: Tensor, groups: list[Any]) -> Tensor:
        total = value.to(self._device, copy=True)
        for group in groups:
            dist.all_reduce(total, group=group)
        return total.to(value.device)

    def space(self, params: Sequence[Tensor]) -> Space:
        if not self.sharded:
            return Space(params)
        return Space(params, lambda value: self._sum(value, self._shard_groups))

    def mean(self, value: Tensor) -> Tensor:
        return value if self.count == 1 else self._sum(value, self._groups) / self.count

    def mean_vector(self, vector: Vector) -> Vector:
        return vector if self.count == 1 else vector.space.unflatten(self.mean(vector.flatten()))

    def gather(self, value: int) -> list[int]:
        """Every rank's value, in the order of the ranks."""
        return self._gather(value, self._groups)

    def shard_lengths(self, length: int) -> list[int]:
        return self._gather(length, self._shard_groups)

    def _gather(self, value: int, groups: list[Any]) -> list[int]:
        index, count = self._place(groups)
        if count == 1:
            return [value]
        values = torch.zeros(count, dtype=torch.int64, device=self._device)
        values[index] = value
        return self._sum(values, groups).tolist()

    def any(self, flag: bool) -> bool:
        return any(self.gather(int(flag)))

    @contextmanager
    def unsynchronised(self) -> Iterator[None]:
        """Keep DDP from waiting for a backward pass that will not reach its hooks."""
        before = [
            (w.require_backward_grad_sync, w.require_forward_param_sync) for w in self._wrappers
        ]
        for wrapper in self._wrappers:
            wrapper.require_backward_grad_sync = False
        try:
            yield
        finally:
            for wrapper, flags in zip(self._wrappers, before, strict=True):
                wrapper.require_backward_grad_sync, wrapper.require_forward_param_sync = flags
