"""`spectrum`, against dense Hessians."""

import sys

import pytest
import torch
from torch import nn

import torch_natasha as tn


def quadratic(values, device="cpu", dtype=torch.float64):
    values = torch.as_tensor(values, dtype=torch.float64)
    rotation = torch.linalg.qr(torch.randn(len(values), len(values), dtype=torch.float64)).Q
    hessian = ((rotation * values) @ rotation.T).to(device, dtype)
    x = torch.zeros(len(values), dtype=dtype, device=device, requires_grad=True)
    return [x], tn.Objective(lambda _: x @ hessian @ x / 2, [0]), hessian


def assert_ends(found, hessian, k, tol):
    values = torch.linalg.eigvalsh(hessian).tolist()
    for pairs, expected in ((found.bottom, values[:k]), (found.top, values[::-1][:k])):
        assert [pair.value for pair in pairs] == pytest.approx(expected, abs=tol)
        vectors = torch.stack([torch.cat([v.flatten() for v in pair.vector]) for pair in pairs])
        eye = torch.eye(len(pairs)).to(vectors)
        torch.testing.assert_close(vectors @ vectors.T, eye, rtol=0, atol=1e-5)
        for pair, vector in zip(pairs, vectors, strict=True):
            assert pair.converged
            residual = (hessian @ vector - pair.value * vector).norm().item()
            assert residual == pytest.approx(pair.residual, abs=tol / 10)


@pytest.mark.parametrize(
    "values", [[2.0], [0.0] * 3, [1.0] * 5, [-1.0, 3.0], [-2.0, -2.0, 0.0, 1.0, 5.0, 5.0, 5.0]]
)
def test_a_tiny_problem_is_solved_whole(device, values):
    params, data, hessian = quadratic(values, device)
    found = tn.spectrum(params, data)
    assert_ends(found, hessian, 3, 1e-10)
    assert found.exact
    assert found.nodes.tolist() == pytest.approx(values, abs=1e-10)
    assert (found.trace, found.trace_error) == pytest.approx((sum(values), 0), abs=1e-10)
    grid, density = found.density()
    assert torch.trapezoid(density, grid).item() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "bulk", [torch.linspace(0, 1, 194), torch.zeros(194)], ids=["wide", "flat"]
)
def test_repeated_eigenvalues_are_all_found(device, bulk, dtype):
    params, data, hessian = quadratic([-0.3, -0.3, -0.1, *bulk, 9.0, 9.0, 9.0], device, dtype)
    found = tn.spectrum(params, data, tol=1e-3)
    assert not found.exact
    assert_ends(found, hessian, 3, 1e-3)
    assert found.trace == pytest.approx(hessian.trace().item(), abs=5 * found.trace_error + 1e-3)
    assert found.trace_error < 1.5  # Without setting the outliers aside, it would be about 4.


def test_the_density_has_the_shares_of_the_eigenvalues():
    params, data, _ = quadratic([*torch.linspace(-2, -1, 100), *torch.linspace(1, 2, 300)])
    found = tn.spectrum(params, data, k=1, steps=10, probes=8)
    grid, density = found.density(width=0.05)
    assert torch.trapezoid(density, grid).item() == pytest.approx(1, abs=1e-4)
    assert torch.trapezoid(density * (grid < 0), grid).item() == pytest.approx(0.25, abs=0.04)


def test_a_network_with_decay_a_frozen_layer_and_a_short_batch(device):
    model = nn.Sequential(nn.Linear(4, 9), nn.Tanh(), nn.Linear(9, 2)).to(device, torch.float64)
    model[2].requires_grad_(False)
    x, y = (torch.randn(23, n, dtype=torch.float64, device=device) for n in (4, 2))

    def loss(flat):
        hidden = torch.tanh(x @ flat[:36].view(9, 4).T + flat[36:])
        return (model[2](hidden) - y).square().mean() + 0.05 * flat.square().sum()

    before = nn.utils.parameters_to_vector(model[0].parameters()).detach()
    hessian = torch.autograd.functional.hessian(loss, before)
    batches = list(zip(x.split(16), y.split(16), strict=True))
    data = tn.Objective(lambda b: (model(b[0]) - b[1]).square().mean(), batches)
    found = tn.spectrum(model.parameters(), data, k=2, tol=1e-5, steps=5, weight_decay=0.1)
    assert not found.exact
    for pair in (*found.top, *found.bottom):
        assert not any(part.any() for part in pair.vector[2:])
    for pair in (*found.top, *found.bottom):
        del pair.vector[2:]
    assert_ends(found, hessian, 2, 1e-6)
    assert torch.equal(nn.utils.parameters_to_vector(model[0].parameters()), before)


def test_it_warns_when_the_passes_run_out():
    params, data, _ = quadratic(torch.linspace(0.1, 1, 100))
    with pytest.warns(UserWarning, match="did not converge for 2 of 2"):
        found = tn.spectrum(params, data, k=1, max_passes=4, steps=2)
    assert not found.top[0].converged


@pytest.mark.parametrize("bad", [{"k": 0}, {"tol": 0}, {"max_passes": 5}, {"probes": 1}])
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must be"):
        tn.spectrum(*quadratic([1.0])[:2], **bad)


def test_a_hessian_that_is_not_finite_is_refused():
    x = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match="Hessian is not finite"):
        tn.spectrum([x], tn.Objective(lambda _: x.pow(1.5).sum(), [0]))


def test_only_a_plot_needs_matplotlib(monkeypatch):
    monkeypatch.delitem(sys.modules, "torch_natasha._curvature.spectrum_plot", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    found = tn.spectrum(*quadratic([1.0, 2.0])[:2])
    assert str(found) == "top: 2, 1; bottom: 1, 2; trace: 3"
    with pytest.raises(ImportError, match="pip install matplotlib"):
        found.plot()


@pytest.mark.slow
def test_the_figure_reaches_a_file_and_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from torch.utils.tensorboard import SummaryWriter

    found = tn.spectrum(*quadratic([-1.0, 0.5, 4.0])[:2], k=2)
    lowest = found.plot(tmp_path / "spectrum.png").axes[1]
    assert [bar.get_height() for bar in lowest.patches] == pytest.approx([-1, 0.5])
    assert (tmp_path / "spectrum.png").stat().st_size > 5000
    with SummaryWriter(tmp_path) as writer:
        found.log(writer, step=7)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Images("spectrum/density")[0].step == 7
    assert events.Scalars("spectrum/trace")[0].value == pytest.approx(3.5)
