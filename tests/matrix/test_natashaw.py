"""NatashaW's interface, which is AdamW's. test_rule.py has its update."""

import copy
import inspect
from functools import partial

import pytest
import torch

import torch_natasha as tn

from ..rig import Rig, assert_same, smooth
from .feeding import feed, stream, weights


def test_it_has_adamws_arguments_in_their_order_and_with_their_defaults():
    ours, theirs = (inspect.signature(kind).parameters for kind in (tn.NatashaW, torch.optim.AdamW))
    assert list(ours)[: len(theirs)] == list(theirs)
    assert all(ours[name].kind == theirs[name].kind for name in theirs)
    assert [name for name in theirs if ours[name].default != theirs[name].default] == []
    assert tn.NatashaW.__bases__ == (torch.optim.Optimizer,)


@pytest.mark.parametrize("options", [{"fused": False}, {"foreach": True}, {"foreach": False}])
def test_arguments_of_habit_change_nothing(device, options):
    steps = stream(weights(device), 3)
    expected = feed(tn.NatashaW(weights(device)), steps)
    torch.testing.assert_close(feed(tn.NatashaW(weights(device), **options), steps), expected)


@pytest.mark.parametrize("name", ["amsgrad", "differentiable"])
def test_what_it_cannot_honour_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"^{name} must be False"):
        tn.NatashaW(weights("cpu"), **{name: True})
    with pytest.raises(ValueError, match=f"^{name} must be False"):
        tn.NatashaW([{"params": weights("cpu"), name: True}])


def test_a_closure_is_called_once_with_gradients_on_even_at_a_saddle():
    p, losses = torch.zeros(3, 3, requires_grad=True), []
    opt = tn.NatashaW([p])

    def closure():
        losses.append(p.square().sum())
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert all(opt.step(closure) is losses[k] for k in range(30))
    assert len(losses) == 30


def test_a_checkpoint_that_does_not_fit_is_refused_with_the_state_intact():
    def stepped(kind, params):
        feed(opt := kind(params), stream(params, 2))
        return opt

    opt = stepped(tn.NatashaW, weights("cpu"))
    before = copy.deepcopy(opt.state_dict())
    assert before.keys() == {"state", "param_groups"}
    newer = [group | {"format_version": 99} for group in before["param_groups"]]
    wrong = [
        ("another optimizer", stepped(torch.optim.NAdam, weights("cpu")).state_dict()),
        ("amsgrad", stepped(partial(torch.optim.AdamW, amsgrad=True), weights("cpu")).state_dict()),
        ("another optimizer", stepped(tn.NatashaK, weights("cpu")).state_dict()),
        ("does not fit", stepped(tn.NatashaW, weights("cpu")[1:]).state_dict()),
        ("state of one of shape", stepped(tn.NatashaW, weights("cpu")[::-1]).state_dict()),
        ("newer", before | {"param_groups": newer}),
    ]
    adam = stepped(partial(torch.optim.Adam, weight_decay=1), weights("cpu")).state_dict()
    wrong.append(("decoupled", adam))
    for message, checkpoint in wrong:
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(checkpoint)
        assert_same(opt.state_dict(), before)


@pytest.mark.parametrize("fused", [False, True])
def test_a_grad_scaler_gives_the_unscaled_run_and_skips_an_overflow(device, fused, monkeypatch):
    monkeypatch.setattr("torch_natasha._matrix.stepper._compiler.works", False)  # To save time.

    def run(enabled):
        rig = Rig(device=device, model=smooth)
        opt = tn.NatashaW(rig.model.parameters(), eps=1e-3, fused=fused)
        scaler = torch.amp.GradScaler(device.type, growth_interval=3, enabled=enabled)
        for rig.steps in range(9):
            opt.zero_grad()
            scaler.scale(rig.loss(rig.batch) * (torch.inf if rig.steps == 5 else 1)).backward()
            scaler.step(opt)
            scaler.update()
        return rig.weights()

    assert_same(run(True), run(False))


def test_as_a_base_it_makes_the_steps_that_it_makes_alone_schedule_and_all(device):
    base = partial(tn.NatashaW, total_steps=8, weight_decay=0.1)
    options = {"base": base, "warm_start": 8, "lr": 0.05, "model": smooth}
    rig = Rig("Natasha2", "closure", device, **options)
    resumed = Rig("Natasha2", "closure", device, **options).load(rig.run(3).save())
    alone = Rig(device=device, model=smooth)
    alone.opt = base(alone.model.parameters(), lr=0.05)
    for each in (rig, resumed):
        torch.testing.assert_close(each.run(5).weights(), alone.run(8 - alone.steps).weights())


@pytest.mark.parametrize("name", ["Natasha2", "SVRG", "SARAH", "STORM"])
def test_the_papers_optimizers_train_with_it_as_their_base(device, name):
    rig = Rig(name, "plain", device, model=smooth, busy=False, base=tn.NatashaW, lr=0.02)
    before = rig.full_loss()
    assert rig.run(60).full_loss() < before / 5


@pytest.mark.parametrize("key", ["lr", "betas", "eps"])
def test_a_checkpoint_of_ours_that_lacks_a_key_is_told_so(key):
    opt = tn.NatashaW(weights("cpu"))
    saved = opt.state_dict()
    del saved["param_groups"][0][key]
    with pytest.raises(ValueError, match=rf"lack \['{key}'\]. Save the whole of state_dict\(\).$"):
        opt.load_state_dict(saved)
