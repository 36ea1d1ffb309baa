"""A run goes from AdamW to NatashaW, and back, through its checkpoint."""

import copy
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_natasha as tn

from ..fixtures.wide import Network, train
from ..rig import assert_same, through_disk
from .feeding import feed, stream, weights

RECIPE = {"lr": 0.004, "betas": (0.85, 0.99), "weight_decay": 0.05}


def handed_on(opt, kind):
    (new := kind(opt.param_groups[0]["params"])).load_state_dict(through_disk(opt.state_dict()))
    return new


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("eps", [1e-8, None])
def test_without_the_preconditioner_the_run_is_adamws_throughout(device, dtype, eps):
    params, ours = weights(device, dtype=dtype), partial(tn.NatashaW, precondition=False)
    steps, adamw = stream(params, 12), partial(torch.optim.AdamW, eps=eps or 0.0)
    opt = ours(params, eps=eps, **RECIPE)
    for start, kind in zip(range(0, 12, 3), [adamw, ours] * 2, strict=True):
        feed(opt, steps[start : start + 3])
        opt = handed_on(opt, kind)
    expected = feed(adamw(weights(device, dtype=dtype), **RECIPE), steps)
    torch.testing.assert_close(params, expected, rtol=0, atol=1e-12)
    assert opt.param_groups[0]["eps"] == eps


@pytest.mark.parametrize(
    "kinds", [(torch.optim.AdamW, tn.NatashaW), (tn.NatashaW, torch.optim.AdamW)]
)
def test_the_loss_does_not_jump_at_a_switch(kinds):
    first = kinds[0]((model := Network()).parameters(), **RECIPE)
    before = train(model, first, range(100))[0]
    after = train(model, handed_on(first, kinds[1]), range(100, 140))[0]
    assert after.max() < 1.05 * before[-10:].max()
    assert after[-10:].mean() < before[-10:].mean()


def test_how_to_run_and_our_own_options_come_from_the_constructor(device):
    adamw = torch.optim.AdamW(params := weights(device), fused=True, **RECIPE)
    feed(adamw, stream(params, 30), torch.optim.lr_scheduler.ExponentialLR(adamw, 0.9).step)
    opt = handed_on(adamw, partial(tn.NatashaW, lr=0.02, rank=3, total_steps=100))
    group = opt.param_groups[0]
    assert (group["fused"], group["rank"], group["betas"]) == (None, 3, RECIPE["betas"])
    assert group["lr"] == pytest.approx(0.02 * 70 / 97)
    feed(opt, stream(params, 10))
    feed(adamw := handed_on(opt, torch.optim.AdamW), stream(params, 10))
    group = handed_on(adamw, partial(tn.NatashaW, lr=0.01, total_steps=200)).param_groups[0]
    assert (group["rank"], group["lr"]) == (None, pytest.approx(0.01 * 150 / 194))
    group = handed_on(adamw, partial(tn.NatashaW, precondition=False)).param_groups[0]
    assert (group["precondition"], group["total_steps"]) == (False, None)
    assert group["lr"] == adamw.param_groups[0]["lr"]


def test_a_checkpoint_has_its_counts_where_adamw_keeps_them(device):
    feed(opt := tn.NatashaW(params := weights(device)), stream(params, 2))
    assert all(slot["step"].is_cpu for slot in opt.state_dict()["state"].values())
    assert all(slot["step"].device == params[0].device for slot in opt.state.values())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage")
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (partial(torch.optim.AdamW, fused=True), partial(tn.NatashaW, total_steps=50)),
        (tn.NatashaW, torch.optim.AdamW),
    ],
    ids=["from AdamW", "to AdamW"],
)
def test_a_folder_gives_the_same_run_as_a_file(old, new, flat, tmp_path):
    form = StateDictOptions(flatten_optimizer_state_dict=flat)
    first = old((model := Network()).parameters(), **RECIPE)
    train(model, first, range(5))
    dcp.save(get_optimizer_state_dict(model, first, options=form), checkpoint_id=tmp_path)
    opt = new((twin := copy.deepcopy(model)).parameters())
    twin.zero_grad()
    state = get_optimizer_state_dict(twin, opt, options=form)
    planner = dcp.DefaultLoadPlanner(allow_partial_load=isinstance(opt, tn.NatashaW))
    dcp.load(state, checkpoint_id=tmp_path, planner=planner)
    set_optimizer_state_dict(twin, opt, state, options=form)
    assert_same(train(twin, opt, range(5, 9)), train(model, handed_on(first, new), range(5, 9)))
