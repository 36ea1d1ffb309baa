"""Half precision, and loss scaling."""

import pytest
import torch

import torch_natasha as tn

from ..rig import Rig, assert_same, smooth
from ..roster import both_loops


def test_a_snapshot_of_many_bfloat16_gradients_is_their_mean(device):
    x = torch.zeros(1, dtype=torch.bfloat16, device=device, requires_grad=True)
    opt = tn.SVRG([x], lr=0.1, snapshot_batches=600)  # A bfloat16 sum of ones stops at 256.
    for _ in range(600):
        opt.step(lambda: x.sum().backward())
    assert opt.stats.grad_norm == pytest.approx(1.0)


@both_loops
def test_autocast_does_not_silence_the_correction(device, loop):
    options = {"model": smooth, "busy": False, "snapshot_batches": 5, "inner_steps": 30}
    exact, rig = (Rig("SVRG", loop, device, **options) for _ in range(2))
    with torch.autocast(device.type, torch.bfloat16):
        rig.run(30)
    assert (rig.weights() - exact.run(30).weights()).abs().max() < 0.02


def scaled_step(rig, scaler, unscale=False):
    def closure():
        rig.opt.zero_grad()
        scaler.scale(loss := rig.loss(rig.batch)).backward()
        return loss

    if rig.loop == "closure":
        scaler.step(rig.opt, closure)
    else:
        rig.data.mark(rig.batch)
        closure()
        if unscale:
            scaler.unscale_(rig.opt)
        scaler.step(rig.opt)
    scaler.update()
    rig.steps += 1


@both_loops
def test_an_overflow_skips_the_batch_and_lowers_the_scale(device, loop):
    scaler = torch.amp.GradScaler(device.type, init_scale=2.0**24)
    rig = Rig("Natasha15", loop, device, model=smooth, grad_scaler=scaler)
    plain, before, start = rig.loss, rig.weights(), rig.full_loss()
    rig.loss = torch.autocast(device.type, torch.float16)(plain)
    scaled_step(rig, scaler)
    assert_same(rig.weights(), before)
    assert scaler.get_scale() == 2.0**23
    for _ in range(60):
        scaled_step(rig, scaler)
    assert rig.opt.stats.skipped_batches >= 5
    assert rig.full_loss() < start / 2


@pytest.mark.parametrize("unscale", [False, True])
def test_the_plain_loop_finds_the_scaler_by_itself(device, unscale):
    expected = Rig("Natasha2", "plain", device).run(8).weights()
    rig, scaler = Rig("Natasha2", "plain", device), torch.amp.GradScaler(device.type)
    for _ in range(8):
        scaled_step(rig, scaler, unscale)
    torch.testing.assert_close(rig.weights(), expected)


@pytest.mark.parametrize("unscale", [False, True])
def test_an_overflow_that_the_scaler_cannot_see_does_not_stop_the_run(device, unscale):
    """The user's batch is a mild one, and the optimizer's own overflow at the user's scale."""
    x = torch.zeros(1, device=device, requires_grad=True)
    steep, mild = (torch.full((1,), value, device=device) for value in (64.0, 0.25))
    data = tn.Objective(lambda a: (a.half() * (x.half() - 1) ** 2).float().sum(), [steep, mild])
    opt, scaler = tn.SVRG([x], 0.005, objective=data), torch.amp.GradScaler(device.type, 2.0**14)
    for _ in range(60):
        opt.zero_grad()
        scaler.scale(data.batch_loss(data.mark(mild))).backward()
        if unscale:
            scaler.unscale_(opt)
        scaler.step(opt)
        scaler.update()
    assert scaler.get_scale() == 2.0**14
    assert x.item() == pytest.approx(1, abs=2e-3)


def test_a_closure_under_a_scaler_that_was_not_passed_is_refused(device):
    rig, scaler = Rig("SVRG", device=device), torch.amp.GradScaler(device.type)
    scaler.scale(rig.loss(rig.batch)).backward()
    with pytest.raises(RuntimeError, match="as grad_scaler"):
        scaled_step(rig, scaler)
