"""The ways in which people write closures and loops."""

import gc
import itertools
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torch_natasha as tn

from ..rig import Rig, assert_same, smooth
from ..roster import both_loops


def halves(batch):
    return list(zip(*(part.chunk(2) for part in batch), strict=True))


def without_zero_grad(rig):
    (loss := rig.loss(rig.batch)).backward()
    return loss


def in_two_parts(rig):
    rig.opt.zero_grad()
    losses = [rig.loss(half) / 2 for half in halves(rig.batch)]
    for loss in losses:
        loss.backward()
    return sum(losses)


def zeroing_in_place(rig):
    rig.opt.zero_grad(set_to_none=False)
    return without_zero_grad(rig)


def returning_a_float(rig):
    return rig.closure().item()


@pytest.mark.parametrize(
    "closure", [without_zero_grad, in_two_parts, zeroing_in_place, returning_a_float]
)
def test_any_form_of_closure_gives_the_same_run(device, closure):
    expected, rig = (Rig(device=device, model=smooth, dtype=torch.float64) for _ in range(2))
    for rig.steps in range(30):
        rig.opt.step(partial(closure, rig))
    torch.testing.assert_close(rig.weights(), expected.run(30).weights())
    assert rig.opt.stats.searches > 1


def test_accumulated_batches_count_as_their_mean(device):
    expected, rig = (Rig("SVRG", "plain", device, model=smooth) for _ in range(2))
    for rig.steps in range(12):
        rig.opt.zero_grad(set_to_none=False)
        for half in halves(rig.batch):
            (rig.loss(rig.data.mark(half)) / 2).backward()
        rig.opt.step()
    torch.testing.assert_close(rig.weights(), expected.run(12).weights())


def test_an_evaluation_pass_over_the_objective_is_not_a_batch_of_the_step(device):
    expected, rig = (Rig("SVRG", "plain", device, model=smooth) for _ in range(2))
    for _ in range(8):
        with torch.no_grad():
            sum(map(rig.loss, rig.data))
        rig.step()
    assert_same(rig.weights(), expected.run(8).weights())


def test_a_closure_that_takes_a_new_batch_is_refused(device):
    rig = Rig(device=device, model=smooth)
    stream, before = itertools.cycle(rig.batches), rig.weights_and_state()

    def closure():
        (loss := rig.loss(next(stream))).backward()
        return loss

    with pytest.raises(RuntimeError, match="take the batch outside it"):
        rig.opt.step(closure)
    assert_same(rig.weights_and_state(), before)


def another_loss(rig):
    (rig.loss(rig.data.mark(rig.batch)) + rig.model[0].weight.sum()).backward()


def a_sum(rig):
    for half in halves(rig.batch):
        rig.loss(rig.data.mark(half)).backward()


def clipped(rig):
    rig.loss(rig.data.mark(rig.batch)).backward()
    nn.utils.clip_grad_norm_(rig.model.parameters(), 1e3)


def unannounced(rig):
    rig.loss(rig.batch).backward()


def no_backward(rig):
    rig.loss(rig.data.mark(rig.batch))


@pytest.mark.parametrize(
    ("mistake", "fix"),
    [
        (another_loss, "extra terms into batch_loss"),
        (a_sum, "divide by the number"),
        (clipped, "max_grad_norm"),
        (unannounced, "objective.mark"),
        (no_backward, "Call backward"),
    ],
)
def test_a_gradient_that_cannot_be_reproduced_is_refused_with_the_fix(device, mistake, fix):
    rig = Rig("Natasha2", "plain", device, model=smooth)
    before = rig.weights_and_state()
    mistake(rig)
    with pytest.raises(RuntimeError, match=fix):
        rig.opt.step()
    assert_same(rig.weights_and_state(), before)
    rig.opt.zero_grad()
    assert_same(
        rig.run(4).weights(), Rig("Natasha2", "plain", device, model=smooth).run(4).weights()
    )


@pytest.mark.parametrize("from_step", [0, 6])
def test_clipping_inside_a_closure_is_refused(device, from_step):
    rig = Rig("SVRG", device=device, model=smooth).run(from_step)
    before = rig.weights()

    def closure():
        rig.closure()
        nn.utils.clip_grad_norm_(rig.model.parameters(), 1.0)

    with pytest.raises(RuntimeError, match="max_grad_norm"):
        rig.opt.step(closure)
    assert_same(rig.weights(), before)


def test_a_closure_may_mask_gradients_without_the_replay_check(device):
    rig = Rig("SVRG", device=device, model=smooth, check_replay=False)
    first = rig.model[0].weight.clone()

    def closure():
        rig.closure()
        rig.model[0].weight.grad[0].zero_()

    for _ in range(8):
        rig.opt.step(closure)
    assert (rig.model[0].weight == first).all(1).tolist() == [True, False, False]


