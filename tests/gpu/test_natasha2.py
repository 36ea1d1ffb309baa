"""Natasha2 on a GPU's generators and kernels."""

import pytest
import torch
from torch import nn

import torch_natasha as tn

from ..replay.test_products import dense_hessian
from ..rig import Rig, regression, smooth
from ..roster import both_loops
from .checks import no_synchronisation


@both_loops
def test_the_inner_loop_never_waits_for_the_gpu(device, loop):
    options = {"snapshot_batches": 1, "inner_steps": 50}
    rig = Rig("Natasha2", loop, device, busy=False, **options).run(5)
    before = rig.opt.stats.updates
    with no_synchronisation(device):
        rig.run(20)
    assert rig.opt.stats.updates == before + 20


@pytest.mark.parametrize("hvp", ["autograd", "finite_difference"])
def test_both_products_find_the_lowest_eigenvalue_of_the_dense_hessian(device, hvp):
    rig = Rig(device=device, model=smooth, batches=regression(size=36))
    found = tn.min_eigenpair(rig.model.parameters(), rig.data, hvp=hvp).value
    everything = [part.double() for part in regression(size=36)[0]]
    hessian = dense_hessian(rig.model.cpu().double(), everything)
    assert found == pytest.approx(torch.linalg.eigvalsh(hessian)[0].item(), rel=0.02)


@both_loops
def test_a_replay_has_the_dropout_of_its_step(device, loop):
    def model():
        return nn.Sequential(nn.Linear(3, 64), nn.Dropout(0.5), nn.Linear(64, 2))

    options = {"snapshot_batches": 1, "inner_steps": 50}
    rig, masks = Rig("Natasha2", loop, device, model=model, busy=False, **options).run(4), []
    rig.model[1].register_forward_hook(lambda _, __, output: masks.append((output == 0).cpu()))
    rig.steps = 0
    rig.run(2)
    first, replayed, second, _ = masks
    assert torch.equal(first, replayed)
    assert not torch.equal(first, second)
