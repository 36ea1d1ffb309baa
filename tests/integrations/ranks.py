"""One of the two processes of `test_distributed.py`. It runs every case and saves the results."""

import datetime
import math
import sys
import warnings
from functools import partial

import torch
import torch.distributed as dist
from torch.distributed._composable import replicate
from torch.distributed.algorithms import Join
from torch.distributed.fsdp import CPUOffloadPolicy, FullyShardedDataParallel, fully_shard
from torch.distributed.pipelining import PipelineStage, ScheduleGPipe
from torch.distributed.tensor import init_device_mesh
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

import torch_natasha as tn

from ..rig import Rig, at_saddle, noisy, regression, smooth, through_disk
from ..roster import RUNS
from . import framework_ranks, rule_ranks

STEPS = {"closure": 14, "plain": 6}
WRAPPED = {"max_grad_norm": 0.1}
SEARCHES = [
    (loop, curvature) for loop in ("closure", "plain") for curvature in ("lanczos", "oja", "neon2")
]
PORTABLE = {
    "SAGA": {},
    "MARS": {"clip": "tensor", "max_grad_norm": 0.1},
    "Natasha2": {"search": "stalled"},
}


def escaping(curvature):
    return {"model": at_saddle, "curvature": curvature, "search_steps": 8, "curvature_tol": 0.01}


def minimised(rig, repeats):
    data = tn.Objective(rig.data.batch_loss, list(rig.data.batches) * repeats)
    return tn.minimize(
        rig.model.parameters(), data, grad_tol=1e-3, curvature_tol=None, weight_decay=0.1, seed=0
    )


def _half(batches):
    return [tuple(part.chunk(2)[dist.get_rank()] for part in batch) for batch in batches]


def _replicated(name, loop, model=smooth, poison=False, **options):
    batches = _half(regression())
    if poison and dist.get_rank() == 1:
        batches[2][1][0, 0] = math.nan
    rig = Rig(name, loop, model=model, dtype=torch.float64, batches=batches, **options)
    rig.model = DistributedDataParallel(rig.model, gradient_as_bucket_view=poison)
    torch.manual_seed(dist.get_rank())
    return rig


def _sharded(name, loop, model=smooth, **options):
    def shard():
        network, mesh = model().double(), init_device_mesh("cpu", (2,))
        fully_shard(network[0], mesh=mesh)
        return fully_shard(network, mesh=mesh)

    batches = _half(regression())
    return Rig(name, loop, model=shard, dtype=torch.float64, batches=batches, **options)


def _mesh():
    return init_device_mesh("cpu", (2,))


def _fsdp1(model, **options):
    return FullyShardedDataParallel(model, device_id=torch.device("cpu"), **options)


class Direct:
    """It calls no hook of the wrapper."""

    def __init__(self, model):
        self.model, self.parameters = model, model.parameters

    def to(self, *_):
        return self

    def __call__(self, x):
        return self.model.forward(x)


def _averaged_by_hand(model):
    for p in model.parameters():
        p.register_post_accumulate_grad_hook(lambda p: dist.all_reduce(p.grad))
    return model


WRAPPERS = {
    "replicate": replicate,
    "offload": lambda m: fully_shard(m, mesh=_mesh(), offload_policy=CPUOffloadPolicy(False)),
    "fsdp1": _fsdp1,
    "fsdp1 with original parameters": lambda m: _fsdp1(m, use_orig_params=True),
    "tensor parallel": lambda m: parallelize_module(m, _mesh(), {"2": ColwiseParallel()}),
    "compiled": lambda m: torch.compile(DistributedDataParallel(m), backend="eager"),
    "forward called": lambda m: Direct(DistributedDataParallel(m)),
    "by hand": _averaged_by_hand,
}


