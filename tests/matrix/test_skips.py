"""A rare step with a NaN is skipped, and many of them stop the run."""

import copy
import math

import pytest
import torch

import torch_natasha as tn

from ..rig import assert_same
from .feeding import both_classes, feed, stream, weights


def poisoned(kind, device, every, steps):
    params = weights(device, [(6, 6), (3,)])
    gradients = stream(params, steps)
    for each in gradients[::every]:
        each[1][0] = math.nan
    return kind(zip(("layer", "gate"), params, strict=True)), gradients


@both_classes
@pytest.mark.parametrize("every", [1, 7])
def test_many_skipped_steps_raise_and_name_the_weight(device, kind, every):
    opt, steps = poisoned(kind, device, every, 250)
    params = opt.param_groups[0]["params"]
    with pytest.raises(FloatingPointError, match=r"NaN or infinite.* gate of shape \(3,\)\."):
        for gradients in steps:
            before = copy.deepcopy(params)
            feed(opt, [gradients])
    assert_same(params, before)
    assert not torch.equal(feed(opt, stream(params, 60))[0], before[0])


@both_classes
def test_one_skipped_step_in_twelve_is_let_pass(device, kind):
    opt, steps = poisoned(kind, device, 12, 300)
    assert opt.state[feed(opt, steps)[0]]["step"] == 275


def test_the_overflows_of_a_grad_scaler_do_not_count(device, monkeypatch):
    monkeypatch.setattr("torch_natasha._matrix.stepper._compiler.works", False)  # To save time.
    (p,) = weights(device, [(3,)], torch.float32)
    opt, scaler = tn.NatashaW([p], fused=True), torch.amp.GradScaler(device.type, growth_interval=1)
    for step in range(120):
        opt.zero_grad()
        scaler.scale(p.sum() * (math.inf if step % 2 else 1)).backward()
        scaler.step(opt)
        scaler.update()
    assert opt.state[p]["step"] == 60
