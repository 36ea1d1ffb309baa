"""What the processes of a DDP or FSDP2 job must agree on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .._base.vectors import Space, Vector
from .errors import ShardingError
from .wrappers import Lookout, Traffic, is_distributed, uncompiled

_PIPELINE = (
    "The loss sends tensors to single ranks, as one stage of a pipeline does, and the stages' "
    "optimizers would not evaluate in step. Use FSDP2 (fully_shard) to split the model."
)
_BY_HAND = (
    "The loss talks to other ranks, but no DistributedDataParallel or FSDP2 (fully_shard) holds "
    "these parameters, so the ranks' optimizers would decide apart. Wrap the model in one of them."
)
_JOIN = (
    "This optimizer runs collectives of its own, which torch's Join does not stand in for. Give "
    "every rank the same number of batches, as DistributedSampler does, and leave Join out."
)


def refuse_flat_shards(params: Sequence[Tensor]) -> None:
    if any(hasattr(p, "_fsdp_flattened") or hasattr(p, "local_shards") for p in params):
        raise ShardingError(
            "These parameters are sharded by FullyShardedDataParallel (FSDP1) or ShardedTensor, "
            "whose shards have lost their shapes and cannot be measured as a whole. Use FSDP2 "
            "(torch.distributed.fsdp.fully_shard), or DistributedDataParallel."
        )


class Ranks:
    """The processes that share these parameters. For a single process, every method is free.

    Shards show in the parameters. Replicas are known only after `looking` at a pass, or `adopt`.
    """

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
        self.rank, self.count = self._place(self._groups)
        self.shard = self._place(self._shard_groups)[0]
        self.sharded = layout is not None
        self._params, self._looked, self._refusal = params, not is_distributed(), ""

    @property
    def replicated(self) -> bool:
        return bool(self._wrappers)

    @contextmanager
    def looking(self) -> Iterator[None]:
        """Around a pass. Only the first is looked at, and only in a distributed job."""
        if self._looked:
            yield
            return
        lookout = Lookout()
        try:
            with uncompiled(), Traffic() as traffic:
                yield
        finally:
            self.adopt(lookout)
        self._looked = True
        if traffic.point_to_point:
            self._refusal = _PIPELINE
        elif traffic.any and not self._groups and dist.get_world_size() > 1:
            self._refusal = _BY_HAND

    def adopt(self, lookout: Lookout) -> None:
        lookout.close()
        if not self.sharded:
            self._wrappers = lookout.wrappers(self._params)
            self._groups = [wrapper.process_group for wrapper in self._wrappers[:1]]
            self.rank, self.count = self._place(self._groups)

    def check(self) -> None:
        """Raise if a collective of the optimizer's own might not be answered."""
        if self._refusal or self.may_be_uneven:
            raise ShardingError(self._refusal or _JOIN)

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
