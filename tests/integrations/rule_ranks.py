"""NatashaW and NatashaK in AdamW's loop, for each of the two processes of `test_distributed.py`."""

import warnings
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.algorithms import Join
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.fsdp import FullyShardedDataParallel, OptimStateKeyType, fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, init_device_mesh
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module

import torch_natasha as tn
from torch_natasha._base.shards import sharded_like

from ..rig import through_disk

_SHARED = {"lr": 0.015, "weight_decay": 0.1, "total_steps": 12}
OPTIONS = {"NatashaW": _SHARED, "NatashaK": _SHARED | {"rank": 3}}
LOADS = ("one process's", "one process's, by name", "flat", "its own", "the other rank's")
FLATTENINGS = ("before", "after", "after, with views")
WRAPPERS = ("ddp", "zero", "rows", "columns")


def network():
    """Long and short sides, rows that split unevenly, and a shard with no rows at all."""
    torch.manual_seed(0)
    layers = [nn.Conv1d(6, 13, 2), nn.Flatten(), nn.Tanh(), nn.Linear(13, 12), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(12, 6), nn.Tanh(), nn.Linear(6, 1)).double()


def batch(step):
    return torch.randn(8, 6, 2, generator=torch.Generator().manual_seed(step), dtype=torch.float64)


def loss_of(model, x):
    return (model(x) - x[:, :1, 0].sin()).square().mean()


def whole(model):
    parts = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([p.detach().flatten() for p in parts])


def train(model, opt, steps, part=slice(None)):
    for step in steps:
        opt.zero_grad()
        loss_of(model, batch(step)[part]).backward()
        opt.step()
    return whole(model)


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
        train(model, opt, range(5), half)
        if wrapper in ("rows", "columns"):
            state = dict(zip("mo", get_state_dict(model, opt), strict=True))
            dcp.async_save(state, checkpoint_id=f"{folder}/{wrapper}").result()
            fresh = _build(name, "rows")  # From the columns' checkpoint, it is cut anew.
            state = dict(zip("mo", get_state_dict(*fresh), strict=True))
            dcp.load(state, checkpoint_id=f"{folder}/{wrapper}")
            set_state_dict(*fresh, model_state_dict=state["m"], optim_state_dict=state["o"])
            yield ("resumed", wrapper), train(*fresh, range(5, 9), half)
        if wrapper == "zero":
            yield ("resumed", wrapper), train(*_consolidated(name, model, opt), range(5, 9), half)
        yield ("trained", wrapper), train(model, opt, range(5, 9), half)
    mesh, values = init_device_mesh("cpu", (2,)), torch.tensor([1.0, -3.0]) + 3 * dist.get_rank()
    p = nn.Parameter(DTensor.from_local(torch.zeros(2), mesh))
    p.grad = DTensor.from_local(values, mesh, [Partial()])
    kind([p], lr=0.5).step()
    yield ("partial",), p.detach().to_local()
    for how in LOADS:
        yield ("loaded", how), _refusal_or(lambda how=how: _loaded(name, how, half))
    for how in FLATTENINGS:
        yield ("fsdp1", how), _refusal_or(lambda how=how: _flattened(kind, how))
    yield ("offloaded",), _offloaded(name)
    yield ("bfloat16",), _in_bfloat16(name)
    if kind is tn.NatashaW:
        yield ("compiled",), _compiled(name, half)
    yield ("joined",), _joined(kind)
    yield ("tensor parallel",), _tensor_parallel(kind)


def _refusal_or(result):
    try:
        return result()
    except ValueError as error:
        return str(error)


def _consolidated(name, model, opt):
    for target in range(2):
        opt.consolidate_state_dict(target)
        if target == dist.get_rank():
            saved = through_disk(opt.state_dict())
    fresh, fresh_opt = _build(name, "zero")
    fresh.load_state_dict(model.state_dict())
    fresh_opt.load_state_dict(saved)
    return fresh, fresh_opt


