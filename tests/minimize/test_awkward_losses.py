"""`minimize` on losses that do not exist everywhere, and on complex weights."""

import math

import pytest
import torch
from torch import nn

import torch_natasha as tn

every_method = pytest.mark.parametrize("method", ["quasi-newton", "natasha2", "natasha15"])


def by_cholesky(x):
    return 2 * torch.linalg.cholesky(x.diag()).diagonal().log().sum()


def by_distribution(x):
    return torch.distributions.Exponential(x).log_prob(torch.zeros_like(x)).sum()


def by_python(x):
    return x.log().sum() + 0 * math.log(x.min().item())


@every_method
@pytest.mark.parametrize("batches", [1, 8])
@pytest.mark.parametrize("logarithm", [by_cholesky, by_distribution, by_python])
def test_a_numerical_error_at_a_trial_point_shortens_the_step(device, logarithm, batches, method):
    x, raised = nn.Parameter(torch.tensor([5.0, 3.0], dtype=torch.float64, device=device)), []

    def loss(_):
        raised.append(bool(x.min() <= 0))
        return 4 * x.sum() - logarithm(x)

    data = tn.Objective(loss, [torch.zeros(1)] * batches)
    result = tn.minimize([x], data, grad_tol=1e-5, curvature_tol=0.1, method=method)
    assert any(raised)
    assert result.is_local_minimum
    torch.testing.assert_close(x.detach(), torch.full_like(x, 0.25), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "function", [math.sqrt, math.log1p, math.acos, math.acosh, math.atanh, math.lgamma]
)
def test_each_domain_error_of_math_shortens_the_step(function):
    x, raised = nn.Parameter(torch.tensor([5.0, 3.0], dtype=torch.float64)), []

    def loss(_):
        if x.min() <= 0:
            raised.append(True)
            function(-2.0)
        return (4 * x - x.log()).sum()

    tn.minimize([x], tn.Objective(loss, [torch.zeros(1)]), grad_tol=1e-5, curvature_tol=None)
    assert raised
    torch.testing.assert_close(x.detach(), torch.full_like(x, 0.25), rtol=0, atol=1e-5)


@every_method
def test_at_the_start_it_is_the_users_error(method):
    x = nn.Parameter(-torch.ones(2))
    data = tn.Objective(lambda _: by_cholesky(x), [torch.zeros(1)])
    with pytest.raises(torch.linalg.LinAlgError):
        tn.minimize([x], data, grad_tol=1e-3, curvature_tol=None, method=method)


@pytest.mark.parametrize("error", [KeyError("x"), RuntimeError("shapes"), torch.OutOfMemoryError()])
def test_any_other_error_at_a_trial_point_is_raised(error):
    x = nn.Parameter(torch.ones(2))

    def loss(_):
        if x.min() < 1:
            raise error
        return x.square().sum()

    with pytest.raises(type(error)):
        tn.minimize([x], tn.Objective(loss, [torch.zeros(1)]), grad_tol=1e-3, curvature_tol=None)
    assert x.tolist() == [1, 1]


@every_method
@pytest.mark.parametrize("batches", [1, 8])
def test_complex_weights_reach_the_least_squares_solution(device, method, batches):
    a, b = (torch.randn(64, n, dtype=torch.complex128, device=device) for n in (3, 2))
    z, shift = nn.Parameter(a.new_zeros(3, 2)), nn.Parameter(a.real.new_ones(()))
    data = tn.Objective(
        lambda batch: (batch[0] @ z - batch[1]).abs().square().mean() + shift**2,
        list(zip(a.chunk(batches), b.chunk(batches), strict=True)),
    )
    result = tn.minimize([z, shift], data, grad_tol=1e-7, curvature_tol=0.1, method=method)
    assert result.is_local_minimum
    torch.testing.assert_close(z.detach(), torch.linalg.lstsq(a, b).solution, rtol=0, atol=1e-6)


@pytest.mark.parametrize("hvp", ["autograd", "finite_difference"])
def test_a_complex_saddle_has_its_curvature_and_direction(device, hvp):
    z = nn.Parameter(torch.zeros(1, dtype=torch.complex128, device=device))
    data = tn.Objective(lambda _: (z * z).real.sum(), [torch.zeros(1)])  # x^2 - y^2
    pair = tn.min_eigenpair([z], data, hvp=hvp)
    assert pair.value == pytest.approx(-2)
    assert pair.vector[0].imag.abs().item() == pytest.approx(1)
