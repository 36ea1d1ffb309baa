"""The quasi-Newton estimates and the line search, against the formulas with dense matrices."""

import math

import pytest
import torch

import torch_natasha as tn
from torch_natasha._curvature.session import examining
from torch_natasha._minimize.finite_sum import FiniteSum
from torch_natasha._minimize.secants import Broyden, Pairs
from torch_natasha._minimize.wolfe import search

SIZE = 30
EYE = torch.eye(SIZE, dtype=torch.float64)


@pytest.fixture
def problem():
    x = torch.randn(SIZE, dtype=torch.float64, requires_grad=True)
    scales = torch.logspace(0, 3, SIZE)
    data = tn.Objective(lambda _: (scales * x.cosh()).sum() + x.sum() ** 4, [0])
    with examining([x], data, 0.0, "auto", 0) as (oracle, _):
        yield FiniteSum(oracle, 0)


def walk(problem, estimate, steps):
    """Yields each step, its change in the gradient, and the next direction with its gradient."""
    point = problem.at()
    for _ in range(steps):
        new, length = search(problem, point, estimate.direction(point), 30)
        estimate.update(point, new, length)
        yield new.x - point.x, new.gradient - point.gradient, estimate.direction(new), new.gradient
        point = new


def test_pairs_are_bfgs_updates_of_the_latest_steps(problem):
    pairs = []
    for step, change, direction, gradient in walk(problem, Pairs(problem, 3), 8):
        pairs = [*pairs[-2:], (step, change)]
        inverse = EYE * (step @ change) / (change @ change)
        for s, y in pairs:
            shear = EYE - s.outer(y) / (s @ y)
            inverse = shear @ inverse @ shear.T + s.outer(s) / (s @ y)
        torch.testing.assert_close(direction, -inverse @ gradient)


def test_broyden_is_the_self_scaled_update_before_and_after_it_turns_dense(problem):
    inverse = None
    for s, y, direction, gradient in walk(problem, Broyden(problem), 50):
        inverse = EYE * (s @ y) / (y @ y) if inverse is None else inverse
        image = inverse @ y
        b, h = (s @ torch.linalg.solve(inverse, s) / (s @ y)).item(), (y @ image / (s @ y)).item()
        a = b * h - 1
        rho = min(1, h * (1 - math.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + theta * a
        root, ratio = sigma ** (1 / (1 - SIZE)), min(1, 1 / b)
        tau = min(ratio * root, sigma) if theta <= 0 else ratio * min(root, 1 / theta)
        v = s / (s @ y) - image / (y @ image)
        inverse = inverse - image.outer(image) / (y @ image)
        inverse += (1 - theta) / sigma * (y @ image) * v.outer(v)
        inverse = inverse / tau + s.outer(s) / (s @ y)
        torch.testing.assert_close(direction, -inverse @ gradient, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1e9])
def test_the_line_search_meets_wolfes_conditions(problem, scale):
    start = problem.at()
    direction = -scale * start.gradient
    point, length = search(problem, start, direction, 30)
    slope = start.gradient @ direction
    assert point.loss <= start.loss + 1e-4 * length * slope
    assert point.gradient @ direction >= 0.9 * slope
    assert search(problem, start, -direction, 30) is None
