"""Whole runs to a certificate, on the saddle benchmark's problems."""

import math
from functools import partial

import pytest
import torch

import torch_natasha as tn
from benchmarks.saddles.problems import PROBLEMS
from torch_natasha._base.vectors import Space, Vector
from torch_natasha._minimize.pruning import sgd3

TOLERANCES = {"grad_tol": 1e-4, "curvature_tol": 1e-2}


def at_zero(name, device="cpu"):
    problem = PROBLEMS[name](device)
    x = torch.zeros(problem.size, dtype=torch.float64, device=device, requires_grad=True)
    return problem, x, tn.Objective(partial(problem.loss, x), problem.batches)


def dense(problem, x):
    """The gradient's norm and the lowest eigenvalue. The batches are of one size."""

    def loss(x):
        return sum(problem.loss(x, batch) for batch in problem.batches) / len(problem.batches)

    hessian = torch.func.jacrev(torch.func.grad(loss))(x.detach())
    return torch.func.grad(loss)(x.detach()).norm().item(), torch.linalg.eigvalsh(hessian)[0].item()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["quasi-newton", "natasha2"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_saddle_is_rejected_and_a_dense_hessian_confirms_the_minimum(device, name, method):
    problem, x, data = at_zero(name, device)
    saddle = tn.certify([x], data, **TOLERANCES)
    assert saddle.message.startswith("A saddle")
    assert saddle.min_eigenvalue == pytest.approx(dense(problem, x)[1], rel=0.01)

    result = tn.minimize([x], data, method=method, **TOLERANCES)
    grad_norm, lowest = dense(problem, x)
    assert result.is_local_minimum
    assert result.grad_norm == pytest.approx(grad_norm, abs=1e-12)
    assert grad_norm <= 1e-4
    assert -1e-2 <= lowest <= result.min_eigenvalue + 1e-9
    assert problem.error(x) < 0.02


def test_natasha15_stays_at_the_saddle_and_says_so():
    _, x, data = at_zero("W-shaped")
    result = tn.minimize([x], data, method="natasha15", **TOLERANCES)
    assert result.message.startswith("A saddle")
    assert not x.any()


@pytest.mark.parametrize("how", [{}, {"method": "natasha2"}, {"theory": True}], ids=str)
@pytest.mark.parametrize("budget", [400, pytest.param(1500, marks=pytest.mark.slow)])
def test_the_budget_is_kept(budget, how):
    _, x, data = at_zero("phase retrieval")
    result = tn.minimize(
        [x], data, grad_tol=1e-30, curvature_tol=0.5, max_evaluations=budget, **how
    )
    assert result.gradient_evaluations + 2 * result.hvp_evaluations <= budget
    assert not result.is_local_minimum


@pytest.mark.slow
@pytest.mark.parametrize("method", ["natasha2", "natasha15"])
def test_the_papers_constants_reach_a_minimum_of_an_easy_problem(method):
    x = torch.tensor([0.0, 0.5] if method == "natasha2" else [0.3, 0.5], requires_grad=True)
    data = tn.Objective(lambda _: x[0].cos() + x[1] ** 2 / 2, [0])
    result = tn.minimize(
        [x],
        data,
        grad_tol=0.05,
        curvature_tol=0.5,
        theory=True,
        method=method,
        max_evaluations=12_000 if method == "natasha2" else 3000,
    )
    assert result.is_local_minimum
    assert x.abs().tolist() == pytest.approx([torch.pi, 0], abs=0.06)


def test_sgd3_is_its_papers_recursion():
    spectrum, calls = torch.tensor([1.0, 4.0], dtype=torch.float64), []

    def sgd(gradient, x, lr, steps):
        points = [x := x - lr * gradient(x) for _ in range(int(steps))]
        return sum(points) / len(points)

    x, sigma, terms = torch.ones(2, dtype=torch.float64), 1.0, []
    for _ in range(2):  # log2(L / sigma) stages, on a function that is 3L-smooth

        def gradient(x):
            return spectrum * x + sum(s * (x - centre) for s, centre in terms)

        for _ in range(int(200 / (8 * 12 / sigma))):
            x = sgd(gradient, x, 1 / 24, 4 * 12 / sigma)
        if 200 / (16 * 12 / sigma) >= 2:
            x = sgd(gradient, x, 1 / 24, 8 * 12 / sigma)
        sigma *= 2
        terms.append((sigma, x))

    start = torch.ones(2, dtype=torch.float64)
    space = Space([start])

    def counted(at):
        calls.append(1)
        return Vector(space, [spectrum * at.parts[0]])

    torch.testing.assert_close(sgd3(counted, space.weights(), 1.0, 4.0, 400).parts[0], x)
    assert len(calls) <= 400


@pytest.mark.parametrize(
    "bad",
    [
        {"grad_tol": 0},
        {"max_evaluations": 5},
        {"method": "sgd"},
        {"memory_limit": -1},
        {"method": "quasi-newton", "theory": True},
        {"method": "quasi-newton", "smoothness": 1.0},
        {"curvature_tol": None, "theory": True},
    ],
)
def test_a_bad_argument_is_named(bad):
    _, x, data = at_zero("W-shaped")
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must be"):
        tn.minimize([x], data, **TOLERANCES | bad)


@pytest.mark.parametrize("method", ["quasi-newton", "natasha2"])
def test_a_rate_that_is_far_too_high_at_first_is_soon_corrected(method):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    data = tn.Objective(lambda _: (x.exp() - 500 * x).sum(), [0])
    assert tn.minimize(
        [x], data, max_evaluations=2000, method=method, **TOLERANCES
    ).is_local_minimum
    assert x.exp().tolist() == pytest.approx([500, 500])


def test_a_loss_may_call_autograd_itself(device):
    w = torch.zeros(2, device=device, requires_grad=True)

    def penalty(batch):
        x = batch.clone().requires_grad_()
        (slope,) = torch.autograd.grad((w[0] * w[1] * x).sum(), x, create_graph=True)
        return (slope - 1).square().mean()

    data = tn.Objective(penalty, [torch.ones(4, device=device)])
    assert tn.minimize([w], data, **TOLERANCES).is_local_minimum
    assert w.prod().item() == pytest.approx(1, abs=1e-3)


METHODS = [{}, {"method": "natasha2"}, {"method": "natasha15"}, {"theory": True}]


def bowl(x, calls=None, interrupt_at=None):
    centres = list(torch.linspace(-1, 1, 16, dtype=torch.float64).view(8, 2))

    def loss(centre):
        if calls is not None:
            calls.append(1)
            if len(calls) == interrupt_at:
                raise KeyboardInterrupt
        return (x - centre).cosh().sum()

    return tn.Objective(loss, centres), lambda: sum((x - c).cosh().sum() for c in centres).item()


def start():
    return torch.tensor([2.0, -1.0], dtype=torch.float64, requires_grad=True)


def test_the_papers_constants_choose_the_papers_method():
    x, y = start(), start()
    options = {"smoothness": 5.0, "max_evaluations": 300, **TOLERANCES}
    assert tn.minimize([x], bowl(x)[0], **options) == tn.minimize(
        [y], bowl(y)[0], method="natasha2", **options
    )


@pytest.mark.parametrize("how", [*METHODS[:3], {"theory": True, "method": "natasha15"}], ids=str)
def test_without_a_curvature_tolerance_nothing_is_claimed_about_it(how):
    x = start()
    result = tn.minimize(
        [x], bowl(x)[0], grad_tol=0.1, curvature_tol=None, max_evaluations=400, **how
    )
    assert result.converged == (result.grad_norm <= 0.1)
    assert result.converged or how.get("theory")
    assert math.isnan(result.min_eigenvalue)
    assert not result.is_local_minimum


@pytest.mark.parametrize("theory", [False, True])
def test_a_wrong_constant_does_not_leave_the_weights_worse(theory):
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    data = tn.Objective(lambda _: (0.01 + x.square()).sqrt().sum(), [0])
    options = {"smoothness": 1e-3, "method": "natasha15", "theory": theory, "max_evaluations": 300}
    tn.minimize([x], data, grad_tol=0.01, curvature_tol=None, **options)
    assert data.batch_loss(0) <= 2 * 1.01**0.5


@pytest.mark.parametrize("how", METHODS, ids=str)
@pytest.mark.parametrize("call", [3, 21, 45, 70, 150])
def test_ctrl_c_leaves_weights_that_are_no_worse(how, call):
    x = start()
    data, value = bowl(x, [], call)
    before = value()
    wild = {"smoothness": 0.05} if how else {}
    with pytest.raises(KeyboardInterrupt):
        tn.minimize([x], data, grad_tol=0.01 if how else 1e-30, curvature_tol=0.01, **how, **wild)
    assert value() <= before
    assert how or call < 70 or value() < before / 2  # The progress so far is kept.
