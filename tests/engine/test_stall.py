"""The stall test, by itself and in the optimizers that use it."""

import math

import pytest
import torch

import torch_natasha as tn
from torch_natasha._base.memory import Memory
from torch_natasha._engine.epochs.stall import Reading, Stall, StallOptions, Verdict

# Gradient norm, its error, and the losses so far, for weights of size 1.
CASES = {
    "an exact saddle": (0.0, 0.0, [1.0], Verdict.FLAT),
    "a start too young to judge": (1e-8, 0.0, [1.0], Verdict.MOVING),
    "beside a saddle": (1e-8, 0.0, [1.0, 1.0], Verdict.FLAT),
    "a steep slope at a tiny rate": (1.0, 0.1, [1.0, 1 - 1e-9], Verdict.MOVING),
    "a plateau under noise": (1.0, 1.0, [2.0, 1.0, 1.0], Verdict.NOISY),
    "progress under noise": (1.0, 1.0, [2.0, 1.0, 0.9], Verdict.MOVING),
    "a small loss that still halves": (1e-3, 1e-3, [2.0, 2e-3, 1e-3], Verdict.MOVING),
    "the end of a descent": (1e-3, 0.0, [2.0, 1.0, 0.999], Verdict.FLAT),
    "an unknown loss": (1.0, 1.0, [math.nan] * 3, Verdict.MOVING),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("height", "size"), [(1, 1), (1e-8, 1e6), (1e8, 1e-6)])
def test_the_verdict_holds_at_any_scale_of_loss_and_weights(case, height, size):
    norm, error, losses, expected = CASES[case]
    stall, slope = Stall(Memory(), StallOptions()), height / size
    for loss in losses:
        verdict = stall.judge(
            Reading((norm * slope) ** 2, (error * slope) ** 2, loss * height, size)
        )
    assert verdict is expected


def test_a_small_fall_onto_a_plateau_is_a_stall_only_for_those_that_search():
    def verdict(stall):
        return [stall.judge(Reading(1e-6, 0.0, loss, 1.0)) for loss in (2.303, 2.302)][-1]

    assert verdict(Stall(Memory(), StallOptions(), least_fall=0.1)) is Verdict.FLAT
    assert verdict(Stall(Memory(), StallOptions())) is Verdict.MOVING


def run(kind, start, lr, device, steps=20):
    x = torch.tensor(start, dtype=torch.float64, device=device, requires_grad=True)
    data = tn.Objective(lambda _: 1 + x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [None])
    opt = kind([x], lr=lr, objective=data)
    for _ in range(steps):
        opt.zero_grad()
        data.batch_loss(data.mark(None)).backward()
        opt.step()
    return opt.stats


@pytest.mark.parametrize("lr", [1e-12, 1e-4])
@pytest.mark.parametrize(
    "kind", [tn.Natasha2, tn.NatashaK, tn.SpiderPlus, tn.SSRGD, tn.StabilizedSVRG]
)
def test_at_any_rate_a_saddle_is_a_stall_and_a_slope_is_not(kind, lr, device):
    slope = run(kind, [30.0, 2.0], lr, device)
    assert slope.searches == slope.escapes == 0
    assert run(kind, [0.0, 0.0], lr, device, steps=4).escapes > 0
