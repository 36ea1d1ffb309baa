"""Steps on weights in every kind of sharding, for each of the four processes of its test."""

import datetime
import sys
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import Replicate, Shard, distribute_tensor, init_device_mesh
from torch.distributed.tensor.placement_types import _StridedShard

import torch_natasha as tn
from torch_natasha._matrix import forms, polar

from .feeding import feed, stream, weights

SHAPES = [(7, 6), (7, 6), (7, 6), (8, 8), (5, 70), (61, 5), (6, 9, 2, 2), (3, 17, 18), (2, 40)]
EVEN_SHAPES = [(8, 16), (16, 8), (8, 8), (8, 72), (72, 8)]
PLACEMENTS = {
    "rows of replicas": ([Replicate(), Shard(0)], SHAPES),
    "rows twice": ([Shard(0), Shard(0)], SHAPES),
    "columns twice": ([Shard(1), Shard(1)], SHAPES),
    "rows and columns": ([Shard(0), Shard(1)], SHAPES),
    "the last dimension": ([Shard(2), Shard(1)], [(6, 9, 2, 2), (3, 17, 18), (2, 17, 90)]),
    "FSDP2 over columnwise": ([_StridedShard(0, split_factor=2), Shard(0)], EVEN_SHAPES),
    "packed columns": ([Shard(0), _StridedShard(1, split_factor=2)], EVEN_SHAPES),
}
VARIANTS = {
    "whole": (tn.NatashaW, {}, torch.float64, 2**20),
    "streamed": (tn.NatashaK, {"max_grad_norm": 1.0}, torch.float64, 32),
    "rank": (tn.NatashaW, {"rank": 3}, torch.float64, 32),
    "bfloat16": (tn.NatashaW, {}, torch.bfloat16, 2**20),
}


def gaps(mesh, placements, shapes, kind, options, dtype):
    """From one process's run, of which the first two steps come as a checkpoint."""

    def split(x):
        return distribute_tensor(x.detach().clone(), mesh, placements)

    whole = weights("cpu", shapes, dtype)
    steps, alone = stream(whole, 4), kind(whole, lr=0.01, **options)
    parts = [nn.Parameter(split(p)) for p in feed(alone, steps[:2])]
    (opt := kind(parts)).load_state_dict(alone.state_dict())
    feed(opt, [list(map(split, gradients)) for gradients in steps[2:]])
    pairs = zip(parts, map(split, feed(alone, steps[2:])), strict=True)
    return torch.cat([(a.to_local() - b.to_local()).detach().flatten() for a, b in pairs])


def matrices_iterated_on(mesh):
    params = [distribute_tensor(p, mesh, [Shard(0)] * 2) for p in weights("cpu", [(8, 8)] * 8)]
    with mock.patch.object(polar, "_polynomial", wraps=polar._polynomial) as polynomial:
        feed(tn.NatashaW(params), [[p.detach() for p in params]])
    return {len(call.args[0]) for call in polynomial.call_args_list}


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=120), world_size=4, rank=rank
    )
    mesh = init_device_mesh("cpu", (2, 2))
    results = {"iterated on": matrices_iterated_on(mesh)}
    for name, placed in PLACEMENTS.items():
        for variant, (*how, most_entries) in VARIANTS.items():
            with mock.patch.object(forms, "_MOST_ENTRIES", most_entries):
                results[name, variant] = gaps(mesh, *placed, *how)
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()
