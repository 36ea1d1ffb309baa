"""`min_eigenpair` and `certify`, against dense Hessians and known spectra."""

import copy
import random

import numpy as np
import pytest
import torch

import torch_natasha as tn

from ..replay.test_products import dense_hessian
from ..rig import Rig, assert_same, regression, smooth

TOLERANCES = {"grad_tol": 1e-3, "curvature_tol": 1e-2}


def quadratic(spectrum, device="cpu", at=0.0):
    spectrum = torch.as_tensor(spectrum, dtype=torch.float64, device=device)
    x = torch.full_like(spectrum, at).requires_grad_()
    return [x], tn.Objective(lambda _: (spectrum * x**2).sum() / 2, [0])


@pytest.mark.parametrize("method", ["lanczos", "oja", "neon2"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_pair_is_that_of_the_dense_hessian(device, method, dtype):
    rig = Rig(device=device, model=smooth, dtype=dtype, batches=regression(size=20))
    pair = tn.min_eigenpair(rig.model.parameters(), rig.data, method=method, weight_decay=0.1)
    everything = [torch.cat(part) for part in zip(*rig.batches, strict=True)]
    hessian = dense_hessian(rig.model, everything) + 0.1 * torch.eye(20, device=device)
    vector = torch.cat([part.flatten() for part in pair.vector])
    assert pair.converged
    assert pair.value == pytest.approx(torch.linalg.eigvalsh(hessian)[0].item(), rel=0.01)
    assert [part.shape for part in pair.vector] == [p.shape for p in rig.model.parameters()]
    assert vector.norm().item() == pytest.approx(1, rel=1e-5)
    residual = (hessian @ vector - pair.value * vector).norm().item()
    assert pair.residual == pytest.approx(residual, abs=1e-3)


@pytest.mark.parametrize("basis_size", [6, 20])
def test_restarts_find_a_small_negative_value_under_large_positive_ones(device, basis_size):
    problem = quadratic([-0.01, *np.linspace(0, 1, 300), 30, 50], device)
    pair = tn.min_eigenpair(*problem, basis_size=basis_size)
    assert pair.value == pytest.approx(-0.01, rel=0.01)
    assert pair.vector[0][0].abs() > 0.99


@pytest.mark.parametrize("method", ["lanczos", "oja", "neon2"])
@pytest.mark.parametrize("spectrum", [[0.0, 0.0], [2.0], [1.0, 3.0, 5.0], [-1.0] * 3])
def test_degenerate_and_positive_spectra(method, spectrum):
    pair = tn.min_eigenpair(*quadratic(spectrum), method=method)
    assert pair.value == pytest.approx(spectrum[0], rel=0.01, abs=1e-9)


def test_nothing_is_touched(device):
    rig = Rig(device=device).run(1)
    rig.model[3].eval()

    def everything():
        grads = [p.grad for p in rig.model.parameters()]
        noise = torch.get_rng_state(), np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002
        return copy.deepcopy((rig.model.state_dict(), grads, noise, rig.model.training))

    before = everything()
    tn.min_eigenpair(rig.model.parameters(), rig.data)
    tn.certify(rig.model.parameters(), rig.data, **TOLERANCES)
    assert_same(everything(), before)


def test_dropout_is_detected(device):
    rig = Rig(device=device)
    with pytest.raises(ValueError, match=r"not deterministic.*model\.eval"):
        tn.certify(rig.model.parameters(), rig.data, **TOLERANCES)


def test_an_unfinished_search_says_so_and_certifies_nothing():
    problem = quadratic(np.linspace(0, 100, 500))
    with pytest.warns(UserWarning, match="did not converge"):
        assert not tn.min_eigenpair(*problem, max_passes=12).converged
    result = tn.certify(*problem, **TOLERANCES, max_passes=12)
    assert not result.is_local_minimum
    assert "Nothing is certified" in result.message


@pytest.mark.parametrize(
    ("lowest", "at", "verdict"),
    [
        (0.0, 0.0, "A local minimum"),
        (-0.005, 0.0, "A local minimum"),
        (-0.02, 0.0, "A saddle"),
        (0.1, 0.1, "Not stationary"),
    ],
)
def test_the_verdict_follows_both_tolerances(device, lowest, at, verdict):
    spectrum = np.array([lowest, *[0.1] * 2000, *np.linspace(0.1, 3, 50)])
    result = tn.certify(*quadratic(spectrum, device, at), **TOLERANCES)
    assert result.message.startswith(verdict)
    assert result.is_local_minimum == (verdict == "A local minimum")
    assert result.grad_norm == pytest.approx(at * np.linalg.norm(spectrum))
    assert result.min_eigenvalue >= lowest - 1e-9


def test_progress_is_shown_on_request(capsys):
    tn.min_eigenpair(*quadratic([1.0, -1.0]), progress=True)
    assert "curvature" in capsys.readouterr().err


def test_inference_mode_does_not_hide_the_gradient(device):
    rig = Rig(device=device, model=smooth)
    expected = tn.certify(rig.model.parameters(), rig.data, **TOLERANCES)
    with torch.inference_mode():
        assert tn.certify(rig.model.parameters(), rig.data, **TOLERANCES) == expected
    assert expected.grad_norm > 0.1


@pytest.mark.parametrize("tool", [tn.certify, tn.minimize])
def test_what_cannot_be_certified_is_refused(tool):
    rig = Rig(model=smooth)
    with pytest.raises(ValueError, match="No parameter gets a gradient"):
        tool(smooth().parameters(), rig.data, **TOLERANCES)
    with pytest.raises(ValueError, match="prox must be None"):
        tool([{"params": rig.model.parameters(), "prox": tn.prox.L1(1)}], rig.data, **TOLERANCES)
    samples = torch.utils.data.TensorDataset(*regression(size=36)[0])
    loader = torch.utils.data.DataLoader(samples, 8, shuffle=True, drop_last=True)
    with pytest.raises(ValueError, match="drop_last"):
        tool(rig.model.parameters(), tn.Objective(rig.loss, loader), **TOLERANCES)


@pytest.mark.parametrize(
    ("spectrum", "verdict"),
    [
        ([1e6, -0.1, 1], "Nothing"),
        ([1e6, 1e3, 1, 0, 0], "Nothing"),
        ([1e4, *[0] * 1000, -0.04], "A saddle"),
        ([1e4, *[0] * 1000], "A local"),
    ],
)
def test_rounding_in_float32_gives_no_wrong_verdict(device, spectrum, verdict):
    spectrum = torch.tensor(spectrum, device=device)
    x = torch.zeros_like(spectrum, requires_grad=True)
    data = tn.Objective(lambda _: (spectrum * x**2).sum() / 2, [0])
    for seed in range(20):
        assert tn.certify([x], data, seed=seed, **TOLERANCES).message.startswith(verdict)
