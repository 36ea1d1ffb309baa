"""Points with no gradient and no negative curvature, of which only some are minima."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn

TOLERANCES = {"grad_tol": 1e-6, "curvature_tol": 1e-4}


def certified(function, device, **options):
    x = torch.zeros(3, dtype=torch.float64, device=device, requires_grad=True)
    return tn.certify([x], tn.Objective(lambda _: function(*x), [0]), **TOLERANCES | options)


@pytest.mark.parametrize(
    ("function", "is_minimum"),
    [
        (lambda x, y, z: x**3 + y**2 + z**2, False),
        (lambda x, y, z: x**2 - y**4 + z**2, False),
        (lambda x, y, z: (x + y) ** 3 + (x - y) ** 2 + z**2, False),
        (lambda x, y, z: (1 - x * y * z) ** 2, False),
        (lambda x, y, z: x**4 + y**2 + z**2, True),
        (lambda x, y, z: (x - y) ** 2 + z**2, True),
        (lambda x, y, z: x**4 - 10 * x**6 + y**2 + z**2, True),
    ],
    ids=["cubic", "quartic", "oblique", "product", "bowl", "valley", "behind a ridge"],
)
def test_a_higher_order_decides(device, function, is_minimum):
    result = certified(function, device)
    assert (result.is_local_minimum, result.converged) == (is_minimum, True)
    assert ("curvature proves nothing" if is_minimum else "A flat saddle") in result.message


def test_a_strict_minimum_needs_no_probe_and_no_caveat(device):
    result = certified(lambda x, y, z: x**2 + y**2 + z**2, device)
    assert result.is_local_minimum
    assert "flat" not in result.message


def test_nothing_is_certified_if_the_passes_run_out_before_the_probe_ends(device):
    result = certified(lambda x, y, z: x**4 + y**2 + z**2, device, max_passes=3)
    assert not (result.is_local_minimum or result.converged)


def layers_of_zeros(device, depth, unit):
    widths = itertools.pairwise([4, *[6] * (depth - 1), 2])
    layers = [each for pair in widths for each in (nn.Linear(*pair, bias=False), unit())]
    model, x = nn.Sequential(*layers[:-1]).to(device, torch.float64), torch.randn(64, 4).to(device)
    for p in model.parameters():
        nn.init.zeros_(p)
    batch = x.double(), (x[:, 0] > 0).long()
    return model, batch, tn.Objective(lambda b: F.cross_entropy(model(b[0]), b[1]), [batch])


@pytest.mark.slow
def test_no_seed_certifies_layers_of_zeros():
    model, _, data = layers_of_zeros("cpu", 4, nn.Tanh)
    found = (tn.certify(model.parameters(), data, seed=seed, **TOLERANCES) for seed in range(300))
    assert not any(each.is_local_minimum for each in found)


@pytest.mark.parametrize(
    ("depth", "unit"), [(3, nn.Tanh), (4, nn.Tanh), (6, nn.Tanh), (2, nn.ReLU)]
)
def test_layers_of_zeros_are_a_saddle_that_minimize_leaves(device, depth, unit):
    model, batch, data = layers_of_zeros(device, depth, unit)
    assert not tn.certify(model.parameters(), data, **TOLERANCES).is_local_minimum
    tn.minimize(model.parameters(), data, max_evaluations=1000, **TOLERANCES)
    assert data.batch_loss(batch) < 0.1
