"""`tn.compare`, and the advice that it draws from its runs."""

import math
import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

import torch_natasha as tn
from torch_natasha._matrix.comparison import Trial, compared

from ..rig import assert_same, regression


def loss(model, batch):
    return F.mse_loss(model(batch[0].to(model[0].weight)), batch[1].to(model[0].weight))


def thin(device="cpu"):
    """All its weights get AdamW's step."""
    return nn.Sequential(nn.Linear(3, 4), nn.Dropout(0.2), nn.Linear(4, 2)).to(
        device, torch.float64
    )


@pytest.mark.parametrize("generator", [None, torch.Generator()], ids=["global", "own"])
def test_both_get_the_same_weights_batches_noise_and_arguments(device, generator):
    loader = DataLoader(regression(), None, shuffle=True, generator=generator)
    before = torch.get_rng_state(), random.getstate()
    options = {"lr": 0.03, "steps": 12, "weight_decay": 0.3, "max_grad_norm": 0.1}
    result = tn.compare(lambda: thin(device), loss, loader, regression()[:1], **options)
    assert_same((torch.get_rng_state(), random.getstate()), before)
    adamws, ours = result.trials[::2], result.trials[1::2]
    assert [trial.lr for trial in ours[:3]] == pytest.approx([0.01, 0.03, 0.09])
    assert [trial.loss for trial in ours] == pytest.approx([trial.loss for trial in adamws])
    assert len({trial.loss for trial in ours}) == 5
    assert result.winner is None
    assert "within the noise" in str(result)


def test_a_run_is_that_of_a_plain_loop():
    *batches, held = regression()
    result = tn.compare(thin, loss, batches, [held], lr=0.03, steps=4, seeds=2)
    torch.manual_seed(0)
    opt = torch.optim.AdamW((model := thin()).parameters())
    for opt.param_groups[0]["lr"], batch in zip((0.03, 0.03, 0.02, 0.01), batches, strict=True):
        opt.zero_grad()
        loss(model, batch).backward()
        opt.step()
    assert result.trials[2].loss == pytest.approx(loss(model.eval(), held).item())


def trials(adamws, ours, seconds=1.0):
    def runs(name, losses, pace):
        edges = [Trial(name, lr, 0, curve=[(5, 1, 9.0), (10, 2, 9.0)]) for lr in (0.1, 10)]
        return edges + [
            Trial(name, 1, seed, curve=[(5, pace, 1.02 * value), (10, 2 * pace, value)])
            for seed, value in enumerate(losses)
        ]

    return runs("AdamW", adamws, 1.0) + runs("NatashaW", ours, seconds)


@pytest.mark.parametrize(
    ("runs", "winner", "advice"),
    [
        (trials([2.0, 2.1], [1.0, 1.1]), "NatashaW", "in 50% of the steps and 50% of the time"),
        (trials([2.0, 2.1], [1.0, 1.1], 3), "NatashaW", "but 150% of the time"),
        (trials([1.0, 1.1], [2.0, 2.1]), "AdamW", "AdamW wins, at lr=1. Keep it."),
        (trials([1.0, 1.1], [0.5, math.inf]), "AdamW", "AdamW wins"),
        (trials([1.0, 1.4], [0.9, 1.3]), None, "within the noise"),
        (trials([1.0, math.inf], [math.inf, 1.0]), None, "Both diverge"),
    ],
)
def test_the_advice_is_plain(runs, winner, advice):
    result = compared(runs)
    assert result.winner == winner
    assert advice in str(result).splitlines()[-1]


@pytest.mark.slow
def test_it_writes_a_curve_for_each_run(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    compared(trials([2.0, 2.1], [1.0, 1.5])).log(tmp_path)
    curve = EventAccumulator(str(tmp_path / "NatashaW, lr 1, seed 1")).Reload()
    assert (curve.Scalars("held-out loss")[-1].value, len(list(tmp_path.iterdir()))) == (1.5, 8)


def test_what_would_make_the_race_unfair_is_refused():
    model, batches, own = thin(), regression(), torch.Generator()
    before = [p.detach().clone() for p in model.parameters()]

    def noisy(model, batch):
        return loss(model, batch) + torch.rand((), generator=own)

    for given, message in [
        ((lambda: model, loss, batches, batches), "new weights at each call"),
        ((thin, loss, iter(batches), batches), "re-iterable"),
        ((thin, loss, [], batches), "batches is empty"),
        ((thin, loss, batches, []), "held_out is empty"),
        ((thin, noisy, batches, batches), "began with the losses"),
    ]:
        with pytest.raises(ValueError, match=message):
            tn.compare(*given, lr=0.1, steps=2)
    assert_same([p.detach() for p in model.parameters()], before)
