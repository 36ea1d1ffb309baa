"""The methods that search for their step, against naive transcriptions and on their problems."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, minimize

import torch_natasha as tn

from .harness import ROWS, START, TARGETS, D, Problem, assert_matches, full, grad, hessian, loss
from .test_natasha import BOTH

f, g = partial(full, loss), partial(full, grad)


def descend(opt, objective, steps):
    def closure():
        opt.zero_grad()
        (value := objective()).backward()
        return value

    for _ in range(steps):
        opt.step(closure)
    return objective().item()


@BOTH
def test_armijo_sgd(device, finite):
    def naive(s, x):
        while True:
            i, rate = s.batch(), 8.0
            step = grad(i, x)
            while loss(i, x - rate * step) > loss(i, x) - 0.4 * rate * step @ step:
                rate *= 0.7
            yield (x := x - rate * step)

    build = partial(tn.ArmijoSGD, lr=8.0, decrease=0.4, backtrack=0.7)
    assert_matches(build, naive, device=device, finite=finite, moves=8)


@BOTH
def test_polyak_sgd(device, finite):
    def naive(s, x):
        while True:
            step = grad(i := s.batch(), x)
            yield (x := x - min((loss(i, x) + 0.01) / (2 * step @ step), 1.5) * step)

    build = partial(tn.PolyakSGD, lr=1.5, decrease=2, loss_floor=-0.01)
    assert_matches(build, naive, device=device, finite=finite, moves=12)


@pytest.mark.parametrize("variance", [0, 0.25])
def test_adaptive_sgd(device, variance):
    """8 V / eps^2 is 8 batches, which is more than the whole objective."""

    def naive(s, x):
        bound = 2.0
        while True:
            i = s.batch()
            value, step = (f, g(x)) if variance else (partial(loss, i), grad(i, x))
            bound /= 2
            while True:
                move = -step / (2 * bound)
                model = value(x) + step @ move + bound * move @ move + 0.5**2 / (32 * bound)
                if value(x + move) <= model:
                    break
                bound *= 2
            yield (x := x + move)

    build = partial(tn.AdaptiveSGD, lr=0.5, variance=variance, grad_tol=0.5)
    assert_matches(build, naive, device=device, finite=bool(variance), moves=8)


def test_adaptive_sgd_refuses_a_sample_that_a_closure_cannot_give():
    problem = Problem()
    with pytest.raises(ValueError, match="asks for 8 batches"):
        problem.step(tn.AdaptiveSGD(problem.params, variance=1, grad_tol=1), 0)


@pytest.mark.parametrize("name", ["ArmijoSGD", "PolyakSGD", "AdaptiveSGD"])
def test_no_rate_needs_tuning_where_sgd_diverges(device, name):
    x = torch.ones(2, dtype=torch.float64, device=device, requires_grad=True)

    def steep():
        return 300 * x[0] ** 2 + 100 * x[1] ** 2

    assert descend(getattr(tn, name)([x]), steep, 25) < 1e-4
    assert descend(torch.optim.SGD([x], lr=1.0), steep, 8) > 1e6


def along(x, direction, limit=np.inf):
    """The first local minimum of f on a ray."""

    def slope(t):
        return g(x + t * direction) @ direction

    if slope(0) >= 0:
        return x
    for t in np.arange(1, 999) / 20:
        if slope(t) > 0:
            return x + brentq(slope, t - 0.05, t, xtol=1e-14) * direction
        if t == limit:
            return x + direction


def accelerated(improve, _, x):
    total, v = 0.0, x
    while True:
        y = along(x, v - x, limit=1)
        x = improve(y)
        fall = f(y) - f(x)
        gain = max(np.roots([g(y) @ g(y), -2 * fall, -2 * fall * total]))
        total, v = total + gain, v - gain * g(y)
        yield x


@pytest.mark.slow
def test_agmsdr(device):
    naive = partial(accelerated, lambda y: along(y, -g(y)))
    assert_matches(tn.AGMsDR, naive, device=device, finite=True, moves=4, tol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [True, False])
def test_aam(device, exact):
    blocks = [np.arange(D) < 3, np.arange(D) >= 3]

    def best(y, block):
        def placed(values):
            (point := y.copy())[block] = values
            return point

        found = minimize(
            lambda z: f(placed(z)), y[block], jac=lambda z: g(placed(z))[block], tol=1e-12
        )
        return placed(found.x)

    def build(params, **options):
        def minimizer(block):
            return torch.tensor(best(torch.cat(params).cpu().numpy(), block)[block])

        groups = [
            {"params": p, "minimizer": partial(minimizer, block) if exact else None}
            for p, block in zip(params, blocks, strict=True)
        ]
        return tn.AAM(groups, block_steps=12, **options)

    naive = partial(accelerated, lambda y: best(y, max(blocks, key=lambda b: g(y)[b] @ g(y)[b])))
    opt = assert_matches(build, naive, device=device, finite=True, moves=3, tol=1e-4)
    assert opt.state_dict()["param_groups"][0].get("minimizer") is None


@pytest.mark.slow
def test_agmsdr_meets_the_accelerated_bound_where_gradient_descent_does_not(device):
    """On Nesterov's chain, whose L is 4: f - f* <= 2 L R^2 / k^2."""
    size, steps = 100, 60
    x = torch.zeros(size, dtype=torch.float64, device=device, requires_grad=True)

    def gap():
        links = torch.cat([x.new_ones(1), x, x.new_zeros(1)]).diff()
        return (links.square().sum() - 1 / (size + 1)) / 2

    slow = descend(torch.optim.SGD([x], lr=0.5), gap, steps)
    x.data.zero_()
    fast = descend(tn.AGMsDR([x]), gap, steps)
    assert fast <= 2 * 4 * (size / 3) / steps**2
    assert fast < slow / 3


