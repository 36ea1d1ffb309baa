"""The snapshot, table and gradient-free methods against naive transcriptions."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch

import torch_natasha as tn

from .harness import D, N, Problem, assert_matches, full, grad, loss
from .test_natasha import BOTH, soft


@BOTH
@pytest.mark.parametrize(
    ("coefficient", "steps"), [(1.0, None), (0.75, 30)], ids=["plain", "alpha"]
)
def test_svrg(device, finite, coefficient, steps):
    def naive(s, x):
        for t in itertools.count():
            if t % 5 == 0:
                snapshot, mu = x, s.mean(x, N)
            i, c = s.batch(), coefficient * (max(0, 1 - t / steps) if steps else 1)
            yield (x := soft(0.02)(x - 0.2 * (grad(i, x) - c * (grad(i, snapshot) - mu)), 0.2))

    build = partial(
        tn.SVRG, lr=0.2, snapshot_batches=N, inner_steps=5, coefficient=coefficient,
        coefficient_steps=steps, prox=tn.prox.L1(0.02),
    )  # fmt: skip
    assert_matches(build, naive, device=device, finite=finite)


def test_svrg_without_its_correction_is_proximal_sgd(device):
    def naive(s, x):
        s.batch()  # The one snapshot.
        while True:
            yield (x := soft(0.02)(x - 0.2 * grad(s.batch(), x), 0.2))

    options = {"coefficient": 0, "snapshot_batches": 1, "inner_steps": 99}
    build = partial(tn.SVRG, lr=0.2, prox=tn.prox.L1(0.02), **options)
    assert assert_matches(build, naive, device=device).stats.gradient_evaluations <= 40 + 2


def test_a_base_rule_is_fed_the_variance_reduced_gradient(device):
    def naive(s, x):
        first = second = 0
        for t in itertools.count(1):
            if t % 5 == 1:
                snapshot, mu = x, s.mean(x, 3)
            i = s.batch()
            g = grad(i, x) - grad(i, snapshot) + mu
            first, second = 0.9 * first + 0.1 * g, 0.999 * second + 0.001 * g**2
            step = first / (1 - 0.9**t) / (np.sqrt(second / (1 - 0.999**t)) + 1e-8)
            yield (x := x * (1 - 0.05 * 0.3) - 0.05 * step)

    base = partial(torch.optim.AdamW, weight_decay=0.3)
    build = partial(tn.SVRG, lr=0.05, snapshot_batches=3, inner_steps=5, base=base)
    assert_matches(build, naive, device=device)


def test_scsg(device):
    def naive(s, x):
        while True:
            snapshot, mu = x, s.mean(x, 3)
            for _ in range(s.draw("failures", 1 / 4)):
                i = s.batch()
                yield (x := x - 0.2 * (grad(i, x) - grad(i, snapshot) + mu))

    assert_matches(partial(tn.SCSG, lr=0.2, snapshot_batches=3), naive, device=device)


def test_snvrg(device):
    periods, sizes = [12, 6, 2], [5, 3, 2]

    def naive(s, x):
        points, gradients = [x] * 3, [0] * 3
        for t in itertools.count():
            if due := [level for level in range(3) if t % periods[level] == 0]:
                r = due[0]
                points[r:], gradients[r:] = [x] * (3 - r), [0] * (3 - r)
                batches = [s.batch() for _ in range(sizes[r])]
                terms = [grad(i, x) - (grad(i, points[r - 1]) if r else 0) for i in batches]
                gradients[r] = np.mean(terms, axis=0)
            i = s.batch()
            yield (x := x - 0.2 * (sum(gradients) + grad(i, x) - grad(i, points[2])))

    build = partial(
        tn.SNVRG,
        lr=0.2,
        snapshot_batches=5,
        inner_steps=12,
        level_batches=[3, 2],
        level_steps=[6, 2],
    )
    assert_matches(build, naive, device=device)


@pytest.mark.parametrize("independent", [True, False])
def test_saga(device, independent):
    def naive(s, x):
        table = [grad(i, x) for i in range(N)]
        while True:
            i = s.batch()
            j = s.draw("index", N) if independent else i
            estimate = grad(i, x) - table[i] + np.mean(table, axis=0)
            table[j] = grad(j, x)
            yield (x := soft(0.02)(x - 0.2 * estimate, 0.2))

    build = partial(tn.SAGA, lr=0.2, independent=independent, prox=tn.prox.L1(0.02))
    assert_matches(build, naive, device=device, finite=True)


@pytest.mark.parametrize("directions", [3, "coordinates"])
def test_zo_svrg(device, directions):
    h = 1e-2

    def estimator(s):
        if directions == "coordinates":
            return lambda i, x: (
                np.array([loss(i, x + e) - loss(i, x - e) for e in h * np.eye(D)]) / (2 * h)
            )
        units = [u / np.linalg.norm(u) for u in (s.draw("direction") for _ in range(3))]
        return lambda i, x: sum(D * (loss(i, x + h * u) - loss(i, x)) / h * u for u in units) / 3

    def naive(s, x):
        while True:
            snapshot, mu = x, s.mean(x, 3, lambda i, x: estimator(s)(i, x))
            for _ in range(4):
                i, e = s.batch(), estimator(s)
                yield (x := x - 0.1 * (e(i, x) - e(i, snapshot) + mu))

    build = partial(
        tn.ZOSVRG, lr=0.1, snapshot_batches=3, inner_steps=4, directions=directions, smoothing=h
    )
    assert_matches(build, naive, device=device)


UNBIASED = {
    "SVRG": tn.SVRG,
    "alpha-SVRG": partial(tn.SVRG, coefficient=0.6),
    "SCSG": partial(tn.SCSG, inner_steps=1000),
    "SAGA": tn.SAGA,
    "Natasha15": partial(tn.Natasha15, momentum=0, sigma=0),
    "Natasha1": partial(tn.Natasha1, momentum=0, sigma=0),
    "SNVRG": partial(tn.SNVRG, level_batches=[N], level_steps=[2]),
    "SARAH's first correction": tn.SARAH,
}


@pytest.mark.parametrize("name", UNBIASED)
def test_the_estimate_averages_to_the_full_gradient_over_every_batch(device, name):
    estimates = []
    for i in range(N):
        problem = Problem(device)
        opt = UNBIASED[name](problem.params, lr=0.5, objective=problem.objective)
        for earlier in [2] if "SARAH" in name else [2, 4, 1]:
            problem.step(opt, earlier)
        x = problem.point()
        problem.step(opt, i)
        estimates.append((x - problem.point()) / 0.5)
    assert np.std(estimates, axis=0).max() > 1e-4
    np.testing.assert_allclose(np.mean(estimates, axis=0), full(grad, x), atol=1e-12)


def test_saga_refuses_a_table_over_its_limit_and_states_the_need():
    problem = Problem()
    with pytest.raises(ValueError, match=rf"needs {N * D * 8} bytes.*max_table_bytes=100"):
        tn.SAGA(problem.params, lr=0.1, objective=problem.objective, max_table_bytes=100)


def test_saga_refuses_batches_that_change_between_passes():
    x = torch.ones(2, requires_grad=True)
    loader = torch.utils.data.DataLoader(torch.randn(32, 2), batch_size=4, shuffle=True)
    data = tn.Objective(lambda rows: (rows @ x).square().mean(), loader)
    opt = tn.SAGA([x], lr=0.1, objective=data)
    data.batch_loss(next(iter(data))).backward()
    with pytest.raises(ValueError, match="same batches on every pass"):
        opt.step()
    assert x.tolist() == [1, 1]
    assert not opt.state