@both_loops
def test_a_failed_step_can_be_repeated_with_the_same_result(device, loop):
    expected = Rig("SVRG", loop, device, model=smooth).run(14).weights()
    rig, calls = Rig("SVRG", loop, device, model=smooth), itertools.count(1)
    plain = rig.loss
    rig.loss = lambda batch: plain(batch) if next(calls) % 7 else 1 / 0
    failures = 0
    while rig.steps < 14:
        try:
            rig.step()
        except ZeroDivisionError:
            failures += 1
    assert failures > 1
    assert_same(rig.weights(), expected)


SCHEDULERS = {
    "ChainedScheduler": lambda o: {"schedulers": [lr_scheduler.LinearLR(o)]},
    "ConstantLR": lambda _: {},
    "CosineAnnealingLR": lambda _: {"T_max": 9},
    "CosineAnnealingWarmRestarts": lambda _: {"T_0": 4},
    "CyclicLR": lambda _: {"base_lr": 0.01, "max_lr": 0.1, "step_size_up": 3},
    "ExponentialLR": lambda _: {"gamma": 0.9},
    "LambdaLR": lambda _: {"lr_lambda": lambda step: step / 9},
    "LinearLR": lambda _: {},
    "MultiStepLR": lambda _: {"milestones": [3]},
    "MultiplicativeLR": lambda _: {"lr_lambda": lambda _: 0.9},
    "OneCycleLR": lambda _: {"max_lr": 0.1, "total_steps": 10},
    "PolynomialLR": lambda _: {},
    "ReduceLROnPlateau": lambda _: {"patience": 1},
    "SequentialLR": lambda o: {
        "schedulers": [lr_scheduler.LinearLR(o), lr_scheduler.StepLR(o, 2)],
        "milestones": [3],
    },
    "StepLR": lambda _: {"step_size": 2},
}


@pytest.mark.parametrize("name", sorted({*lr_scheduler.__all__} - {"LRScheduler"}))
@pytest.mark.parametrize("base", [None, partial(torch.optim.AdamW, weight_decay=0.3)])
def test_every_scheduler_drives_the_rule_as_it_does_torchs(device, name, base):
    def run(theirs):
        rig = Rig("Natasha2", "plain", device, model=smooth, base=base, warm_start=100)
        if theirs:
            kind = base or partial(torch.optim.SGD, momentum=0.9)
            rig.opt = kind(rig.model.parameters(), lr=0.02)
        scheduler = getattr(lr_scheduler, name)(optimizer=rig.opt, **SCHEDULERS[name](rig.opt))
        for _ in range(8):
            rig.step()
            scheduler.step(*[1.0] * (name == "ReduceLROnPlateau"))
        return rig.weights()

    torch.testing.assert_close(run(False), run(True))


@pytest.mark.slow
def test_memory_is_flat_over_ten_thousand_steps_with_searches(device):
    def live():
        gc.collect()
        objects = gc.get_objects()
        return len(objects), sum(type(found) is torch.Tensor for found in objects)

    x = torch.ones(4, device=device, requires_grad=True)
    opt = tn.Natasha2([x], lr=0.01, search="always", search_steps=3, inner_steps=31)

    def closure():
        (loss := x.cosh().sum()).backward()
        return loss

    def run(steps):
        while opt.steps < steps:
            opt.step(closure)
        searches = opt.stats.searches
        while opt.stats.searches == searches:  # To count in the same phase each time.
            opt.step(closure)
        return live()

    objects, tensors = run(500)
    later = run(10_000)
    assert opt.stats.gradient_evaluations + opt.stats.hvp_evaluations > 10_000
    assert opt.stats.searches > 100
    assert later[0] <= objects + 100
    assert later[1] <= tensors


def test_a_plain_loop_that_changes_later_is_refused(device):
    rig = Rig("SVRG", "plain", device, model=smooth).run(50)
    with pytest.raises(RuntimeError, match="extra terms into batch_loss"):
        for rig.steps in range(60):
            rig.opt.zero_grad()
            another_loss(rig)
            rig.opt.step()


def test_freezing_that_never_lets_a_snapshot_finish_is_refused():
    rig = Rig(model=smooth)
    with pytest.raises(RuntimeError, match="one optimizer for each set"):
        for step in range(30):
            rig.model[0].requires_grad_(step % 2 == 0)
            rig.step()


@pytest.mark.parametrize("key", ["maximize", "nesterov", "max_grad_norm", "sigma"])
def test_a_groups_option_that_would_be_ignored_is_refused(key):
    with pytest.raises(ValueError, match=f"^{key} must"):
        Rig(groups=lambda model: [{"params": model.parameters(), key: True}])


def test_a_base_rule_that_needs_a_closure_is_refused():
    with pytest.raises(ValueError, match="LBFGS needs a closure"):
        Rig(base=torch.optim.LBFGS)
