"""What every step of every optimizer promises."""

import copy
import math
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn

from ..rig import Rig, assert_same, regression, smooth
from ..roster import ROSTER, every_optimizer, every_run


def test_the_roster_is_every_exported_optimizer():
    exported = {name: getattr(tn, name) for name in tn.__all__}
    optimizers = {
        name
        for name, value in exported.items()
        if isinstance(value, type) and issubclass(value, torch.optim.Optimizer)
    }
    assert optimizers == {*ROSTER, "NatashaW"}  # That one is no part of the engine.


@every_run
def test_it_trains_from_lr_alone(name, loop, device):
    rig = Rig(name, loop, device, model=smooth, busy=False)
    before = rig.full_loss()
    while rig.steps < 300 and rig.full_loss() > before / 3:
        rig.run(2)
    assert rig.full_loss() <= before / 3


@every_run
def test_a_step_leaves_the_trace_of_one_forward_pass(name, loop, device):
    rig = Rig(name, loop, device)
    for _ in range(16):
        twin = copy.deepcopy(rig.model)
        with torch.random.fork_rng():
            expected = F.mse_loss(twin(rig.batch[0]), rig.batch[1])
            following = torch.rand(1, device=device)
        assert_same(rig.step(), expected)
        assert_same(list(rig.model.buffers()), list(twin.buffers()))
        assert_same(torch.rand(1, device=device), following)
    assert rig.model.training
    assert rig.opt.stats.updates > 0


@every_run
def test_a_batch_sees_the_same_noise_within_a_step_and_new_noise_in_the_next(name, loop, device):
    rig, seen = Rig(name, loop, device, model=smooth), []
    plain = rig.loss

    def loss(batch):
        noise = (float(torch.rand(1, device=device)), np.random.rand(), random.random())  # noqa: NPY002
        if batch[0] is mine[0]:
            seen[-1].add(noise)
        return plain(batch) * (1 + sum(noise) / 10)

    rig.loss = loss
    for _ in range(10):
        seen.append(set())
        mine = [part.clone() for part in rig.batch]  # Tells the loop's batch from a drawn one.
        if loop == "plain":
            rig.data.mark(mine)

        def closure(mine=mine):
            rig.opt.zero_grad()
            (value := loss(mine)).backward()
            return value

        rig.opt.step(closure) if loop == "closure" else (closure(), rig.opt.step())
        rig.steps += 1
    assert [len(noises) for noises in seen] == [1] * 10
    assert len({value for noises in seen for value in noises.pop()}) == 30


@every_run
def test_every_evaluation_is_counted(name, loop, device):
    rig, calls = Rig(name, loop, device, model=smooth), []
    rig.model.register_forward_hook(lambda *_: calls.append(1))
    stats = rig.run(12).opt.stats
    uncounted = 12 if loop == "plain" and not rig.entry.uses_gradients else 0
    assert len(calls) == stats.gradient_evaluations + stats.hvp_evaluations + uncounted


@every_optimizer
def test_with_an_objective_every_step_moves(name, device):
    rig = Rig(name, "plain", device, busy=False)
    for _ in range(12 if rig.entry.follows_lr else 2):
        before = rig.weights()
        assert not torch.equal(rig.run(1).weights(), before)


@every_run
def test_an_interruption_leaves_the_true_weights_and_a_usable_optimizer(name, loop, device):
    rig = Rig(name, loop, device)
    plain, left = rig.loss, math.inf

    def loss(batch):
        nonlocal left
        if (left := left - 1) < 0:
            raise KeyboardInterrupt
        return plain(batch)

    rig.loss, interrupted = loss, 0
    for attempt in range(16):
        before, left = rig.weights(), attempt % 3
        updates, escapes = rig.opt.stats.updates, rig.opt.stats.escapes
        try:
            rig.step()
        except KeyboardInterrupt:
            interrupted += 1
            moved = (updates, escapes) != (rig.opt.stats.updates, rig.opt.stats.escapes)
            if not moved and name != "RepeatSVRG":  # Its epochs begin with an extrapolation.
                assert_same(rig.weights(), before)
        left = math.inf
        rig.step()
    assert interrupted
    assert rig.opt.stats.updates > 0
    assert rig.weights().isfinite().all()


@every_run
@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_non_finite_batch_is_left_out_and_counted(name, loop, device, poison):
    batches = regression()
    batches[2][1][0, 0] = poison
    rig = Rig(name, loop, device, model=smooth, batches=batches).run(20)
    assert rig.opt.stats.skipped_batches > 0
    assert rig.opt.stats.updates > 0
    assert rig.weights().isfinite().all()
    before = rig.weights()
    assert any(not torch.equal(rig.run(1).weights(), before) for _ in range(100))  # Past a search.


