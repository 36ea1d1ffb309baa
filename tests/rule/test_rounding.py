"""16-bit weights and momenta."""

import pytest
import torch
from torch import nn

import torch_natasha as tn
from torch_natasha._rule.rounding import round_stochastically_
from torch_natasha._rule.sharding import Sums

from ..rig import assert_same, through_disk
from .feeding import RANK, both_classes, feed, stream, trained, weights

narrow = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)


@narrow
@pytest.mark.parametrize("value", [1.0003, -0.99993, 3.3e-3, -2.5e-7, 1e-8, 0.0, 1.0, 60000.1])
def test_a_value_goes_to_its_two_neighbours_with_the_right_mean(device, dtype, value):
    exact = torch.full((64, 16, 16), value, device=device)
    seeds, rounded = torch.arange(64, device=device).view(-1, 1, 1), exact.clone()
    round_stochastically_(rounded, dtype, seeds, Sums(exact[0], 0))
    assert torch.equal(rounded.to(dtype).float(), rounded)
    low, high = rounded.aminmax()
    assert low <= exact[0, 0, 0] <= high <= torch.nextafter(low.to(dtype), (low + 1e9).to(dtype))
    assert abs(rounded.double().mean() - exact[0, 0, 0]) <= 0.02 * (high - low)


@narrow
@both_classes
def test_steps_far_under_the_last_place_add_up(device, kind, dtype):
    def moved(dtype, **options):
        params = [
            nn.Parameter(torch.ones(s, device=device, dtype=dtype)) for s in [(40, 50), (999,)]
        ]
        steps = [[torch.ones_like(p) for p in params]] * 200
        trained(kind, params, steps, lr=1e-4, weight_decay=0.5, **options)
        return [1 - p.double().mean().item() for p in params]

    assert moved(dtype, stochastic_rounding=False) == [0, 0]
    assert moved(dtype) == pytest.approx(moved(torch.float32), rel=0.05)


@narrow
@both_classes
def test_rounding_repeats_itself_and_leaves_the_generators_alone(device, kind, dtype):
    steps, noise = stream(weights(device, dtype=dtype), 5), torch.get_rng_state()
    first = trained(kind, weights(device, dtype=dtype), steps)
    assert_same(torch.get_rng_state(), noise)
    torch.manual_seed(1)
    assert_same(trained(kind, weights(device, dtype=dtype), steps), first)
    still = trained(kind, weights(device, dtype=dtype), steps, lr=0.0)
    assert_same(still, weights(device, dtype=dtype))


@both_classes
def test_a_bfloat16_momentum_gives_nearly_the_same_run_and_resumes_exactly(device, kind):
    def start():
        return weights(device, dtype=torch.float32)

    steps, options = stream(start(), 20), {"rank": RANK, "state_dtype": torch.bfloat16}
    params = feed(opt := kind(start(), **options), steps[:10])
    assert {slot["exp_avg"].dtype for slot in opt.state.values()} == {torch.bfloat16}
    twin = kind([nn.Parameter(p.detach().clone()) for p in params], **options)
    twin.load_state_dict(through_disk(opt.state_dict()))
    assert_same(feed(twin, steps[10:]), feed(opt, steps[10:]))
    for p, wide, first in zip(params, feed(kind(start(), rank=RANK), steps), start(), strict=True):
        assert (p - wide).norm() < 0.1 * (wide - first).norm()


def test_a_bfloat16_momentum_with_a_long_memory_does_not_stall():
    (p,) = weights("cpu", [(4000,)], torch.float32)
    opt = tn.NatashaW([p], betas=(0.999, 0.999), state_dtype=torch.bfloat16)
    feed(opt, [[torch.ones_like(p)]] * 1500)
    assert opt.state[p]["exp_avg"].float().mean() == pytest.approx(1 - 0.999**1500, rel=0.01)


@both_classes
def test_a_state_dtype_without_the_range_of_float32_is_refused(kind):
    with pytest.raises(ValueError, match=r"^state_dtype must be torch\.bfloat16"):
        kind(weights("cpu"), state_dtype=torch.float16)
