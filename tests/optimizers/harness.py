"""Runs an optimizer and a naive transcription on the same batches and the same random draws."""

import itertools
from collections import defaultdict, deque
from unittest import mock

import numpy as np
import torch

import torch_natasha as tn
from torch_natasha._engine.estimators import zeroth_order

N, D = 6, 5
_rng = np.random.default_rng(0)
ROWS, TARGETS = _rng.normal(size=(N, 4, D)), _rng.normal(size=(N, 4))
START = _rng.normal(size=D) / 2


def loss(i, x):
    return np.mean((np.tanh(ROWS[i] @ x) - TARGETS[i]) ** 2) / 2


def grad(i, x):
    t = np.tanh(ROWS[i] @ x)
    return ROWS[i].T @ ((t - TARGETS[i]) * (1 - t**2)) / 4


def hessian(i, x):
    t = np.tanh(ROWS[i] @ x)
    return ROWS[i].T * ((1 - t**2) * (1 - t**2 - 2 * t * (t - TARGETS[i]))) @ ROWS[i] / 4


def full(term, x):
    return np.mean([term(i, x) for i in range(N)], axis=0)


def _stream():
    rng = np.random.default_rng(1)
    while True:
        yield int(rng.integers(N))


class Source:
    """A transcription's batches, and the optimizer's random draws in their order."""

    def __init__(self, finite, tape):
        self.finite, self._tape, self._batches = finite, tape, _stream()

    def batch(self):
        self.last = next(self._batches)
        return self.last

    def mean(self, x, count, term=grad):
        if self.finite:
            return full(term, x)
        return np.mean([term(self.batch(), x) for _ in range(count)], axis=0)

    def rest(self):
        """With an objective, a step that moves on the optimizer's own batches wastes the loop's."""
        if self.finite:
            self.batch()

    def draw(self, kind, *args):
        """The transcription must ask for the same distribution as the optimizer did."""
        asked, value = self._tape[kind].popleft()
        np.testing.assert_allclose(asked, args)
        return value


def _record(opt, tape):
    depth = [0]

    def recording(kind, method):
        def call(*args):
            depth[0] += 1
            value = method(*args)
            depth[0] -= 1
            if not depth[0]:
                plain = value if np.isscalar(value) else value.flatten().cpu().numpy().copy()
                tape[kind].append(([a for a in args if np.isscalar(a)], plain))
            return value

        return call

    for kind in ("index", "uniform", "failures", "gaussian", "sphere", "ball"):
        setattr(opt._random, kind, recording(kind, getattr(opt._random, kind)))


class Problem:
    """The same finite sum in torch, over two parameters."""

    def __init__(self, device="cpu", start=START):
        self.rows, self.targets = (torch.tensor(a, device=device) for a in (ROWS, TARGETS))
        self.params = [
            torch.tensor(a, device=device, requires_grad=True) for a in np.split(start, [3])
        ]
        self.objective = tn.Objective(self.loss, list(range(N)))

    def loss(self, i):
        return (
            torch.tanh(self.rows[i] @ torch.cat(self.params)) - self.targets[i]
        ).square().mean() / 2

    def point(self):
        return torch.cat(self.params).detach().cpu().numpy()

    def step(self, opt, i):
        def closure():
            opt.zero_grad()
            value = self.loss(i)
            if not isinstance(opt, (tn.ZOSGD, tn.ZOSVRG, tn.SpiderSZO)):
                value.backward()
            return value

        if opt.objective:
            self.objective.mark(i)
            closure()
            opt.step()
        else:
            opt.step(closure)


def _moves(points, start):
    for point in points:
        if np.abs(point - start).max() > 1e-14:
            yield (start := point)


def assert_matches(build, naive, *, device, finite=False, moves=40, start=START, tol=1e-10):
    """`naive(source, x)` yields each point that the weights move to. Returns the optimizer."""
    problem, tape, seeds = Problem(device, start), defaultdict(deque), set()
    opt = build(problem.params, **({"objective": problem.objective} if finite else {}))
    _record(opt, tape)

    def direction(space, seed, gaussian=zeroth_order.gaussian):
        vector = gaussian(space, seed)
        if seed not in seeds:
            seeds.add(seed)
            tape["direction"].append(([], vector.flatten().cpu().numpy().copy()))
        return vector

    def points():
        for i in itertools.islice(_stream(), 5000):
            problem.step(opt, i)
            yield problem.point()

    with mock.patch.object(zeroth_order, "gaussian", direction):
        ours = list(itertools.islice(_moves(points(), start), moves))
    theirs = list(itertools.islice(_moves(naive(Source(finite, tape), start), start), moves))
    assert len(ours) == moves
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tol)
    return opt
