"""Search directions from one pass of preconditioned, variance-reduced updates."""

import math
from itertools import islice

import torch
from torch import Tensor

from .._base.vectors import Vector
from .._curvature.lanczos import lanczos
from .._replay import Batch
from .finite_sum import FiniteSum, Point
from .preconditioner import Kronecker
from .secants import Pairs

LEAST_BATCHES = 8  # With fewer, a pass of updates gains less than the gradient that it costs.
_MOMENTUM = 0.85
_STEP = 0.7  # Over the largest curvature. With this momentum, updates diverge from 1.37.
_AVERAGED = 0.9  # Over nearly a whole pass, the batches' errors nearly cancel.
_PRODUCTS = 4
_SAMPLES = 64
_DAMPING = 3.0  # The most, over the covariance's mean eigenvalue.
_RUNG = 8.0  # The ratio between two dampings.
_LONGEST_GAP = 6  # In epochs, between two fits.
_LEAST_CAUTION = 0.01


class Sweep:
    """The pass stands for the inverse Hessian inside L-BFGS, whose pairs join the snapshots."""

    def __init__(self, problem: FiniteSum, rank: int, pairs: int) -> None:
        self._problem = problem
        self._preconditioner = Kronecker(problem.space, rank)
        self._pairs = Pairs(problem, pairs)
        self._epoch = self._next_fit = 0
        self._rung = 0
        self._curvature = 0.0
        self._caution = self._reach = 1.0
        self._support = problem.space.scalar(1.0).bool()
        self._samples: Tensor | None = None
        self._repeats = True  # Whether a pass has the batches of the pass before.
        self._corrected = True

    @property
    def usable(self) -> bool:
        return self._caution >= _LEAST_CAUTION

    @property
    def most_cost(self) -> int:
        """Of a direction, in batch gradients, without the checks of products."""
        return 2 * self._problem.count + 1 + 2 * _PRODUCTS * (self._rungs() + 2)

    def forget(self) -> bool:
        """After a direction that led nowhere."""
        self._pairs.forget()
        self._caution, self._reach, self._next_fit = self._caution / 4, 1.0, self._epoch
        return True

    def direction(self, point: Point) -> Tensor:
        # The preconditioner mixes entries, and must not move those without a gradient.
        self._support = point.gradient.bool() | point.table.any(0)
        # Far from a minimum, the snapshot is a poor guide to a batch's noise.
        self._corrected = self._epoch > 0 or not self._noise(point) < point.grad_norm
        if self._epoch >= self._next_fit:
            self._fit(point)
        self._epoch += 1
        if not 0 < self._curvature < math.inf:
            return torch.zeros_like(point.x)
        return self._pairs.around(lambda target: self._solve(point, target), point.gradient)

    def update(self, old: Point, new: Point, length: float) -> None:
        problem, step = self._problem, new.x - old.x
        if self._epoch >= self._next_fit:
            # These vary as the batches' Hessians do, and in new directions after every step.
            self._samples = new.table[:_SAMPLES] - old.table[:_SAMPLES]
            self._samples -= new.gradient - old.gradient
        if length < 1:
            self._caution, self._reach = self._caution * min(0.6, math.sqrt(length)), 1.0
        else:
            self._caution = min(1.0, 1.1 * self._caution)
            before, after = problem.dot(old.gradient, step), problem.dot(new.gradient, step)
            if self._corrected and before < min(after, 0.0):  # Towards the line's minimum.
                best = length * before / (before - after)
                self._reach = min(4.0, max(1.0, self._reach * math.sqrt(best)))
        if self._corrected:
            self._pairs.update(old, new, length)

    def _solve(self, point: Point, target: Tensor) -> Tensor:
        """About the inverse Hessian times `target`: SVRG on the loss, tilted to that gradient."""
        problem, preconditioner, support = self._problem, self._preconditioner, self._support
        step_size = _STEP * self._caution / self._curvature
        offset, velocity, total = torch.zeros_like(target.expand(3, -1)).contiguous()
        first = problem.count - math.ceil(_AVERAGED * problem.count)
        for index, batch in enumerate(problem.batches()):
            estimate = target
            if index:
                # The line search rejects a pass that diverged. The loss need not see its NaN.
                x = (point.x - offset).nan_to_num_(0.0, 0.0, 0.0)
                problem.place(x)
                anchor = self._anchor(point, batch, index)
                estimate = target.add(
                    problem.gradient(batch, x) - anchor, alpha=problem.shares[index]
                )
            update = preconditioner(step_size * estimate).mul_(support)
            velocity.mul_(_MOMENTUM).add_(update)
            offset.add_(update).add_(velocity, alpha=_MOMENTUM)
            if index >= first:
                total.add_(offset)
        return total.mul_(self._reach / (problem.count - first))

    def _anchor(self, point: Point, batch: Batch, index: int) -> Tensor:
        if not self._corrected:
            return point.gradient
        if self._repeats and index < len(point.table):
            return point.table[index]
        gradient = batch.gradient(self._problem.space.unflatten(point.x))
        return self._problem.decayed(gradient.flatten(), point.x)

    def _noise(self, point: Point) -> float:
        """How far a batch's gradient is from the mean."""
        rows = point.table[:_SAMPLES] - point.gradient
        return self._problem.norm(rows.flatten()) / math.sqrt(len(rows)) if len(rows) else math.inf

    def _fit(self, point: Point) -> None:
        """Fit the preconditioner, and choose its damping and the step on one batch."""
        problem = self._problem
        problem.place(point.x)
        if not self._epoch and len(point.table):
            again = problem.gradient(next(problem.batches()), point.x)
            self._repeats = problem.norm(again - point.table[0]) <= 0.01 * self._noise(point)
        samples, self._samples = self._samples, None
        if samples is None:
            samples = point.table[:_SAMPLES] - point.gradient
        self._preconditioner.fit(
            samples.mul_(samples.new_tensor(problem.shares[: len(samples)]).sqrt()[:, None])
        )
        self._next_fit = self._epoch + min(_LONGEST_GAP, 2 + self._epoch // 2)
        full = [index for index, share in enumerate(problem.shares) if share >= 1 - 1e-9]
        chosen = full[problem.oracle.random.index(min(len(full), LEAST_BATCHES))]
        self._tune(next(islice(problem.batches(), chosen, None)))

    def _tune(self, batch: Batch) -> None:
        """Lower the damping for as long as that costs the step far less than it gains."""
        problem, preconditioner = self._problem, self._preconditioner
        space, support = problem.space, self._support
        most = min(_DAMPING / space.numel, preconditioner.largest() / _RUNG) or 1.0
        start = problem.oracle.random.sphere(space)

        def product(vector: Vector) -> Vector:
            direction = space.unflatten(preconditioner(vector.flatten()) * support)
            image = problem.oracle.curvature(batch, direction).flatten()
            return space.unflatten(preconditioner(image * support).div_(unit))

        def largest(rung: int) -> float:
            preconditioner.use(most / _RUNG**rung, -0.5)
            *_, last = islice(lanczos(product, start, _PRODUCTS + 1), _PRODUCTS)
            return last.largest * unit

        unit = self._curvature if 0 < self._curvature < math.inf else 1.0
        # A batch measures no more directions than it has samples, and momentum adds up the noise.
        rungs = range(1, self._rungs() + 1)
        lowest = sum(
            preconditioner.dimension(most / _RUNG**rung) <= batch.size / 2 for rung in rungs
        )
        rung = max(0, min(lowest, self._rung - 1))
        curvature = largest(rung)
        # Quiet directions are not scaled down, so their step grows as the curvature falls.
        while rung < lowest and (lower := largest(rung + 1)) < 2 * curvature / _RUNG:
            rung, curvature = rung + 1, lower
        self._rung, self._curvature = rung, curvature
        preconditioner.use(most / _RUNG**rung, -1.0)

    def _rungs(self) -> int:
        """Below the last, the damping would be lost in the rounding of the factors."""
        return int(math.log(1e-3 / torch.finfo(self._problem.space.dtype).eps, _RUNG))
