"""NatashaK's checkpoints of format 2, whose rule had a second moment in both eigenbases."""

import pytest
import torch

import torch_natasha as tn

from ..fixtures.wide import FILE, LATER, SAVED_AT, Network, train
from ..rig import assert_same, through_disk

STEPS = range(SAVED_AT, SAVED_AT + LATER)


@pytest.fixture(scope="module")
def saved():
    return torch.load(FILE, weights_only=True)


def loaded(saved):
    (model := Network()).load_state_dict(saved["model"])
    (opt := tn.NatashaK(model.parameters())).load_state_dict(saved["opt"])
    return model, opt


def test_options_momentum_and_bases_carry_over(saved):
    model, opt = loaded(saved)
    group, old = opt.param_groups[0], saved["opt"]["state"]
    assert (group["betas"], group["rank"], group["outer_steps"]) == ((0.85, 0.95), 32, 20)
    for index, p in enumerate(model.parameters()):
        for name in ("step", "exp_avg", "travel", "velocity"):
            assert_same(opt.state[p][name], old[index][name])
        if p is model.wide.weight:
            assert opt.state[p]["left_basis"].shape == (66, 32)
            assert_same(opt.state[p]["left_basis"], old[index]["rows_frame"])
            assert_same(opt.state[p]["right_basis"], old[index]["columns_frame"].T)


def test_it_trains_on_without_a_jump_in_the_loss(saved):
    losses, theirs = train(*loaded(saved), STEPS)[0], saved["later"][0]
    assert losses[0] < 1.1 * theirs[0]
    assert losses.max() < 1.1 * theirs.max()
    assert losses[-10:].mean() < 0.5 * theirs[0]


def test_a_released_learning_rate_gives_about_the_same_steps(saved):
    model, opt = loaded(saved)
    ratios = train(model, opt, STEPS)[1].mean(0) / saved["later"][1].mean(0)
    by_name = dict(zip(dict(model.named_parameters()), ratios, strict=True))
    del by_name["experts"], by_name["tokens.weight"]  # That release misread both.
    assert all(0.5 < ratio < 1.5 for ratio in by_name.values()), by_name


def test_a_migrated_run_resumes_from_its_own_checkpoint(saved):
    model, opt = loaded(saved)
    again = through_disk({"model": model.state_dict(), "opt": opt.state_dict()})
    assert_same(train(*loaded(again), STEPS), train(model, opt, STEPS))
