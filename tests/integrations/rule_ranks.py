"""NatashaW and NatashaK in AdamW's loop, for each of the two processes of `test_distributed.py`."""

from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.tensor import DTensor, Partial, Shard, init_device_mesh

import torch_natasha as tn

_SHARED = {"lr": 0.015, "rank": 2, "weight_decay": 0.1, "total_steps": 12}
OPTIONS = {"NatashaW": _SHARED, "NatashaK": _SHARED | {"outer_steps": 4}}
WRAPPERS = ("ddp", "zero", "rows", "columns")


def network():
    """Long and short sides, rows that split unevenly, and a shard with no rows at all."""
    torch.manual_seed(0)
    layers = [nn.Conv1d(6, 13, 2), nn.Flatten(), nn.Tanh(), nn.Linear(13, 12), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(12, 4), nn.Tanh(), nn.Linear(4, 1)).double()


def train(model, opt, steps, part=slice(None)):
    for step in steps:
        x = torch.randn(8, 6, 2, generator=torch.Generator().manual_seed(step)).double()[part]
        opt.zero_grad()
        (model(x) - x[:, :1, 0].sin()).square().mean().backward()
        opt.step()
    whole = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([p.detach().flatten() for p in whole])


def _build(name, wrapper):
    model, kind = network(), getattr(tn, name)
    if wrapper in ("ddp", "zero"):
        model = nn.parallel.DistributedDataParallel(model)
    else:
        fully_shard(
            model,
            mesh=init_device_mesh("cpu", (2,)),
            shard_placement_fn=lambda p: Shard(
                int(wrapper == "columns" and p.ndim > 1 and p.shape[1] % 2 == 0)
            ),
        )
    if wrapper == "zero":
        from torch.distributed.optim import ZeroRedundancyOptimizer

        return model, ZeroRedundancyOptimizer(model.parameters(), kind, **OPTIONS[name])
    return model, kind(model.parameters(), **OPTIONS[name])


def cases(folder):
    for name in OPTIONS:
        for key, result in _cases(name, f"{folder}/rule-{name}"):
            yield (name, *key), result


def _cases(name, folder):
    kind = getattr(tn, name)
    half = slice(4 * dist.get_rank(), 4 * dist.get_rank() + 4)
    for wrapper in WRAPPERS:
        model, opt = _build(name, wrapper)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
            train(model, opt, range(5), half)
        if wrapper == "rows":
            yield ("traffic",), max(call.args[0].numel() for call in reduce.call_args_list)
        if wrapper in ("rows", "columns"):
            state = dict(zip("mo", get_state_dict(model, opt), strict=True))
            dcp.save(state, checkpoint_id=f"{folder}/{wrapper}")
            fresh = _build(name, "rows")  # From the columns' checkpoint, it is cut anew.
            state = dict(zip("mo", get_state_dict(*fresh), strict=True))
            dcp.load(state, checkpoint_id=f"{folder}/{wrapper}")
            set_state_dict(*fresh, model_state_dict=state["m"], optim_state_dict=state["o"])
            yield ("resumed", wrapper), train(*fresh, range(5, 9), half)
        yield ("trained", wrapper), train(model, opt, range(5, 9), half)
    mesh, values = init_device_mesh("cpu", (2,)), torch.tensor([1.0, -3.0]) + 3 * dist.get_rank()
    p = nn.Parameter(DTensor.from_local(torch.zeros(2), mesh))
    p.grad = DTensor.from_local(values, mesh, [Partial()])
    kind([p], lr=0.5).step()
    yield ("partial",), p.detach().to_local()
    try:
        kind(FullyShardedDataParallel(network(), device_id=torch.device("cpu")).parameters())
    except ValueError as error:
        yield ("fsdp1",), str(error)