@every_run
def test_a_run_of_non_finite_batches_raises(name, loop, device):
    rig = Rig(name, loop, device, model=smooth).run(2)
    plain = rig.loss
    rig.loss = lambda batch: plain(batch) * math.nan
    with pytest.raises(RuntimeError, match="in a row gave a non-finite"):
        rig.run(120)
    assert rig.weights().isfinite().all()


@every_run
def test_frozen_and_unused_parameters_stay_and_later_ones_train(name, loop, device):
    rig = Rig(name, loop, device, model=smooth, groups=lambda model: model[2].parameters())
    first, last = rig.model[0], rig.model[2]
    last.bias.requires_grad_(False)
    unused = nn.Parameter(torch.ones(2, device=device))
    rig.opt.add_param_group({"params": [unused], "weight_decay": 0.1})
    before = copy.deepcopy(rig.model)
    rig.run(10)
    assert_same([first.weight, last.bias], [before[0].weight, before[2].bias])
    assert not torch.equal(last.weight, before[2].weight)
    if rig.entry.uses_gradients:
        assert unused.tolist() == [1, 1]

    last.bias.requires_grad_(True)
    rig.opt.add_param_group({"params": first.parameters()})
    rig.run(24)
    assert not torch.equal(last.bias, before[2].bias)
    assert not torch.equal(first.weight, before[0].weight)


@every_optimizer
def test_a_group_with_a_rate_of_zero_stays(name, device):
    def groups(model):
        return [{"params": model[0].parameters(), "lr": 0.0}, {"params": model[2].parameters()}]

    rig = Rig(name, "plain", device, model=smooth, groups=groups)
    before = rig.weights()
    moved = (rig.run(12).weights() - before).abs()
    assert moved[:12].max() < 1e-6
    assert moved[12:].max() > 1e-3


@every_optimizer
def test_channels_last_weights_keep_their_layout_and_their_trajectory(name, device):
    def network():
        return nn.Sequential(
            nn.Unflatten(1, (3, 1, 1)), nn.Upsample(2), nn.Conv2d(3, 2, 2), nn.Flatten(), nn.Tanh()
        )

    def run(layout):
        options = {"model": lambda: network().to(memory_format=layout), "dtype": torch.float64}
        return Rig(name, "plain", device, **options).run(6)

    plain, last = run(torch.contiguous_format), run(torch.channels_last)
    assert last.model[2].weight.stride() == (12, 1, 6, 3)
    torch.testing.assert_close(last.weights(), plain.weights(), rtol=0, atol=1e-6)


@every_optimizer
def test_half_precision_weights_get_float32_sums_on_their_device(name, device):
    rig = Rig(name, "plain", device, model=smooth, dtype=torch.bfloat16).run(6)
    for p in rig.model.parameters():
        for key, value in rig.opt.state[p].items():
            if isinstance(value, torch.Tensor):
                assert value.device == p.device
                if key in ("snapshot_gradient", "momentum_buffer", "table"):
                    assert value.dtype == torch.float32
    assert rig.weights().dtype == torch.bfloat16
    assert rig.weights().isfinite().all()


@pytest.mark.parametrize("name", ["Natasha2", "MARS", "PolyakSGD", "SARAH", "STORM"])
@pytest.mark.parametrize("loop", ["closure", "plain"])
def test_a_run_that_leaves_out_many_batches_raises_and_names_the_weight(name, loop, device):
    rig = Rig(name, loop, device, model=smooth, busy=False, groups=lambda m: m.named_parameters())
    loss = rig.loss

    def with_a_bad_root(batch):
        is_good = len(batch[0]) == 8  # One batch in five is short.
        return loss(batch) + 1e-3 * (rig.model[0].bias.square() * is_good).sum().sqrt()

    rig.loss = with_a_bad_root
    with pytest.raises(RuntimeError, match=r"not finite.* 0\.bias of shape \(3,\)"):
        rig.run(400)
    assert rig.weights().isfinite().all()


@every_optimizer
def test_a_capture_of_the_step_is_refused_with_the_state_intact(name, monkeypatch):
    rig = Rig(name, "plain", model=smooth).run(2)
    before = rig.weights_and_state()
    rig.loss(rig.data.mark(rig.batch)).backward()
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="CUDA graph"):
        patch.setattr(torch.Tensor, "is_cuda", True)
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        rig.opt.step()
    assert_same(rig.weights_and_state(), before)
