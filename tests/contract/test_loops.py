"""Every optimizer under the tools of a training loop."""

import inspect
from functools import partial

import pytest
import torch
from torch.optim import lr_scheduler

import torch_natasha as tn

from ..rig import Rig, assert_same, smooth
from ..roster import ROSTER, RUNS, every_optimizer, every_run


@pytest.mark.parametrize(("name", "loop"), [run for run in RUNS if ROSTER[run[0]].uses_gradients])
def test_a_grad_scaler_gives_the_unscaled_trajectory(name, loop, device):
    expected = Rig(name, loop, device).run(14).weights()
    scaler = torch.amp.GradScaler(device.type, growth_interval=2)
    rig = Rig(name, loop, device, grad_scaler=scaler)

    def closure():
        rig.opt.zero_grad()
        scaler.scale(loss := rig.loss(rig.batch)).backward()
        return loss

    for rig.steps in range(14):
        if loop == "closure":
            scaler.step(rig.opt, closure)
        else:
            rig.data.mark(rig.batch)
            closure()
            scaler.step(rig.opt)
        scaler.update()
    assert scaler.get_scale() == 2.0**23
    torch.testing.assert_close(rig.weights(), expected)


@every_run
def test_autocast_around_step_gives_the_result_without_its_cache(name, loop, device):
    def run(cache):
        rig = Rig(name, loop, device, model=smooth)
        with torch.autocast(device.type, torch.bfloat16, cache_enabled=cache):
            return rig.run(10).weights()

    assert_same(run(True), run(False))


@pytest.mark.parametrize("name", [name for name in ROSTER if ROSTER[name].follows_lr])
def test_a_scheduler_sets_the_rate(name, device):
    make = partial(Rig, name, "plain", device, busy=False)
    expected, rig = make(lr=ROSTER[name].lr / 4).run(6).weights(), make()
    scheduler = lr_scheduler.ConstantLR(rig.opt, 0.25, total_iters=100)
    for _ in range(6):
        rig.step()
        scheduler.step()
    # PerturbedSGD's default noise follows the rate as given.
    torch.testing.assert_close(rig.weights(), expected, rtol=0, atol=1e-3)
    assert (make().run(6).weights() - expected).norm() > 5e-3


@pytest.mark.parametrize("name", [name for name in ROSTER if ROSTER[name].takes_base])
def test_a_base_rule_replaces_the_default_one(name, device):
    options = {"model": smooth, "dtype": torch.float64}
    if name == "MARS":
        ours = Rig(name, "plain", device, **options)
        base = partial(torch.optim.AdamW, betas=(0.95, 0.99), weight_decay=0)
    else:
        options |= {"sigma": 0.1} if "Natasha" in name or name == "RepeatSVRG" else {}
        ours = Rig(name, "plain", device, momentum=0.5, **options)
        base = partial(torch.optim.SGD, momentum=0.5)
    theirs = Rig(name, "plain", device, base=base, **options)
    torch.testing.assert_close(theirs.run(8).weights(), ours.run(8).weights())


@every_optimizer
def test_weight_decay_is_a_term_of_the_objective(name, device):
    options = {"model": smooth, "dtype": torch.float64}
    options |= {"decoupled_weight_decay": False} if name == "MARS" else {}
    decayed = Rig(name, "plain", device, weight_decay=0.2, **options).run(8)
    rig = Rig(name, "plain", device, **options).with_l2(0.2)
    if rig.entry.uses_gradients and name != "SAGA":
        torch.testing.assert_close(rig.run(8).weights(), decayed.weights())
    else:  # These estimate the loss's gradient, but know the decay's exactly.
        undecayed = Rig(name, "plain", device, **options).run(8)
        assert decayed.weights().norm() < undecayed.weights().norm()


BAD_ARGUMENTS = {
    "lr": [-1.0, float("nan"), "0.1", None],
    "momentum": [1.0, -0.1],
    "weight_decay": [-1.0],
    "max_grad_norm": [0.0],
    "warm_start": [-1, 1.5, "yes"],
    "seed": [-1, 0.5],
    "base": [3],
    "objective": [[1, 2]],
    "prox": [0.1],
    "grad_scaler": [True],
}


@every_optimizer
def test_a_bad_argument_is_named_with_its_range(name):
    rig = Rig(name, "plain")
    taken = inspect.signature(getattr(tn, name)).parameters
    for argument, values in BAD_ARGUMENTS.items():
        for value in values:
            error, message = (
                (ValueError, "^{} must be") if argument in taken else (TypeError, "'{}'")
            )
            with pytest.raises(error, match=message.format(argument)):
                options = {"lr": 0.1, "objective": rig.data, argument: value}
                getattr(tn, name)(rig.model.parameters(), **options)
    for argument in rig.entry.busy:
        with pytest.raises(ValueError, match=f"^{argument} must be"):
            Rig(name, "plain", **{argument: -2})
    with pytest.raises(TypeError, match="alpha"):
        Rig(name, "plain", alpha=0.99)


@every_optimizer
def test_an_unchanged_loop_works_or_is_shown_both_loops(name):
    if ROSTER[name].finite_sum:
        with pytest.raises(ValueError, match="objective must be"):
            Rig(name, "closure")
        return
    rig = Rig(name, "closure")
    rig.closure()
    before = rig.weights_and_state()
    if name in ("MARS", "PerturbedSGD"):
        rig.opt.step()
        assert not torch.equal(rig.weights(), before[0])
    else:
        with pytest.raises(RuntimeError, match=r"(?s)def closure.*tn\.Objective"):
            rig.opt.step()
        assert_same(rig.weights_and_state(), before)


@every_optimizer
def test_prox_works_or_is_refused_by_name(name, device):
    box = tn.prox.Box(-0.2, 0.2)
    if name in ("Natasha1", "Natasha15", "RepeatSVRG", "SAGA", "SVRG", "SpiderBoost"):
        rig = Rig(name, "plain", device, busy=False, prox=box)
        assert 0.19 < rig.run(8).weights().abs().max() <= 0.2
    else:
        with pytest.raises(ValueError, match=f"prox must be None: {name}"):
            Rig(name, "plain", groups=lambda model: [{"params": model.parameters(), "prox": box}])
        with pytest.raises((TypeError, ValueError), match="prox"):
            Rig(name, "plain", prox=box)


@every_optimizer
def test_the_docstring_has_the_cost_an_example_and_the_reference(name):
    for heading in ("Cost:", "Memory:", "Example:", "Reference:"):
        assert heading in getattr(tn, name).__doc__
