"""On the meta device any read of a tensor raises, as it would stall a GPU."""

from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_natasha as tn

from ..rig import Rig, noisy, records, smooth
from ..roster import both_loops

LONG = {"busy": False, "snapshot_batches": 2, "inner_steps": 15}


def in_its_epoch(rig):
    while rig.opt.stats.updates < 4:
        rig.step()
    return rig


class Reads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func is torch.ops.aten._local_scalar_dense.default
        return func(*args, **kwargs or {})


@pytest.mark.slow
@both_loops
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Natasha2", {"weight_decay": 0.1, "max_grad_norm": 1.0, "sub_epochs": 3}),
        ("Natasha2", {"smoothness": 1, "hessian_lipschitz": 1, "curvature_tol": 0.1}),
        ("Natasha15", {"iterate": "average", "sub_epochs": 3, "prox": tn.prox.L1(0.1)}),
        ("Natasha15", {"iterate": "random", "sub_epochs": 3}),
        *((name, {}) for name in ("SVRG", "SARAH", "Spider", "SpiderBoost", "SpiderPlus")),
    ],
)
def test_updates_between_two_snapshots_run_on_the_meta_device(name, options, loop):
    saved = in_its_epoch(Rig(name, loop, model=noisy, **LONG, **options)).opt.state_dict()
    rig = Rig(name, loop, "meta", model=noisy, **LONG, **options)
    rig.opt.load_state_dict(saved)
    rig.run(10)
    assert records(rig.opt)["run"]["updates"] == 14
    with pytest.raises((RuntimeError, NotImplementedError), match="meta"):
        rig.run(4)  # The next snapshot does read.


@pytest.mark.parametrize(("fused", "most"), [(False, 10), (True, 0)])
def test_another_base_rule_costs_at_most_one_read_per_update(fused, most):
    base = partial(torch.optim.SGD, momentum=0.9, fused=fused)
    rig = in_its_epoch(Rig(model=smooth, base=base, **LONG))
    with Reads() as reads:
        rig.run(10)
    assert reads.count == most
