"""`NatashaW.stats`, against the moves that the weights really made."""

import copy
import math
from unittest import mock

import pytest
import torch

import torch_natasha as tn

from ..rig import assert_same
from .feeding import both_paths, feed, stream, weights


def latest_moves(opt, gradients):
    before = copy.deepcopy(opt.param_groups[0]["params"])
    return [
        (p - old).detach().flatten() for p, old in zip(feed(opt, [gradients]), before, strict=True)
    ]


def test_the_figures_are_those_of_the_step_that_was_taken(device):
    opt = tn.NatashaW(params := weights(device), lr=0.01, weight_decay=0.0, total_steps=100)
    *steps, last = stream(params, 10)
    feed(opt, steps)
    (adamw := torch.optim.AdamW(copy.deepcopy(params))).load_state_dict(
        copy.deepcopy(opt.state_dict())
    )
    pairs = zip(params, latest_moves(opt, last), latest_moves(adamw, last), strict=True)
    stats = opt.stats
    assert (stats.steps, stats.skipped_steps, stats.lr) == pytest.approx((10, 0, 0.01 * 91 / 97))
    for (p, ours, theirs), layer in zip(pairs, stats.layers.values(), strict=True):
        assert layer.over_weight == pytest.approx(float(ours.norm() / p.detach().norm()))
        assert layer.over_adamw == pytest.approx(float(ours.norm() / theirs.norm()))
        cosine = torch.cosine_similarity(ours, theirs, 0)
        assert math.cos(math.radians(layer.angle)) == pytest.approx(float(cosine))
    opt.zero_grad()
    for exact, estimate in zip(stats.layers.values(), opt.stats.layers.values(), strict=True):
        assert estimate.over_adamw == pytest.approx(exact.over_adamw, rel=0.35)


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64], ids=str)
def test_looking_does_not_change_the_run(device, rank, dtype):
    steps = stream(weights(device, dtype=dtype), 4)
    watched, plain = (tn.NatashaW(weights(device, dtype=dtype), rank=rank) for _ in range(2))
    assert watched.stats == tn.NatashaWStats(0, 0, None, {})
    assert_same(feed(watched, steps, lambda: watched.stats), feed(plain, steps))


def test_the_logger_writes_each_layer_by_name_and_the_skipped_steps(device):
    layer, writer = torch.nn.Linear(6, 6).to(device), mock.Mock()
    tn.TensorBoardLogger(opt := tn.NatashaW(layer, lr=0.01), writer, every=60)
    steps = stream(list(layer.parameters()), 60)
    for index in (3, 30, 55):
        steps[index][0][0, 0] = math.nan
    feed(opt, steps)
    written = {name: (value, step) for (name, value, step), _ in writer.add_scalar.call_args_list}
    assert written["optimizer/skipped_steps"] == (3, 60)
    assert written["optimizer/lr"] == (0.01, 60)
    assert written["optimizer/over_adamw/bias"] == (1, 60)
    assert 5 < written["optimizer/angle/weight"][0] < 85
