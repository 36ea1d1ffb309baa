"""`opt.state` and `opt.param_groups` are the truth, whatever is done to them between two steps."""

import gc
from functools import partial

import pytest
import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef

import torch_natasha as tn

from ..rig import Rig, assert_same, smooth
from ..roster import ROSTER, every_optimizer

RULES = [{"momentum": 0.9}, {"base": torch.optim.Adam}, {"base": tn.NatashaW}]
every_rule = pytest.mark.parametrize("rule", RULES, ids=["SGD", "Adam", "NatashaW"])


def make(name="SVRG", **options):
    return Rig(name, "plain", model=smooth, **options)


def replace_each(opt, change):
    for slot in opt.state.values():
        slot.update({name: change(value) for name, value in slot.items()})


def through_data(opt):
    for slot in opt.state.values():
        for value in slot.values():
            value.data = value.data.clone()


def while_inferring(opt):
    with torch.inference_mode():
        replace_each(opt, torch.clone)


MOVES = {
    "cloned": partial(replace_each, change=torch.clone),
    "through data": through_data,
    "new dicts": lambda opt: setattr(opt, "state", {p: dict(s) for p, s in opt.state.items()}),
    "new groups": lambda opt: setattr(opt, "param_groups", list(map(dict, opt.param_groups))),
}


@every_optimizer
def test_state_and_groups_may_be_moved_before_every_step(name, device):
    rig = make(name, device=device)
    for move in [*MOVES.values()] * 2:
        move(rig.opt)
        rig.run(1)
    resumed = make(name, device=device).load(rig.save())
    expected = make(name, device=device).run(11).weights()
    assert_same([rig.run(3).weights(), resumed.run(3).weights()], [expected] * 2)


@pytest.mark.parametrize(
    "move", [while_inferring, partial(replace_each, change=torch.Tensor.double)]
)
def test_vectors_are_brought_back_from_a_conversion(move, device):
    rig = make(device=device, momentum=0.9).run(4)
    move(rig.opt)
    assert_same(rig.run(4).weights(), make(device=device, momentum=0.9).run(8).weights())


@every_rule
@pytest.mark.parametrize(
    "release",
    [MOVES["cloned"], lambda opt: opt.state.clear(), lambda opt: setattr(opt, "state", {})],
    ids=["offloaded", "cleared", "replaced"],
)
def test_nothing_else_keeps_the_states_memory_alive(rule, release):
    opt = make(**rule).run(4).opt
    held = [StorageWeakRef(t.untyped_storage()) for s in opt.state.values() for t in s.values()]
    release(opt)
    gc.collect()
    assert len(held) >= 12
    assert all(storage.expired() for storage in held)


@every_rule
@pytest.mark.parametrize("zero", [torch.Tensor.zero_, torch.zeros_like], ids=["in place", "anew"])
def test_a_zeroed_snapshot_is_taken_again(rule, zero):
    zeroed, cleared = (make(busy=False, **rule).run(2) for _ in range(2))
    replace_each(zeroed.opt, zero)
    cleared.opt.state.clear()
    resumed = make(busy=False, **rule).load(zeroed.save())
    assert_same([zeroed.run(3).weights(), resumed.run(3).weights()], [cleared.run(3).weights()] * 2)


@every_rule
@pytest.mark.parametrize("same_object", [False, True])
def test_points_may_be_pruned_with_their_state(rule, same_object):
    model, target = nn.ParameterList([torch.zeros(100, 3)]), torch.randn(100, 3)
    opt = tn.SVRG(model.parameters(), lr=0.05, snapshot_batches=1, inner_steps=50, **rule)

    def closure():
        opt.zero_grad()
        (loss := (model[0] - target).square().sum() / 2).backward()
        return loss

    for _ in range(4):
        opt.step(closure)
    keep, slot = torch.arange(100) % 5 > 0, opt.state.pop(model[0])
    opt.zero_grad()
    if same_object:
        model[0].data = model[0].data[keep]
    else:
        opt.param_groups[0]["params"][0] = model[0] = nn.Parameter(model[0].detach()[keep])
    opt.state[model[0]] = {name: t[keep] if t.ndim else t for name, t in slot.items()}
    target = target[keep]
    losses = [opt.step(closure).item() for _ in range(40)]
    assert losses[-1] < 0.2 * losses[0]


def test_a_momentum_of_another_shape_is_refused_by_name():
    rig = make(momentum=0.9).run(3)
    rig.opt.state[rig.model[0].bias]["momentum_buffer"] = torch.zeros(2)
    before = rig.weights()
    with pytest.raises(ValueError, match=r"has the state of one of shape \(2,\)"):
        rig.run(1)
    assert_same(rig.weights(), before)


@every_rule
def test_a_group_may_be_split_and_joined_mid_run(rule):
    def halves(model):
        return [{"params": model[0].parameters()}, {"params": model[2].parameters()}]

    rig, expected = make(**rule).run(3), make(groups=halves, **rule).run(3)
    (group,) = rig.opt.param_groups
    rig.opt.param_groups = [group | {"params": group["params"][k : k + 2]} for k in (0, 2)]
    for one in (rig, expected):
        one.opt.param_groups[1]["lr"] = 0.0
    still = rig.model[2].weight.detach().clone()
    assert_same(rig.run(3).weights(), expected.run(3).weights())
    assert_same(rig.model[2].weight.detach(), still)
    rig.opt.param_groups = [rig.opt.param_groups[0] | {"params": group["params"]}]
    expected.opt.param_groups[1]["lr"] = group["lr"]
    assert_same(rig.run(3).weights(), expected.run(3).weights())


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("SVRG", "nesterov", True),
        ("SVRG", "inner_steps", 7),
        ("Natasha2", "prox", tn.prox.L1(0.1)),
        ("NatashaK", "maximize", True),
        ("NatashaK", "rank", -1),
    ],
)
def test_an_option_that_cannot_be_followed_is_refused_when_it_is_set(name, option, value):
    rig = make(name).run(2)
    before, group = rig.weights(), dict(rig.opt.param_groups[0])
    rig.opt.param_groups[0][option] = value
    with pytest.raises(ValueError, match=f"^{option} must"):
        rig.opt.step(rig.closure)
    assert_same(rig.weights(), before)
    rig.opt.param_groups[0] = group
    assert_same(rig.run(2).weights(), make(name).run(4).weights())


def test_the_base_optimizer_shows_its_state_to_whoever_holds_it():
    made = []
    rig = make(base=lambda groups: made.append(torch.optim.Adam(groups)) or made[0]).run(3)
    bias = rig.model[0].bias
    assert made[0].state[bias]["step"] == 3
    assert made[0].state[bias]["exp_avg"] is rig.opt.state[bias]["base.exp_avg"]


def test_the_users_entry_for_a_parameter_outlives_epochs_and_checkpoints():
    rig = make("Natasha2", lr=ROSTER["Natasha2"].lr)
    rig.opt.state[rig.model[0].bias]["mask"] = torch.ones(3)
    resumed = make("Natasha2").load(rig.run(6).save()).run(1)
    assert_same(resumed.opt.state[resumed.model[0].bias]["mask"], torch.ones(3))
