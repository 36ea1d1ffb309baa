"""The recursive methods against naive transcriptions."""

import itertools
from functools import partial

import numpy as np
import pytest

import torch_natasha as tn

from .harness import D, N, assert_matches, grad, loss
from .test_natasha import BOTH, soft

norm = np.linalg.norm


def recursive(s, x, length, move, snapshot=grad, term=lambda: grad):
    while True:
        v, previous = s.mean(x, N, snapshot), x
        s.rest()
        for k in range(length()):
            if k:
                i, g = s.batch(), term()
                v = g(i, x) - g(i, previous) + v
            previous, x = x, move(x, v)
            yield x


@BOTH
def test_sarah(device, finite):
    naive = partial(recursive, length=lambda: 4, move=lambda x, v: x - 0.2 * v)
    build = partial(tn.SARAH, lr=0.2, snapshot_batches=N, inner_steps=4)
    assert_matches(build, naive, device=device, finite=finite)


@BOTH
def test_spider_boost(device, finite):
    naive = partial(recursive, length=lambda: 4, move=lambda x, v: soft(0.02)(x - 0.2 * v, 0.2))
    build = partial(
        tn.SpiderBoost, lr=0.2, snapshot_batches=N, inner_steps=4, prox=tn.prox.L1(0.02)
    )
    assert_matches(build, naive, device=device, finite=finite)


@BOTH
def test_page(device, finite):
    def naive(s, x):
        return recursive(
            s, x, lambda: 1 + s.draw("failures", 1 / (N + 1)), lambda x, v: x - 0.2 * v
        )

    assert_matches(
        partial(tn.PAGE, lr=0.2, snapshot_batches=N), naive, device=device, finite=finite
    )


def test_spider_on_a_finite_sum(device):
    def move(x, v):
        return x - min(0.05, norm(v) / 2) / (0.5 * N**0.5) * v / norm(v)

    build = partial(tn.Spider.from_theory, smoothness=0.5, grad_tol=0.05)
    naive = partial(recursive, length=lambda: N, move=move)
    assert_matches(build, naive, device=device, finite=True, moves=80)


def test_spider_online_takes_steps_of_one_length_until_the_gradient_is_small(device):
    def move(x, v):
        return x if norm(v) <= 2 * 0.1 else x - 0.04 * v / norm(v)

    build = partial(tn.Spider, lr=0.2, grad_tol=0.1, stop=True, snapshot_batches=N, inner_steps=4)
    assert_matches(build, partial(recursive, length=lambda: 4, move=move), device=device)


def test_spider_szo(device):
    h = 1e-2

    def coordinates(i, x):
        return np.array([loss(i, x + e) - loss(i, x) for e in h * np.eye(D)]) / h

    def naive(s, x):
        def gaussian():
            us = [s.draw("direction") for _ in range(3)]
            return lambda i, x: sum((loss(i, x + h * u) - loss(i, x)) / h * u for u in us) / 3

        def move(x, v):
            return x - 0.2 * v * min(1, 0.2 / norm(v))

        return recursive(s, x, lambda: 4, move, coordinates, gaussian)

    build = partial(
        tn.SpiderSZO,
        lr=0.2,
        grad_tol=0.1,
        directions=3,
        smoothing=h,
        snapshot_batches=N,
        inner_steps=4,
    )
    assert_matches(build, naive, device=device)


@BOTH
def test_storm(device, finite):
    def naive(s, x):
        d = grad(s.batch(), x)
        squares = d @ d
        while True:
            rate = 0.1 / (0.1 + squares) ** (1 / 3)
            previous, x = x, x - rate * d
            yield x
            i, a = s.batch(), min(1, 30 * rate**2)
            squares += grad(i, x) @ grad(i, x)
            d = grad(i, x) + (1 - a) * (d - grad(i, previous))

    assert_matches(partial(tn.STORM, lr=0.1, forgetting=30), naive, device=device, finite=finite)


@BOTH
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("authors", [False, True])
def test_mars(device, finite, exact, authors):
    limit = 0.2 if authors else 1

    def naive(s, x):
        first = second = 0
        previous, last = x, None
        for t in itertools.count(1):
            i = s.batch()
            g = grad(i, x)
            before = grad(i, previous) if exact or t == 1 else last
            c = g + 0.1 * 0.95 / 0.05 * (g - before)
            parts = np.split(c, [3]) if authors else [c]
            c = np.concatenate([part / max(1, norm(part) / limit) for part in parts])
            first, second = 0.95 * first + 0.05 * c, 0.99 * second + 0.01 * c**2
            step = first / (1 - 0.95**t) / (np.sqrt(second / (1 - 0.99**t)) + 1e-8)
            previous, last, x = x, g, x - 0.05 * (step + 0.3 * authors * x)
            yield x

    build = partial(tn.MARS, lr=0.05, gamma=0.1, exact=exact)
    if authors:
        build = partial(build, weight_decay=0.3, max_grad_norm=limit, clip="tensor")
    assert_matches(build, naive, device=device, finite=finite)
