"""The step under FSDP2, on CPU processes."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_natasha._rule.rule import REFRESH_EVERY

from .weights import Size, Stepper, state_bytes, weights


def _rank(rank: int, ranks: int, size: Size, folder: str) -> None:
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    model = fully_shard(nn.Sequential(weights(*size)), mesh=init_device_mesh("cpu", (ranks,)))
    stepper, sent = Stepper(model, "natashaw"), []

    def counted(tensor: Tensor, *args: Any, reduce: Any = dist.all_reduce, **kwargs: Any) -> None:
        sent.append(tensor.nbytes)
        reduce(tensor, *args, **kwargs)

    with mock.patch.object(dist, "all_reduce", counted):
        stepper.advance(REFRESH_EVERY)
    whole = sum(p.numel() * p.element_size() for p in model.parameters())
    row = {
        "Processes": ranks,
        "Parameters, MB": f"{whole / 1e6:.0f}",
        "State on each, MB": f"{state_bytes(stepper.opt) / 1e6:.0f}",
        "All-reduced in a step, MB": f"{sum(sent) / REFRESH_EVERY / 1e6:.1f}",
        "All-reduces in a step": f"{len(sent) / REFRESH_EVERY:.0f}",
    }
    torch.save(row, Path(folder) / f"{rank}.pt")
    dist.destroy_process_group()


def sharded(ranks: int, size: Size) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (ranks, size, folder), ranks)
        return torch.load(Path(folder) / "0.pt")
