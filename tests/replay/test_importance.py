"""Batches drawn by importance."""

import pytest
import torch

import torch_natasha as tn

STIFFNESS = [1.0] * 7 + [57.0]  # The mean is 8.
CENTRES = [1.0] * 7 + [-1.0]


def uneven(device="cpu", **options):
    x = torch.zeros((), dtype=torch.float64, device=device, requires_grad=True)
    return x, tn.Objective(lambda i: STIFFNESS[i] * (x - CENTRES[i]) ** 2 / 2, range(8), **options)


def train(opt, data, passes):
    for _ in range(passes):
        for batch in data:
            opt.zero_grad()
            data.batch_loss(batch).backward()
            opt.step()


def test_a_batch_comes_in_proportion_to_size_times_importance_and_the_mean_is_kept():
    batches = [torch.zeros(1), torch.ones(3)]
    data = tn.Objective(torch.mean, batches, importance=[9, 1])
    draws = [(len(batch), data.weight) for _ in range(400) for batch in data]
    # The shares are 1/4 and 3/4, and the probabilities 3/4 and 1/4.
    assert dict(draws) == pytest.approx({1: 1 / 3, 3: 3})
    assert sum(size == 1 for size, _ in draws) == pytest.approx(600, abs=50)
    with torch.no_grad():
        assert [len(batch) for batch in data] == [1, 3]


@pytest.mark.parametrize("closure", [False, True])
def test_an_update_weighs_its_gradient_by_one_over_n_p(device, closure):
    x, data = uneven(device, importance=STIFFNESS)
    opt = tn.PerturbedSGD([x], lr=0.01, noise=0.0, objective=data)
    for i in data:

        def backward(i=i):
            opt.zero_grad()
            data.batch_loss(i).backward()

        expected = x.item() - 0.01 * 8 * (x.item() - CENTRES[i])
        opt.step(backward) if closure else (backward(), opt.step())
        assert x.item() == pytest.approx(expected)


def test_svrg_converges_at_the_mean_smoothness_where_uniform_draws_diverge(device):
    errors = []
    for importance in (STIFFNESS, None):
        x, data = uneven(device, importance=importance)
        train(tn.SVRG([x], lr=0.1, objective=data), data, 4)
        errors.append(abs(x.item() + 50 / 64))
    assert errors[0] < 1e-9
    assert errors[1] > 1


def test_weights_that_nobody_uses_are_refused():
    x, data = uneven(importance=STIFFNESS)
    with pytest.raises(RuntimeError, match="nothing uses their weights"):
        train(torch.optim.SGD([x], lr=0.01), data, 1)


def test_what_cannot_be_weighed_is_refused():
    for importance in ([1.0] * 7, [0.0] * 8, ["a"] * 8, 3):
        with pytest.raises(ValueError, match=r"^importance must be 8"):
            uneven(importance=importance)
    with pytest.raises(ValueError, match=r"^batches must be a list"):
        tn.Objective(torch.mean, torch.utils.data.DataLoader([1.0]), importance=[1])
    x, data = uneven(importance=STIFFNESS)
    with pytest.raises(ValueError, match="SAGA's table takes no importance"):
        train(tn.SAGA([x], lr=0.1, objective=data), data, 1)
    x, data = uneven(importance=range(1, 9))
    opt = tn.SVRG([x], lr=0.1, objective=data)
    for _, batch in zip(range(6), data, strict=False):
        (data.batch_loss(batch) / 6).backward()
    with pytest.raises(RuntimeError, match="cannot be summed"):
        opt.step()
