"""The step under FSDP2, on CPU processes."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn

from .weights import Size, Stepper, state_bytes, weights


def _rank(rank: int, ranks: int, size: Size, folder: str) -> None:
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    model = fully_shard(nn.Sequential(weights(*size)), mesh=init_device_mesh("cpu", (ranks,)))
    stepper = Stepper(model, "natashaw")
    with (
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as sums,
        mock.patch.object(dist, "all_to_all_single", wraps=dist.all_to_all_single) as trades,
    ):
        stepper.advance(1)
    sent = [call.args[0].nbytes for call in sums.call_args_list + trades.call_args_list]
    whole = sum(p.numel() * p.element_size() for p in model.parameters())
    row = {
        "Processes": ranks,
        "Parameters, MB": f"{whole / 1e6:.0f}",
        "State on each, MB": f"{state_bytes(stepper.opt) / 1e6:.0f}",
        "Sent by each in a step, MB": f"{sum(sent) / 1e6:.1f}",
        "Collectives in a step": len(sent),
    }
    torch.save(row, Path(folder) / f"{rank}.pt")
    dist.destroy_process_group()


def sharded(ranks: int, size: Size) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (ranks, size, folder), ranks)
        return torch.load(Path(folder) / "0.pt")
