"""Checkpoints of formats 2 and 3, whose rules had no second moment for a matrix's entries."""

from functools import cache
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_natasha as tn

from ..fixtures.wide import LATER, RUNS, SAVED_AT, Network, train
from ..rig import assert_same, through_disk

STEPS = range(SAVED_AT, SAVED_AT + LATER)
every_run = pytest.mark.parametrize(
    ("version", "name"), [(2, "NatashaK"), *((3, name) for name in RUNS)]
)


@cache
def released(version, name):
    file = Path(__file__).parents[1] / f"fixtures/format{version}_wide.pt"
    runs = torch.load(file, weights_only=True)
    return runs if version == 2 else runs[name]


def fresh(name, saved):
    """With the default options, so that all others must come from the checkpoint."""
    (model := Network()).load_state_dict(saved["model"])
    return model, getattr(tn, name.partition(",")[0])(model.parameters())


def loaded(name, saved):
    model, opt = fresh(name, saved)
    opt.load_state_dict(saved["opt"])
    return model, opt


def assert_goes_on_well(model, opt, saved):
    """At a constant learning rate, this small network's loss swings by a factor of two."""
    losses, theirs = train(model, opt, STEPS)[0], saved["later"][0]
    is_constant_k = isinstance(opt, tn.NatashaK) and not opt.param_groups[0]["total_steps"]
    assert losses.max() < (2.5 if is_constant_k else 1.1) * theirs.max()
    assert losses[-10:].mean() < (1.5 if is_constant_k else 0.85) * theirs[0]


@every_run
def test_options_momenta_and_counts_carry_over(version, name):
    saved = released(version, name)
    model, opt = loaded(name, saved)
    group, old_group = opt.param_groups[0], saved["opt"]["param_groups"][0]
    assert all(group[key] == old_group[key] for key in ("betas", "rank", "weight_decay", "eps"))
    assert "outer_steps" not in group
    for index, p in enumerate(model.parameters()):
        slot, old = opt.state[p], saved["opt"]["state"][index]
        assert slot.keys() == {"step", "exp_avg", "exp_avg_sq"}
        for key in slot.keys() & old.keys() - ({"exp_avg_sq"} if version == 2 else set()):
            assert_same(slot[key], old[key])


@pytest.mark.parametrize("name", ["NatashaK, scheduled", "NatashaW, scheduled"])
def test_a_schedule_goes_on_where_it_was(name):
    group = loaded(name, released(3, name))[1].param_groups[0]
    assert (group["peak_lr"], group["lr"]) == pytest.approx((0.01, 0.01 * (200 - SAVED_AT) / 194))


@pytest.mark.parametrize("name", ["NatashaK", "NatashaW"])
def test_a_rank_of_zero_becomes_no_preconditioning(name):
    saved = through_disk(released(3, name))
    saved["opt"]["param_groups"][0]["rank"] = 0
    group = loaded(name, saved)[1].param_groups[0]
    assert (group["rank"], group["precondition"]) == (None, False)


@every_run
def test_it_trains_on_without_a_jump_in_the_loss(version, name):
    assert_goes_on_well(*loaded(name, saved := released(version, name)), saved)


@every_run
def test_a_released_learning_rate_gives_about_the_same_steps(version, name):
    model, opt = loaded(name, saved := released(version, name))
    ratios = train(model, opt, STEPS)[1].mean(0) / saved["later"][1].mean(0)
    by_name = dict(zip(dict(model.named_parameters()), ratios, strict=True))
    assert all(1 / 3 < by_name[f"{layer}.weight"] < 2 for layer in ("wide", "conv")), by_name


@every_run
def test_a_migrated_run_resumes_from_its_own_checkpoint(version, name):
    model, opt = loaded(name, released(version, name))
    again = through_disk({"model": model.state_dict(), "opt": opt.state_dict()})
    assert_same(train(*loaded(name, again), STEPS), train(model, opt, STEPS))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage")
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("way", ["partial load", "converted"])
def test_a_folder_of_format_3_opens(name, way, tmp_path):
    model, opt = fresh(name, saved := released(3, name))
    names, old = list(dict(model.named_parameters())), saved["opt"]
    by_name = {
        "state": {names[index]: slot for index, slot in old["state"].items()},
        "param_groups": [old["param_groups"][0] | {"params": names}],
    }
    dcp.save({"opt": by_name}, checkpoint_id=tmp_path / "old")
    if way == "converted":
        dcp_to_torch_save(tmp_path / "old", tmp_path / "whole.pt")
        state = torch.load(tmp_path / "whole.pt", weights_only=True)
    else:
        state = {"opt": get_optimizer_state_dict(model, opt)}
        planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
        dcp.load(state, checkpoint_id=tmp_path / "old", planner=planner)
    set_optimizer_state_dict(model, opt, state["opt"])
    assert opt.state[model.wide.weight]["step"] == SAVED_AT
    assert_goes_on_well(model, opt, saved)


def test_a_wrapper_may_put_an_old_checkpoint_straight_into_the_optimizer():
    """As ZeroRedundancyOptimizer does."""
    saved = through_disk(released(3, name := "NatashaW, scheduled"))
    expected, (model, opt) = train(*loaded(name, saved), STEPS), fresh(name, saved)
    opt.state.update(zip(model.parameters(), saved["opt"]["state"].values(), strict=True))
    opt.param_groups[0] |= saved["opt"]["param_groups"][0] | {"params": list(model.parameters())}
    assert_same(train(model, opt, STEPS), expected)
