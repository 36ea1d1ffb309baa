"""The process of `test_accelerator.py`. It runs every case on the pretend devices."""

import sys
import traceback
import warnings
from functools import partial
from types import SimpleNamespace

import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_natasha as tn

from ..replay.test_precision import scaled_step
from ..rig import Rig, noisy, records, regression, smooth
from ..roster import ROSTER, RUNS

STEPS = {"closure": 9, "plain": 4}


def weights(rig):
    return torch.cat([p.detach().cpu().flatten() for p in rig.model.parameters()])


def through_every_phase(name, loop, device):
    return weights(Rig(name, loop, device, model=smooth).run(STEPS[loop]))


def reads(name, loop, counts):
    """In three updates inside an epoch, with dropout and batch norm."""
    options = {"snapshot_batches": 1, "inner_steps": 50}
    options = {key: value for key, value in options.items() if key in ROSTER[name].busy}
    cheap = not ROSTER[name].follows_lr  # Its default searches take whole passes.
    rig, found = Rig(name, loop, "sim", model=noisy, busy=cheap, **options).run(2), []
    while len(found) < 3 and rig.steps < 14:
        before, start = rig.opt.stats, counts["reads"]
        rig.step()
        count, after = counts["reads"] - start, rig.opt.stats
        if before.phase == after.phase == "update" and before.snapshots == after.snapshots:
            found.append(count)
    return found


def moved_in_the_loop(device, pack=tuple, unpack=tuple):
    rig = Rig("SVRG", "plain", device, model=smooth)
    loss, rig.data.batches = rig.loss, [pack(batch) for batch in regression()]
    rig.loss = lambda batch: loss(unpack(batch))
    for batch in rig.data:
        rig.opt.zero_grad()
        rig.loss(pack([part.to(device) for part in unpack(batch)])).backward()
        rig.opt.step()
    return weights(rig)


def moved_after_the_optimizer(device):
    """The first batch's dropout comes from a generator that the optimizer has not seen."""
    rig = Rig("SVRG", "plain", batches=regression(32))
    rig.model.to(device)
    rig.loss = lambda b: F.mse_loss(rig.model(b[0].to(device)), b[1].to(device))
    return torch.tensor(records(rig.run(4).opt)["intake"]["verified"])


def scaled_on_two_devices(device, loop):
    first, last = ("sim:0", "sim:1") if device == "sim" else (device, device)
    rig, scaler = Rig("SVRG", loop, model=smooth), torch.amp.GradScaler(device)
    rig.model[0].to(first), rig.model[2].to(last)
    rig.loss = lambda b: F.mse_loss(
        rig.model[2](rig.model[:2](b[0].to(first)).to(last)), b[1].to(last)
    )
    objective = rig.data if loop == "plain" else None
    rig.opt = tn.SVRG(
        rig.model.parameters(), 0.1, snapshot_batches=2, objective=objective, grad_scaler=scaler
    )
    for _ in range(5):
        scaled_step(rig, scaler)
    return weights(rig)


def mixed_dtypes(device):
    rig = Rig("SVRG", device=device, model=smooth)
    rig.model[2].double()
    rig.loss = lambda b: F.mse_loss(rig.model[2](rig.model[:2](b[0]).double()), b[1].double())
    return weights(rig.run(8))


def lowest_eigenvalue(device):
    rig = Rig(device=device, model=smooth, batches=regression(size=36))
    return torch.tensor(tn.min_eigenpair(rig.model.parameters(), rig.data).value)


def in_adamws_loop(device, kind, **options):
    rig = Rig(device=device, model=smooth)
    rig.opt = kind(rig.model.parameters(), lr=0.02, rank=1, weight_decay=0.1, **options)
    for rig.steps in range(12):
        rig.closure()
        rig.model[0].bias.grad = None if rig.steps % 4 == 1 else rig.model[0].bias.grad
        rig.model[2].bias.grad.mul_(torch.nan if rig.steps > 7 else 1)
        rig.opt.step()
    held = [v.cpu().norm() for s in rig.opt.state.values() for v in s.values()]
    return torch.cat([weights(rig), torch.stack(held)])


def host_traffic(kind, counts):
    """The reads and the host's tensors in 20 capturable steps of bfloat16 weights."""
    params = [torch.ones(shape, device="sim", dtype=torch.bfloat16) for shape in [(7, 6), (6,)]]
    lr = torch.full((), 0.01, device="sim")
    opt = kind(params, lr=lr, rank=2, total_steps=30, capturable=True)
    for p in params:
        p.grad = torch.randn_like(p)
    opt.step()
    before, on_host = counts["reads"], []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
            on_host.extend(str(func) for t in tensors if t.is_cpu)
            return func(*args, **kwargs or {})

    with Watch():
        for _ in range(20):
            opt.step()
    return counts["reads"] - before, on_host


def dead_run(kind, counts):
    """With every fifth gradient NaN: the step that raises, and the reads before it."""
    p = torch.ones(7, 6, device="sim")
    opt, before = kind([p]), counts["reads"]
    for step in range(400):
        p.grad, reads = torch.full_like(p, 1.0 if step % 5 else torch.nan), counts["reads"] - before
        try:
            opt.step()
        except FloatingPointError:
            return step, reads


# Each gives on a device what it gives on the host.
LOOPS = {
    "batch moved in the loop": moved_in_the_loop,
    "object moved in the loop": partial(
        moved_in_the_loop, pack=lambda b: SimpleNamespace(parts=b), unpack=lambda b: b.parts
    ),
    "model moved after the optimizer": moved_after_the_optimizer,
    "scaler on two devices, plain": partial(scaled_on_two_devices, loop="plain"),
    "scaler on two devices, closure": partial(scaled_on_two_devices, loop="closure"),
    "NatashaW": partial(in_adamws_loop, kind=tn.NatashaW, total_steps=12),
    "NatashaK": partial(in_adamws_loop, kind=tn.NatashaK, max_grad_norm=1.0),
    "capturable": partial(in_adamws_loop, kind=tn.NatashaW, total_steps=12, capturable=True),
    "mixed dtypes": mixed_dtypes,
    "lowest eigenvalue": lowest_eigenvalue,
}

if __name__ == "__main__":
    from .simulated import COUNTS

    warnings.simplefilter("error")
    cases = {(name,): partial(case, "sim") for name, case in LOOPS.items()}
    for run in RUNS:
        cases[("weights", *run)] = partial(through_every_phase, *run, "sim")
        cases[("reads", *run)] = partial(reads, *run, COUNTS)
    for kind in (tn.NatashaW, tn.NatashaK):
        cases["host traffic", kind.__name__] = partial(host_traffic, kind, COUNTS)
        cases["dead run", kind.__name__] = partial(dead_run, kind, COUNTS)
    results = {}
    for key, case in cases.items():
        try:
            results[key] = case()
        except Exception:
            results[key] = traceback.format_exc()
    torch.save(results, sys.argv[1])