def _loaded(name, how, half):
    """Five steps, a checkpoint, and four more under FSDP2."""
    plain, (model, opt) = network(), _build(name, "rows")
    plain_opt = getattr(tn, name)(plain.parameters(), **OPTIONS[name])
    train(plain, plain_opt, range(5))
    full = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    set_model_state_dict(model, plain.state_dict(), options=full)
    saved = through_disk(plain_opt.state_dict())
    if how == "one process's":
        opt.load_state_dict(saved)
    elif how == "one process's, by name":
        saved = FullyShardedDataParallel.rekey_optim_state_dict(
            saved, OptimStateKeyType.PARAM_NAME, plain
        )
        set_optimizer_state_dict(model, opt, saved, options=full)
    else:
        train(*(other := _build(name, "rows")), range(5), half)
        if how == "flat":
            flat = StateDictOptions(flatten_optimizer_state_dict=True)
            saved = get_optimizer_state_dict(*other, options=flat)
            set_optimizer_state_dict(model, opt, saved, options=flat)
        else:
            files = [None, None]
            dist.all_gather_object(files, other[1].state_dict())
            opt.load_state_dict(files[dist.get_rank() ^ (how == "the other rank's")])
    return train(model, opt, range(5, 9), half)


def _flattened(kind, how):
    model = network()
    opt = None if how == "before" else kind(model.parameters())
    model = FullyShardedDataParallel(
        model, device_id=torch.device("cpu"), use_orig_params=how == "after, with views"
    )
    train(model, opt or kind(model.parameters()), range(1))


def _offloaded(name):
    """The devices of the state and its checkpoint, for host weights on a mesh that says "cuda"."""
    model, opt = _build(name, "rows")
    mesh = next(model.parameters()).device_mesh
    train(model, opt, range(1))
    p = next(model.parameters())
    with mock.patch.object(type(mesh), "device_type", "cuda", create=True):
        opt.load_state_dict(opt.state_dict())
        part = torch.ones_like(p.to_local())
        shared = sharded_like(p, part).to_local().data_ptr() == part.data_ptr()
        slots = opt.state_dict()["state"].values()
    return shared, sorted({t.device.type for slot in slots for t in slot.values()})


def _in_bfloat16(name):
    """Each rank has a generator of its own."""
    model = nn.parallel.DistributedDataParallel(network().bfloat16())
    opt = getattr(tn, name)(model, **OPTIONS[name], state_dtype=torch.bfloat16)
    torch.manual_seed(dist.get_rank())
    for _ in range(6):
        opt.zero_grad()
        loss_of(model, torch.randn(4, 6, 2).bfloat16()).backward()
        opt.step()
    return whole(model)


def _compiled(name, half):
    model, opt = _build(name, "rows")
    graphs = []
    opt.step = torch.compile(opt.step, backend=lambda graph, _: graphs.append(graph) or graph)
    return train(model, opt, range(9), half), len(graphs)


def _with_closures(model, opt, steps):
    for step in range(steps):

        def closure(step=step):
            opt.zero_grad()
            (loss := loss_of(model, batch(step + dist.get_rank()))).backward()
            return loss

        opt.step(closure)


def _joined(kind):
    model = nn.parallel.DistributedDataParallel(network())
    opt = kind(model, **{"grad_tol": 1e3} if kind is tn.NatashaK else {})
    _with_closures(model, opt, 1)  # A search is under way when the ranks part.
    with Join([model]):
        _with_closures(model, opt, 2 + 18 * dist.get_rank())
    return whole(model)


def _tensor_parallel(kind):
    """Only one layer is sharded. Returns the warnings."""
    plan = {"3": ColwiseParallel(output_layouts=Replicate())}
    model = parallelize_module(network(), init_device_mesh("cpu", (2,)), plan)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _with_closures(model, kind(model), 3)
    return [str(warning.message) for warning in caught]