def test_aam_factorises_a_matrix_to_the_error_of_its_truncated_svd(device):
    target = (torch.randn(8, 6) * 0.6 ** torch.arange(6)).to(device, torch.float64)
    left, right = (target.new_empty(n, 2).normal_().requires_grad_() for n in (8, 6))
    groups = [
        {"params": left, "minimizer": lambda: target @ right.pinverse().T},
        {"params": right, "minimizer": lambda: right.copy_((left.pinverse() @ target).T)},
    ]
    error = descend(tn.AAM(groups), lambda: (left @ right.T - target).square().sum(), 20)
    assert error == pytest.approx(torch.linalg.svdvals(target)[2:].square().sum().item(), rel=1e-5)


def test_a_bad_minimizer_is_refused_with_the_weights_intact():
    problem = Problem()
    with pytest.raises(ValueError, match=r"^minimizer must be"):
        tn.AAM([{"params": problem.params, "minimizer": 3}])
    opt = tn.AAM([{"params": problem.params, "minimizer": lambda: problem.params[0].zero_()}])
    with pytest.raises(ValueError, match="each parameter's shape"):
        problem.step(opt, 0)
    assert (problem.point() == START).all()


def third(i, x, s):
    """T[s, s] of a batch."""
    t = np.tanh(ROWS[i] @ x)
    d1 = 1 - t**2
    d2, d3 = -2 * t * d1, d1 * (6 * t**2 - 2)
    return ROWS[i].T @ ((3 * d1 * d2 + (t - TARGETS[i]) * d3) * (ROWS[i] @ s) ** 2) / 4


@pytest.mark.slow
def test_stochastic_tensor(device):
    def naive(source, x):
        quartic = 1.0
        while True:
            i = source.batch()

            def taylor(s, i=i, x=x):
                return s @ (grad(i, x) + hessian(i, x) @ s / 2 + third(i, x, s) / 6)

            while True:
                step = minimize(
                    lambda s, h=quartic: taylor(s) + h / 4 * (s @ s) ** 2, np.zeros(D), tol=1e-10
                ).x
                ratio = (loss(i, x) - loss(i, x + step)) / -taylor(step)
                quartic *= 0.5 if ratio > 0.9 else 1 if ratio >= 0.1 else 4
                if ratio >= 0.1:
                    break
            yield (x := x + step)

    build = partial(tn.StochasticTensor, solver_steps=25)
    assert_matches(build, naive, device=device, moves=3, tol=1e-4)


def test_only_the_tensor_method_leaves_the_monkey_saddle(device):
    x = torch.zeros(2, dtype=torch.float64, device=device, requires_grad=True)

    def monkey():
        return x[0] ** 3 - 3 * x[0] * x[1] ** 2 + x.square().sum() ** 2

    assert descend(tn.Natasha2([x], lr=0.1, snapshot_batches=1), monkey, 20) == 0
    # Along a valley it is -r^3 + r^4, which is lowest at r = 3 / 4.
    assert descend(tn.StochasticTensor([x]), monkey, 8) == pytest.approx(-27 / 256)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("name", "most"), [("AGMsDR", 10), ("AAM", 20), ("StochasticTensor", 25)])
def test_on_a_quadratic_it_takes_few_passes_and_then_rests_until_the_loss_changes(
    device, name, most, dtype
):
    inputs, targets = (torch.randn(60, n, device=device, dtype=dtype) for n in (6, 2))
    model = torch.nn.Linear(6, 2).to(device, dtype)
    data = tn.Objective(
        lambda batch: (model(batch[0]) - batch[1]).square().mean(),
        list(zip(inputs.chunk(3), targets.chunk(3), strict=True)),
    )
    opt = getattr(tn, name)([{"params": p} for p in model.parameters()], objective=data)

    def passes_per_step(epochs):
        before = opt.stats.gradient_evaluations
        for _ in range(epochs):
            for batch in data:
                opt.zero_grad()
                data.batch_loss(batch).backward()
                opt.step()
        return (opt.stats.gradient_evaluations - before) / (epochs * len(data) ** 2)

    for _ in range(2):
        assert passes_per_step(1) < 1.5 * most
        passes_per_step(40)
        assert passes_per_step(20) < 3.5
        best = torch.linalg.lstsq(torch.cat([inputs, inputs[:, :1] ** 0], 1), targets).solution
        close = {"rtol": 0, "atol": 1e-4 if dtype is torch.float32 else 1e-11}
        torch.testing.assert_close(model.weight.detach(), best[:6].T, **close)
        targets.mul_(-2)