def _wrapped(kind):
    """The run's result, or its refusal."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rig = Rig(
                "Natasha2", model=lambda: WRAPPERS[kind](smooth().double()), dtype=torch.float64,
                batches=_half(regression()), **WRAPPED,
            )  # fmt: skip
            return _result(rig.run(STEPS["closure"]))[0]
    except ValueError as error:
        return str(error)


def _result(rig):
    parts = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in rig.model.parameters()]
    return torch.cat([p.detach().flatten() for p in parts]), vars(rig.opt.stats)


def _distributed_checkpoints(folder):
    from torch.distributed.checkpoint import state_dict as forms

    from ..contract.test_portable import template, through_dcp

    for name in PORTABLE:
        first, second = (_sharded(name, "plain", **PORTABLE[name]) for _ in range(2))
        through_dcp(first.run(2), second, f"{folder}/{name}")
        yield ("dcp", name), (_result(first.run(3)), _result(second.run(3)), folder)
    # One whole file on rank 0, which is Accelerate's and Lightning's other form.
    second, whole = _sharded(name, "plain", **PORTABLE[name]), {"full_state_dict": True}
    saved = template(first, forms.StateDictOptions(**whole, cpu_offload=True))
    options = forms.StateDictOptions(**whole, broadcast_from_rank0=True)
    forms.set_optimizer_state_dict(second.model, second.opt, through_disk(saved), options=options)
    second.model.load_state_dict(first.model.state_dict())
    second.steps = first.steps
    yield ("dcp", "whole"), (_result(first.run(3)), _result(second.run(3)), folder)


def _refusal(run, *args):
    try:
        run(*args)
    except ValueError as error:
        return str(error)


def _partitioned(name):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    model = DistributedDataParallel(smooth())
    opt = ZeroRedundancyOptimizer(model.parameters(), getattr(tn, name), lr=0.1)
    opt.step(lambda: model(torch.ones(1, 3)).sum().backward())


def _pipeline():
    rank, layer, x = dist.get_rank(), torch.nn.Linear(3, 3), torch.ones(4, 3)
    stage = PipelineStage(layer, rank, 2, torch.device("cpu"))
    schedule = ScheduleGPipe(stage, 2, torch.dist)
    # Its last act is to divide the gradients, which would be refused for itself.
    opt = tn.SVRG(layer.parameters(), lr=0.1, check_replay=False)
    opt.step(lambda: schedule.step(target=x) if rank else schedule.step(x))


def _joined():
    rig = _replicated("SVRG", "closure").run(2)
    with Join([rig.model]):
        rig.run(1)


def _noise_in_an_unchanged_loop(built_late):
    """Each rank has another seed. The optimizer may be built after the first pass."""
    torch.manual_seed(0)
    model, rank = DistributedDataParallel(smooth()), dist.get_rank()
    build = partial(tn.PerturbedSGD, list(model.parameters()), lr=0.1, noise=1.0, seed=rank)
    opt = None if built_late else build()
    for x, y in _half(regression()):
        model.zero_grad()
        (model(x) - y).square().mean().backward()
        (opt := opt or build()).step()
    return [p.detach() for p in model.parameters()]


def _each_rank_its_own():
    """The ranks share nothing, and take different numbers of steps."""
    rig = Rig("Natasha2", "plain", model=smooth).run(3)
    weights = rig.weights()
    rig.run(4 * dist.get_rank())
    return weights


def _cases(folder):
    for kind in WRAPPERS:
        yield ("wrapped", kind), _wrapped(kind)
    yield from _distributed_checkpoints(folder)
    for name in ("SVRG", "PerturbedSGD"):
        yield ("partitioned", name), _refusal(_partitioned, name)
    yield ("wrapped", "pipeline"), _refusal(_pipeline)
    yield "joined", _refusal(_joined)
    for late in (False, True):
        yield ("unchanged loop", late), _noise_in_an_unchanged_loop(late)
    yield "apart", _each_rank_its_own()
    for name, loop in RUNS:
        yield ("ddp", name, loop), _result(_replicated(name, loop).run(STEPS[loop]))
        rig = _replicated(name, loop, noisy, poison=True)
        yield ("poisoned", name, loop), _result(rig.run(STEPS[loop]))
        if loop == "plain":
            yield ("fsdp", name, loop), _result(_sharded(name, loop).run(4))
    for loop, curvature in SEARCHES:
        steps = 40 if loop == "closure" else 3
        for kind, make in (("ddp search", _replicated), ("fsdp search", _sharded)):
            rig = make("Natasha2", loop, **escaping(curvature))
            yield (kind, loop, curvature), _result(rig.run(steps))

    first, second = _sharded("Natasha2", "plain").run(2), _sharded("Natasha2", "plain")
    second.model.load_state_dict(first.model.state_dict())
    second.opt.load_state_dict(first.opt.state_dict())
    second.steps = first.steps
    yield "fsdp resumed", (_result(first.run(4)), _result(second.run(4)))
    for kind, make in (("ddp", _replicated), ("fsdp", _sharded)):
        rig = make("NatashaK", "closure", at_saddle, busy=False, grad_tol=1e3)
        yield ("stalled search", kind), _result(rig.run(16))
        rig = make("Natasha2", "plain")
        yield (kind, "eigenvalue"), tn.min_eigenpair(rig.model.parameters(), rig.data).value
        yield (kind, "spectrum"), tn.spectrum(rig.model.parameters(), rig.data).nodes
        for repeats in (1, 2):  # Too few batches for the preconditioned pass, and enough.
            rig = make("Natasha2", "plain")
            result = minimised(rig, repeats)
            yield (kind, "minimize", repeats), (_result(rig)[0], result.grad_norm)


if __name__ == "__main__":
    import torch._dynamo

    rank, folder = int(sys.argv[1]), sys.argv[2]
    warnings.filterwarnings("ignore", "Double backprop is not available.*FSDP")
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), world_size=2, rank=rank
    )
    torch.save(
        dict([*_cases(folder), *rule_ranks.cases(folder), *framework_ranks.cases(folder)]),
        f"{folder}/{rank}.pt",
    )
    dist.destroy_process_group()
