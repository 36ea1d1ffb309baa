"""`total_steps`."""

import pytest
import torch

from ..rig import Rig
from .feeding import both_classes, feed, moves, stream, trained, weights


def steady(kind, **options):
    """Under a constant gradient, Adam's step is the learning rate."""
    p = torch.zeros(1, dtype=torch.float64)
    return kind([p], lr=1.0, eps=0.0, weight_decay=0.0, **options), [-torch.ones_like(p)]


@both_classes
def test_it_warms_up_for_three_percent_and_falls_to_zero(kind):
    opt, gradient = steady(kind, total_steps=100)
    expected = [1 / 3, 2 / 3, 1, *(left / 97 for left in range(97, 0, -1))]
    assert moves(opt, [gradient] * 100).flatten().tolist() == pytest.approx(expected)


@both_classes
def test_it_is_a_scheduler_to_weight_decay_and_to_weights_that_start_late(device, kind):
    steps = stream(weights(device), 20)
    for gradients in steps[:8]:
        gradients[0] = None
    opt = kind(weights(device), lr=0.015, weight_decay=0.5, rank=2)
    scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda k: min(1, (20 - k) / 19))
    ours = trained(kind, weights(device), steps, weight_decay=0.5, total_steps=20)
    torch.testing.assert_close(ours, feed(opt, steps, scheduler.step))


@both_classes
def test_a_run_past_the_end_warns_once_and_may_be_extended(kind):
    opt, gradient = steady(kind, total_steps=5)
    feed(opt, [gradient] * 5)
    with pytest.warns(UserWarning, match="past total_steps=5") as caught:
        assert moves(opt, [gradient] * 3).flatten().tolist() == pytest.approx([1 / 4] * 3)
    assert len(caught) == 1
    opt.param_groups[0]["total_steps"] = 17
    assert moves(opt, [gradient]).item() == pytest.approx(9 / 16)


@both_classes
def test_a_scheduler_on_top_of_it_gets_one_warning(kind):
    opt, gradient = steady(kind, total_steps=5)
    torch.optim.lr_scheduler.ConstantLR(opt)
    with pytest.warns(UserWarning, match="both total_steps and a learning rate") as caught:
        feed(opt, [gradient] * 3)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="past total_steps=5") as caught:
        feed(opt, [gradient] * 4)
    assert len(caught) == 1


@both_classes
def test_a_later_group_joins_the_schedule_where_it_is(kind):
    opt, gradient = steady(kind, total_steps=11)
    feed(opt, [gradient] * 6)
    opt.add_param_group({"params": [late := torch.zeros_like(gradient[0])]})
    feed(opt, [gradient * 2])
    assert late.item() == pytest.approx(5 / 10)


def test_with_snapshots_it_counts_the_calls_of_step():
    rig = Rig("NatashaK", "closure", total_steps=10).run(10)
    with pytest.warns(UserWarning, match="past total_steps"):
        rig.step()
