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
    opt = kind(weights(device), lr=0.015, weight_decay=0.5)
    scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda k: min(1, (20 - k) / 19))
    ours = trained(kind, weights(device), steps, weight_decay=0.5, total_steps=20)
    torch.testing.assert_close(ours, feed(opt, steps, scheduler.step))


@both_classes
@pytest.mark.parametrize("as_lr", [float, torch.tensor])
@pytest.mark.parametrize("capturable", [False, True])
def test_each_group_shows_the_rate_of_its_next_step(kind, as_lr, capturable):
    first, second = weights("cpu", [(1,), (1,)])
    groups, lr = [{"params": [first]}, {"params": [second], "total_steps": 3}], as_lr(0.5)
    opt, shown = kind(groups, lr=lr, total_steps=5, capturable=capturable), []
    for _ in range(3):
        shown += [float(group["lr"]) for group in opt.param_groups]
        feed(opt, stream([first, second], 1))
    assert shown == pytest.approx([0.5, 0.5, 0.5, 0.5, 0.375, 0.25])
    assert lr == opt.param_groups[0]["peak_lr"] == 0.5


@both_classes
def test_a_run_past_the_end_stops_and_may_be_extended(kind):
    opt, gradient = steady(kind, total_steps=5)
    (p,) = feed(opt, [gradient] * 5)
    before = p.clone()
    with pytest.raises(RuntimeError, match="past total_steps=5"):
        opt.step()
    assert p == before
    opt.param_groups[0]["total_steps"] = 17
    assert moves(opt, [gradient]).item() == pytest.approx(12 / 16)


@both_classes
def test_a_long_run_may_overshoot_by_one_percent(kind):
    opt, gradient = steady(kind, total_steps=200)
    assert moves(opt, [gradient] * 202)[-3:].flatten().tolist() == pytest.approx([1 / 194] * 3)
    with pytest.raises(RuntimeError, match="past total_steps"):
        opt.step()


@both_classes
def test_a_scheduler_on_top_of_it_is_refused(kind):
    opt, gradient = steady(kind, total_steps=5)
    torch.optim.lr_scheduler.ConstantLR(opt)
    with pytest.raises(ValueError, match="both total_steps and a learning rate"):
        feed(opt, [gradient])
    assert not opt.state


@both_classes
def test_a_write_to_lr_is_refused_and_one_to_the_peak_is_followed(kind):
    opt, gradient = steady(kind, total_steps=5)
    feed(opt, [gradient] * 2)
    opt.param_groups[0]["peak_lr"] = 2.0
    assert moves(opt, [gradient]).item() == pytest.approx(2 * 3 / 4)
    opt.param_groups[0]["lr"] = 0.1
    with pytest.raises(ValueError, match='Change the group\'s "peak_lr"'):
        opt.step()


@both_classes
def test_a_later_group_joins_the_schedule_where_it_is(kind):
    opt, gradient = steady(kind, total_steps=11)
    feed(opt, [gradient] * 6)
    opt.add_param_group({"params": [late := torch.zeros_like(gradient[0])]})
    feed(opt, [gradient * 2])
    assert late.item() == pytest.approx(5 / 10)


def test_with_snapshots_it_counts_the_calls_of_step():
    rig = Rig("NatashaK", "closure", total_steps=10).run(10)
    with pytest.raises(RuntimeError, match="past total_steps"):
        rig.step()
