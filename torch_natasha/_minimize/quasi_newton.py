"""`minimize`'s own method: line searches along quasi-Newton directions, and a way off saddles."""

from dataclasses import dataclass
from typing import Any

from .._curvature.certify import Certificate
from .._curvature.session import Hvp, examining, refuse_randomness
from .._engine.theory import count_batches
from .._replay import Objective, Oracle
from .._replay.products import MOST_COST
from .finite_sum import FiniteSum, Point
from .goal import ESCAPE_PASSES, Goal, step_along
from .preconditioner import affordable_rank
from .safeguard import Safeguard, rounding
from .secants import Broyden, Pairs
from .sweep import LEAST_BATCHES, Sweep
from .wolfe import search

_SWEEP_PAIRS = 20
_FULL_BATCH_PAIRS = 100
_TABLES = 4  # A line search's start, best and trial, and the preconditioner's samples.
_PATIENCE = 100  # Passes without a lower loss or a smaller gradient.
_CERTIFICATE_PASSES = 200

Directions = Sweep | Broyden | Pairs


@dataclass
class _Plan:
    """How `limit` bytes are spent. It reads only global sizes, so every rank has the same one."""

    oracle: Oracle
    limit: float

    @property
    def _vectors(self) -> int:
        space = self.oracle.space
        return int(self.limit / (space.numel * space.dtype.itemsize))

    def kept(self) -> int:
        """How many batch gradients a snapshot keeps, in half of the memory."""
        batches = count_batches(self.oracle.objective)
        return min(batches, self._vectors // (2 * _TABLES)) if batches >= LEAST_BATCHES else 0

    def first(self, problem: FiniteSum) -> Directions:
        if problem.count < LEAST_BATCHES:
            return self.full_batch(problem)
        rank = affordable_rank(problem.space, self.limit / 4)
        return Sweep(problem, rank, max(1, min(_SWEEP_PAIRS, self._vectors // 8)))

    def full_batch(self, problem: FiniteSum) -> Directions:
        space = problem.space
        if not space.sharded and Broyden.numbers(space.numel) <= self._vectors * space.numel:
            return Broyden(problem)
        return Pairs(problem, max(1, min(_FULL_BATCH_PAIRS, self._vectors // 2)))


class _Progress:
    """Tells when the precision, or a kink, lets a run go no further."""

    def __init__(self, problem: FiniteSum, point: Point) -> None:
        self._problem = problem
        self._loss, self._grad_norm, self._cost = point.loss, point.grad_norm, problem.oracle.cost
        self._flattest = point.grad_norm

    def note(self, point: Point) -> bool:
        """Whether this is the best point so far. Among equal losses, the gradient decides."""
        fell = point.loss < self._loss - rounding(self._problem.space, self._loss)
        if fell or point.grad_norm < 0.9 * self._grad_norm:
            self._loss, self._grad_norm = min(self._loss, point.loss), point.grad_norm
            self._cost = self._problem.oracle.cost
        if fell or point.grad_norm < self._flattest:
            self._flattest = point.grad_norm
            return True
        return False

    @property
    def stalled(self) -> bool:
        return self._problem.oracle.cost - self._cost >= _PATIENCE * self._problem.count


def by_quasi_newton(
    groups: list[Any],
    goal: Goal,
    *,
    objective: Objective,
    weight_decay: float,
    hvp: Hvp,
    seed: int | None,
    memory_limit: float,
) -> Certificate:
    """Descend until the gradient is small, look at the curvature, and go on if it is negative."""
    session = examining(groups, objective, weight_decay, hvp, seed, checked=False, gradient=True)
    with session as (oracle, _), Safeguard(oracle) as guard:
        plan = _Plan(oracle, memory_limit)
        problem = FiniteSum(oracle, plan.kept())
        point = problem.at()
        refuse_randomness(oracle, point.loss - float(oracle.penalty()))
        reserve = 0
        if goal.curvature_tol is not None:
            reserve = min(goal.left(oracle) // 5, 2 * _CERTIFICATE_PASSES * problem.count)
            reserve += 3 * problem.count + MOST_COST
        while True:
            guard.offer(point.loss)
            grad_norm, stalled = _descend(problem, plan, point, goal, guard, reserve)
            guard.restore()
            certificate, way_down = goal.verdict(oracle, grad_norm, stalled)
            affordable = goal.left(oracle) > reserve + (ESCAPE_PASSES + 1) * problem.count
            if not (way_down and affordable and step_along(oracle, way_down)):
                return certificate
            point = problem.at()


def _descend(
    problem: FiniteSum, plan: _Plan, point: Point, goal: Goal, guard: Safeguard, reserve: int
) -> tuple[float, bool]:
    """The gradient's norm at the guard's point, and whether the run could get no further."""
    oracle, grad_norm = problem.oracle, point.grad_norm
    directions, progress = plan.first(problem), _Progress(problem, point)
    while grad_norm > goal.grad_tol:
        left = goal.left(oracle) - reserve
        if isinstance(directions, Sweep) and not (
            directions.usable and left >= directions.most_cost + MOST_COST + problem.count
        ):
            del directions
            problem.kept, directions = 0, plan.full_batch(problem)
        if left < problem.count:
            return grad_norm, False
        direction = directions.direction(point)
        found = search(problem, point, direction, (goal.left(oracle) - reserve) // problem.count)
        if found is None:
            if not directions.forget() and goal.left(oracle) - reserve >= problem.count:
                return grad_norm, True
            continue
        directions.update(point, *found)
        point.table, point = point.table[:0].clone(), found[0]  # The caller has the first point.
        problem.place(point.x)
        if (progress.note(point) or point.grad_norm <= goal.grad_tol) and guard.offer(point.loss):
            grad_norm = point.grad_norm
        goal.show(oracle, point.grad_norm)
        if progress.stalled:
            return grad_norm, True
    return grad_norm, False
