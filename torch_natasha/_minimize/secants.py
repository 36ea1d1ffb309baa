"""Quasi-Newton estimates of the inverse Hessian, from steps and the changes in the gradient."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._base.precision import product
from .finite_sum import FiniteSum, Point

_PENDING = 64  # Terms that wait to be added to a dense matrix, in one product.


def _first_scale(problem: FiniteSum, point: Point) -> float:
    """A step of a tenth of the weights' size, whatever the scale of the loss."""
    return 0.1 * max(1.0, problem.norm(point.x)) / point.grad_norm


class Pairs:
    """L-BFGS in its compact form (Byrd, Nocedal and Schnabel), around any first estimate."""

    def __init__(self, problem: FiniteSum, size: int) -> None:
        self._problem = problem
        like = problem.space.weights().flatten()
        self._steps, self._changes = like.new_zeros((2, size, len(like)))
        self._products = like.new_zeros((size, size))  # Of each step with each later change.
        self._added = 0
        self._scale = 0.0

    def forget(self) -> bool:
        """False if there was nothing to forget."""
        added, self._added, self._scale = self._added, 0, 0.0
        return added > 0

    def direction(self, point: Point) -> Tensor:
        scale = self._scale or _first_scale(self._problem, point)
        return self.around(lambda gradient: scale * gradient, point.gradient)

    def around(self, inverse: Callable[[Tensor], Tensor], gradient: Tensor) -> Tensor:
        """The step for `gradient`, with `inverse` in the place of the first estimate."""
        used, total = min(self._added, len(self._steps)), self._problem.space.total
        if not used:
            return -inverse(gradient)
        steps, changes = self._steps[:used], self._changes[:used]
        oldest = self._added % used  # The pairs are stored in a ring.
        triangle = self._products[:used, :used].roll((-oldest, -oldest), (0, 1)).triu()

        def solve(matrix: Tensor, values: Tensor, upper: bool) -> Tensor:
            ordered = values.roll(-oldest)[:, None]
            return torch.linalg.solve_triangular(matrix, ordered, upper=upper)[:, 0].roll(oldest)

        first = solve(triangle, total(product(steps, gradient)), True)
        middle = inverse(gradient - product(changes.T, first))
        rest = self._products.diagonal()[:used] * first - total(product(changes, middle))
        return -(middle + product(steps.T, solve(triangle.T, rest, False)))

    def update(self, old: Point, new: Point, _length: float) -> None:
        problem = self._problem
        step, change = new.x - old.x, new.gradient - old.gradient
        curvature = problem.dot(step, change)
        if not curvature > 0:
            return
        self._scale = (math.sqrt(curvature) / problem.norm(change)) ** 2
        slot = self._added % len(self._steps)
        self._added += 1
        used = min(self._added, len(self._steps))
        self._steps[slot] = step.div_(math.sqrt(curvature))
        self._changes[slot] = change.div_(math.sqrt(curvature))
        self._products[:used, slot] = problem.space.total(product(self._steps[:used], change))


def self_scaling(b: float, h: float, size: int) -> tuple[float, float]:
    """Al-Baali's scale (tau) and member of the Broyden family (phi), as Urban et al. use them.

    With the step s, the change y and the estimate H, b = s'H^-1 s / s'y and h = y'Hy / s'y.
    """
    a = b * h - 1
    if size == 1 or a < 1e-10:  # Hy is along s, and every member makes the same update.
        return min(1.0, 1 / b), 1.0
    least = min(1.0, h / (1 + a) / (1 + math.sqrt(a / (1 + a))))
    theta = max((least - 1) / a, min(1 / least, (1 - b) / b))
    sigma = max(1 + theta * a, least)
    root, ratio = sigma ** (1 / (1 - size)), min(1.0, 1 / b)
    tau = min(ratio * root, sigma) if theta <= 0 else ratio * min(root, 1 / theta)
    return tau, (1 - theta) / sigma


class Broyden:
    """The self-scaled Broyden method, which forgets nothing. The parameters must not be sharded.

    The estimate is scale * (matrix + the sum of factor * term term'). Until the terms outgrow a
    quarter of a dense matrix, the matrix is the identity, and is not stored.
    """

    def __init__(self, problem: FiniteSum) -> None:
        self._problem = problem
        self._scale = 0.0
        self.forget()

    @staticmethod
    def numbers(size: int) -> int:
        """The most that it holds, for `size` parameters."""
        return size * (size + max(size // 4, _PENDING))

    def forget(self) -> bool:
        """False if there was nothing to forget."""
        space = self._problem.space
        known, self._scale = self._scale > 0, 0.0
        self._matrix: Tensor | None = None
        self._terms = space.scalar(0.0).new_empty((max(space.numel // 4, _PENDING), space.numel))
        self._factors = self._terms.new_empty(len(self._terms))
        self._used = 0
        self._solved: Tensor | None = None  # The estimate times the latest gradient.
        return known

    def direction(self, point: Point) -> Tensor:
        if self._solved is None:
            self._solved = (self._scale or _first_scale(self._problem, point)) * point.gradient
        return -self._solved

    def update(self, old: Point, new: Point, length: float) -> None:
        """`new` is `length` times the direction away from `old`."""
        problem = self._problem
        step, change = new.x - old.x, new.gradient - old.gradient
        curvature, fall = problem.dot(step, change), -problem.dot(step, old.gradient)
        if not self._scale or self._solved is None:
            self._solved = None
            if not curvature > 0:
                return
            self._scale = (math.sqrt(curvature) / problem.norm(change)) ** 2
            self._solved = self._scale * old.gradient
            b = problem.dot(step, step) / self._scale / curvature
        else:
            b = length * fall / curvature if curvature > 0 else 0.0
        solved = self._times(new.gradient)  # An iteration's only pass over the matrix.
        image = solved - self._solved
        energy, self._solved = problem.dot(change, image), solved
        if not (b > 0 and energy > 0):
            return
        tau, phi = self_scaling(b, energy / curvature, len(step))
        mixed = step * (math.sqrt(energy) / curvature) - image.div_(math.sqrt(energy))
        terms = torch.stack([image, mixed, step / math.sqrt(curvature)])
        factors = terms.new_tensor([-1.0, phi, tau])
        self._solved = (solved + product(terms.T, factors * product(terms, new.gradient))) / tau
        self._add(terms / math.sqrt(self._scale), factors)
        self._scale /= tau

    def _times(self, vector: Tensor) -> Tensor:
        terms, factors = self._terms[: self._used], self._factors[: self._used]
        vector = self._scale * vector
        first = vector if self._matrix is None else product(self._matrix, vector)
        return first + product(terms.T, factors * product(terms, vector))

    def _add(self, terms: Tensor, factors: Tensor) -> None:
        if self._used + len(terms) > len(self._terms):
            self._fold()
        end = self._used + len(terms)
        self._terms[self._used : end], self._factors[self._used : end] = terms, factors
        self._used = end

    def _fold(self) -> None:
        if self._matrix is None:
            self._matrix = self._terms.new_ones(self._terms.shape[1]).diag()
        terms, factors = self._terms[: self._used], self._factors[: self._used, None]
        for some, weights in zip(terms.split(_PENDING), factors.split(_PENDING), strict=True):
            self._matrix.add_(product(some.T, weights * some))
        self._terms, self._used = torch.empty_like(self._terms[:_PENDING]), 0
