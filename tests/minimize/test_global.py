"""The searches over a box."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import torch_natasha as tn
from torch_natasha._minimize.multistart import halton

TOLERANCES = {"grad_tol": 1e-5, "curvature_tol": 0.1}


def problem(loss, start, device="cpu"):
    x = torch.tensor(start, dtype=torch.float64, device=device, requires_grad=True)
    return x, tn.Objective(lambda _: loss(x), [0])


def rastrigin(x):
    return (x**2 + 10 - 10 * (2 * math.pi * x).cos()).sum()


def test_the_starts_are_haltons_points():
    expected = qmc.Halton(12, scramble=False).random(41)[1:]
    np.testing.assert_allclose([halton(k, 12, 40) for k in range(1, 41)], expected)


def test_a_few_starts_spread_over_every_one_of_many_weights():
    points = np.array([halton(k, 500, 8) for k in range(1, 9)])
    assert points[:, 100:].mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_multistart_finds_rastrigins_global_minimum_where_one_run_does_not(device):
    x, data = problem(rastrigin, [1.9, -1.1], device)
    assert tn.minimize([x], data, **TOLERANCES).is_local_minimum
    assert rastrigin(x) > 0.9
    result = tn.multistart(iter([x]), data, -1.7, [2.3, 2.3], starts=12, **TOLERANCES)
    assert result.is_local_minimum
    assert x.abs().max() < 1e-6
    assert result.min_eigenvalue == pytest.approx(2 + 40 * math.pi**2, rel=1e-3)


def test_multistart_skips_a_start_whose_loss_is_not_finite():
    x, data = problem(lambda x: (x - x.log()).sum(), [-1.0])
    assert tn.multistart([x], data, -2, 2, starts=3, **TOLERANCES).is_local_minimum
    assert x.item() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("lower", "message"),
    [(3, "at most upper"), ([0, 0], "each of 1"), (-math.inf, "finite"), (-9, "any start")],
)
def test_a_bad_box_is_refused_with_the_weights_intact(lower, message):
    x, data = problem(lambda x: x.log().sum(), [5.0])
    with pytest.raises(ValueError, match=message):
        tn.multistart([x], data, lower, -1, **TOLERANCES)
    assert x.item() == 5


@pytest.mark.parametrize(("size", "tol"), [(1, 0.01), (2, 0.3)])
def test_the_lipschitz_search_brackets_the_global_minimum(device, size, tol):
    def bumps(x):  # Zero at 0.7, with a slope of at most 2.5 along each axis.
        return ((x - 0.7).abs() / 2 + (2 * (x - 0.7)).sin().abs()).sum()

    x, data = problem(bumps, [0.0] * size, device)
    result = tn.lipschitz_search([x], data, -2, 2, lipschitz=2.5 * size**0.5, tol=tol)
    assert result.converged
    assert result.lower_bound <= 0 <= result.loss <= result.lower_bound + tol
    assert bumps(x).item() == pytest.approx(result.loss)
    assert result.evaluations < (4 * 2.5 * size / (2 * tol)) ** size / 4  # A grid's count.


def test_the_bound_holds_when_the_budget_ends_first():
    x, data = problem(lambda x: (5 * x).sin().sum(), [0.0])
    result = tn.lipschitz_search([x], data, 0, 3, lipschitz=5, tol=1e-3, max_evaluations=4)
    assert (result.converged, result.evaluations) == (False, 4)
    assert result.lower_bound <= -1


@pytest.mark.parametrize(("size", "message"), [(5, "at most 4 weights"), (1, "at least")])
def test_many_dimensions_and_a_wrong_constant_are_refused(size, message):
    x, data = problem(lambda x: 9 * x.sum(), [5.0] * size)
    with pytest.raises(ValueError, match=message):
        tn.lipschitz_search([x], data, 0, 1, lipschitz=1, tol=1e-3)
    assert x.tolist() == [5] * size


def test_the_lipschitz_search_needs_no_gradient():
    x, data = problem(lambda x: torch.tensor(abs(x.item() - 0.3)), [0.0])
    assert tn.lipschitz_search([x], data, -1, 1, lipschitz=1.5, tol=0.01).converged
    assert x.item() == pytest.approx(0.3, abs=0.01)
