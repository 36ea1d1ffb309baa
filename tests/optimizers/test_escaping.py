"""The other ways out of a saddle against naive transcriptions."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch

import torch_natasha as tn

from .harness import START, D, N, assert_matches, full, grad, hessian, loss
from .test_natasha import BOTH, oja

norm = np.linalg.norm


@pytest.mark.slow
@BOTH
def test_ssrgd(device, finite):
    ends = []

    def naive(s, x):
        left, previous = 0, x
        while True:
            v = s.mean(x, N)
            s.rest()
            if not left and norm(v) <= 0.2:
                left, saddle = 9, x
                yield (x := x + s.draw("ball", 0.05))
                v = s.mean(x, N)
                s.rest()
            for k in range(4 if left else 1 + s.draw("index", 4)):
                if k:
                    i = s.batch()
                    v = grad(i, x) - grad(i, previous) + v
                previous, x = x, x - 0.2 * v
                yield x
                if left:
                    value = partial(full, loss) if finite else partial(loss, s.last)
                    fallen = value(saddle) - value(x) >= 0.02
                    if not (left := 0 if fallen else left - 1):
                        ends.append(fallen)
                        break

    build = partial(
        tn.SSRGD, lr=0.2, snapshot_batches=N, inner_steps=4, grad_tol=0.2, radius=0.05,
        escape_steps=9, loss_drop=0.02, exact_loss=finite,
    )  # fmt: skip
    assert_matches(build, naive, device=device, finite=finite, moves=150)
    assert set(ends) == {True, False}


def test_stabilized_svrg(device):
    ends = []

    def naive(s, x):
        left, shift = 0, 0
        while True:
            if not left and norm(full(grad, x)) <= 0.2:
                left, saddle, shift = 9, x, full(grad, x)
                s.rest()
                yield (x := x + s.draw("ball", 0.05))
            snapshot, mu = x, full(grad, x)
            for _ in range(4 if left else 1 + s.draw("index", 4)):
                i = s.batch()
                yield (x := x - 0.2 * (grad(i, x) - grad(i, snapshot) + mu - shift))
                if left:
                    far = norm(x - saddle) >= 0.04
                    if not (left := 0 if far else left - 1):
                        ends.append(far)
                        shift = 0
                        break

    build = partial(
        tn.StabilizedSVRG, lr=0.2, inner_steps=4, grad_tol=0.2, radius=0.05, escape_steps=9,
        escape_distance=0.04,
    )  # fmt: skip
    assert_matches(build, naive, device=device, finite=True, moves=100)
    assert set(ends) == {True, False}


@pytest.mark.slow
def test_spider_plus(device):
    def naive(s, x):
        previous = x
        for k in itertools.count():
            if k % 3 == 0:
                w = oja(s, x, k // 3 + 1, 3.0, 0.02, 30)
            if k % 4 == 0:
                v = s.mean(x, N)
            else:
                i = s.batch()
                v = grad(i, x) - grad(i, previous) + v
            step = -0.2 * v * min(1, 0.1 / norm(v)) if w is None else 0.02 / 2.0 / 3 * w
            previous, x = x, x + step
            yield x

    build = partial(
        tn.SpiderPlus, lr=0.2, grad_tol=0.05, snapshot_batches=N, inner_steps=4, escape_steps=3,
        search="always", curvature="oja", confirm=False, search_steps=30, smoothness=3.0,
        hessian_lipschitz=2.0, curvature_tol=0.02,
    )  # fmt: skip
    stats = assert_matches(build, naive, device=device, start=3 * START).stats
    assert stats.escapes > 0
    if device.type == "cpu":  # Whether a search comes up empty depends on the device's draws.
        assert stats.escapes < stats.searches


@pytest.mark.parametrize("perturb", ["always", "langevin", "stalled"])
def test_perturbed_sgd(device, perturb):
    def naive(s, x):
        last = -np.inf
        for t in itertools.count():
            g = grad(s.batch(), x)
            if perturb == "always":
                x = x - 0.2 * (g + 0.1 * s.draw("gaussian") / D**0.5)
            elif perturb == "langevin":
                x = x - 0.2 * g - 0.1 * (2 * 0.2) ** 0.5 * s.draw("gaussian")
            else:
                push, due = s.draw("ball", 0.1), norm(g) <= 0.5 and t - last > 5
                x, last = x - 0.2 * (g + due * push), t if due else last
            yield x

    build = partial(
        tn.PerturbedSGD, lr=0.2, noise=0.1, perturb=perturb, grad_tol=0.5, escape_steps=5
    )
    assert (assert_matches(build, naive, device=device).stats.escapes > 1) == (perturb == "stalled")


@pytest.mark.parametrize("momentum", [0.0, 0.5])
def test_stochastic_cubic(device, momentum):
    def naive(s, x):
        previous = None
        while True:
            g, i = s.mean(x, 3) + 1e-3 * s.draw("sphere"), s.batch()
            step = np.zeros(D)
            for _ in range(6):
                step = step - 0.1 * (g + hessian(i, x) @ step + 2.0 / 2 * norm(step) * step)
            x = y = x + step
            if momentum and previous is not None:
                ahead = y + min(momentum, norm(grad(i, y)), norm(step)) * (y - previous)
                x = min(y, ahead, key=partial(loss, i))
            previous = y
            yield x

    build = partial(
        tn.StochasticCubic, lr=0.1, hessian_lipschitz=2.0, snapshot_batches=3, solver_steps=6,
        noise=1e-3, momentum=momentum,
    )  # fmt: skip
    assert_matches(build, naive, device=device, moves=20)


def test_the_cubic_methods_last_step_is_the_final_solvers(device):
    def naive(s, x):
        g, i = s.mean(x, 3), s.batch()
        s.draw("sphere")
        step = np.zeros(D)
        while norm(slope := g + hessian(i, x) @ step + 1e-6 / 2 * norm(step) * step) > 0.15:
            step = step - 0.1 * slope
        assert norm(step) > 0
        yield x + step

    # With so small a rho, no step's promise is worth going on for.
    build = partial(
        tn.StochasticCubic, lr=0.1, hessian_lipschitz=1e-6, snapshot_batches=3, grad_tol=0.3
    )
    assert assert_matches(build, naive, device=device, moves=1, tol=1e-6).stopped


def test_annealing_lowers_langevins_temperature_as_one_over_the_logarithm(device):
    def naive(s, x):
        for k in range(99):
            temperature = 0.3**2 / np.log(2 + k)
            x = x - 0.1 * grad(s.batch(), x) + np.sqrt(2 * 0.1 * temperature) * noise(s)
            yield x

    def noise(s):
        return -s.draw("gaussian")

    build = partial(tn.PerturbedSGD, lr=0.1, noise=0.3, perturb="langevin", anneal=True)
    assert_matches(build, naive, device=device, moves=10)


@pytest.mark.parametrize("options", [{}, {"hessian_lipschitz": 2.0, "smoothness": 3.0}])
def test_a_steep_slope_gets_the_cubic_models_minimum_along_the_gradient(device, options):
    x = torch.zeros(2, dtype=torch.float64, device=device, requires_grad=True)
    slope, bends = x.new_tensor([1800.0, 2400.0]), x.new_tensor([1.0, 3.0])
    data = tn.Objective(lambda _: (slope * x + bends * x**2 / 2).sum(), [0])
    opt = tn.StochasticCubic([x], lr=0.1, objective=data, **options)
    data.batch_loss(data.mark(0)).backward()
    opt.step()
    # The root of -3000 + u'Hu r + rho r^2 / 2, for u = (0.6, 0.8).
    length = max(np.roots([options.get("hessian_lipschitz", 10) / 2, 0.36 + 3 * 0.64, -3000]))
    assert x.tolist() == pytest.approx([-0.6 * length, -0.8 * length])


@pytest.mark.slow
def test_online_neon2_finds_a_saddle_under_noise():
    """The Hessian is diag(-0.2, 0.2, ..., 0.2), and a batch adds a symmetric matrix of norm 0.8."""

    def escapes(seed):
        rng, x = (
            np.random.default_rng(seed),
            torch.zeros(6, dtype=torch.float64, requires_grad=True),
        )
        opt = tn.Natasha2(
            [x], lr=0.1, search="always", curvature="neon2", smoothness=1.0, curvature_tol=0.2,
            hessian_lipschitz=1.0, search_steps=90, seed=seed,
        )  # fmt: skip

        def closure(hessian):
            x.grad = hessian @ x.detach()
            return x.grad @ x.detach() / 2

        while not opt.stats.searches:
            noise = (square := rng.normal(size=(6, 6))) + square.T
            hessian = np.diag([-0.2, *[0.2] * 5]) + 0.8 * noise / norm(noise, 2)
            opt.step(partial(closure, torch.tensor(hessian)))
        return opt.stats.min_curvature < -0.1

    assert sum(map(escapes, range(10))) >= 8
