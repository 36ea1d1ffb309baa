"""16-bit weights and moments."""

import pytest
import torch
from torch import nn

import torch_natasha as tn
from torch_natasha._matrix.rounding import round_stochastically_

from ..rig import assert_same, through_disk
from .feeding import both_classes, feed, flattens_in_16_bits, stream, trained, weights

MOMENTS = ("exp_avg", "exp_avg_sq")
narrow = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)


@narrow
@pytest.mark.parametrize("value", [1.0003, -0.99993, 3.3e-3, -2.5e-7, 1e-8, 0.0, 1.0, 60000.1])
def test_a_value_goes_to_its_two_neighbours_with_the_right_mean(device, dtype, value):
    exact = torch.full((64, 16, 16), value, device=device)
    seeds, rounded = torch.arange(64, device=device).view(-1, 1, 1), exact.clone()
    round_stochastically_(rounded, dtype, seeds, *[torch.arange(16, device=device)] * 2)
    assert torch.equal(rounded.to(dtype).float(), rounded)
    low, high = rounded.aminmax()
    assert low <= exact[0, 0, 0] <= high <= torch.nextafter(low.to(dtype), (low + 1e9).to(dtype))
    assert abs(rounded.double().mean() - exact[0, 0, 0]) <= 0.02 * (high - low)


@narrow
@both_classes
def test_steps_far_under_the_last_place_add_up(device, kind, dtype):
    def moved(dtype, **options):
        params = [
            nn.Parameter(torch.ones(s, device=device, dtype=dtype)) for s in [(40, 90), (3999,)]
        ]
        generator = torch.Generator().manual_seed(0)
        signs = [torch.randn(p.shape, generator=generator).sign().to(p) for p in params]
        trained(kind, params, [signs] * 200, lr=1e-5, weight_decay=5.0, **options)
        along = [((1 - p.double()) * sign).mean() for p, sign in zip(params, signs, strict=True)]
        return torch.stack([*along, *(1 - p.double().mean() for p in params)]).tolist()

    assert moved(dtype, stochastic_rounding=False) == [0] * 4
    assert moved(dtype) == pytest.approx(moved(torch.float32), rel=0.1)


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
def test_bfloat16_moments_give_nearly_the_same_run_and_resume_exactly(device, kind):
    def start():
        return weights(device, dtype=torch.float32)

    steps, options = stream(start(), 20), {"state_dtype": torch.bfloat16}
    params = feed(opt := kind(start(), **options), steps[:10])
    assert {slot[name].dtype for slot in opt.state.values() for name in MOMENTS} == {torch.bfloat16}
    twin = kind([nn.Parameter(p.detach().clone()) for p in params], **options)
    twin.load_state_dict(through_disk(opt.state_dict()))
    assert_same(feed(twin, steps[10:]), feed(opt, steps[10:]))
    share = 0.15 if flattens_in_16_bits(device) else 0.1
    for p, wide, first in zip(params, feed(kind(start()), steps), start(), strict=True):
        assert (p - wide).norm() < share * (wide - first).norm()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_moments_of_16_bit_weights_neither_stall_nor_underflow(dtype):
    (p,) = weights("cpu", [(4000,)], dtype)
    opt, gradient = tn.NatashaW([p], betas=(0.999, 0.999)), 2.0**-14
    feed(opt, [[torch.full_like(p, gradient)]] * 1500)
    for power, name in enumerate(MOMENTS, 1):
        mean = opt.state[p][name].float().mean() / gradient**power
        assert mean == pytest.approx(1 - 0.999**1500, rel=0.01)


@both_classes
def test_float32_moments_can_be_asked_for(kind):
    opt = kind(params := weights("cpu", dtype=torch.bfloat16), state_dtype=torch.float32)
    feed(opt, stream(params, 1))
    opt.load_state_dict(through_disk(opt.state_dict()))
    assert {value.dtype for slot in opt.state.values() for value in slot.values()} == {
        torch.float32
    }


@both_classes
def test_a_state_dtype_without_the_range_of_float32_is_refused(kind):
    with pytest.raises(ValueError, match=r"^state_dtype must be torch\.bfloat16"):
        kind(weights("cpu"), state_dtype=torch.float16)


@pytest.mark.parametrize("state_dtype", [torch.bfloat16, torch.float32], ids=str)
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64], ids=str)
def test_any_weight_takes_any_state(device, dtype, state_dtype):
    p = torch.zeros(7, 6, dtype=dtype, device=device)
    p.grad = torch.full_like(p, 3.0)
    (opt := tn.NatashaW([p], state_dtype=state_dtype)).step()
    expected = torch.full_like(p, 0.3, dtype=state_dtype)
    torch.testing.assert_close(opt.state[p]["exp_avg"], expected, rtol=0.01, atol=0)
