"""The Kronecker preconditioner, against the dense matrix that it stands for."""

import pytest
import torch

from torch_natasha._base.vectors import Space
from torch_natasha._minimize.preconditioner import RANK, Kronecker, affordable_rank


def fitted(shape, samples, rank):
    preconditioner = Kronecker(Space([samples.new_zeros(shape)]), rank)
    preconditioner.fit(samples.flatten(1).clone())
    return preconditioner


def covariance(matrices):
    left, right = (matrices @ matrices.mT).sum(0), (matrices.mT @ matrices).sum(0)
    return torch.kron(left / left.trace(), right / right.trace())


@pytest.mark.parametrize("rank", [2, RANK])
@pytest.mark.parametrize(("shape", "rows"), [((5, 7), 5), ((6, 2, 3), 6), ((7,), 1), ((), 1)])
@pytest.mark.parametrize("power", [-1.0, -0.5])
def test_it_is_a_power_of_the_damped_product(device, shape, rows, rank, power):
    size = torch.Size(shape).numel()
    # Two directions on each side, so that a rank of 2 loses nothing.
    parts = torch.randn(rows, 2), torch.randn(9, 2, 2), torch.randn(2, size // rows)
    left, cores, right = (part.to(device, torch.float64) for part in parts)
    samples = left @ cores @ right
    preconditioner = fitted(shape, 1e-30 * samples, rank)
    preconditioner.use(0.01, power)
    values, vectors = torch.linalg.eigh(covariance(samples))
    vector = torch.randn(size).to(samples)
    expected = vectors @ ((1 + values / 0.01) ** power * (vectors.T @ vector))
    torch.testing.assert_close(preconditioner(vector), expected)
    assert preconditioner.largest() == pytest.approx(values[-1].item())
    assert preconditioner.dimension(0.01) == pytest.approx((values / (values + 0.01)).sum().item())


def test_without_directions_each_weight_is_scaled_by_its_mean_variance():
    preconditioner = fitted((4, 5), torch.randn(3, 4, 5), 0)
    preconditioner.use(0.05, -1.0)
    torch.testing.assert_close(preconditioner(torch.ones(20)), torch.full((20,), 0.5))


@pytest.mark.parametrize("value", [0.0, torch.nan])
def test_samples_that_say_nothing_leave_the_identity(value):
    preconditioner = fitted((4, 5), torch.full((3, 4, 5), value), RANK)
    preconditioner.use(0.05, -1.0)
    torch.testing.assert_close(preconditioner(vector := torch.randn(20)), vector)


def test_the_rank_falls_until_the_factors_fit():
    space = Space([torch.empty(5000, 3000, device="meta")])
    per_direction = 4 * 4 * 8000
    ranks = [affordable_rank(space, n * per_direction) for n in (1000, 40, 0.5)]
    assert ranks == [RANK, 32, 0]
