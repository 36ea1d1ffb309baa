"""The stochastic tensor method."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch

from .._base.checks import Count, LearningRate, NonNegative
from .._base.vectors import Vector
from .._curvature.options import ProductOptions
from .._engine.optimizer import Optimizer
from .._engine.options import DecayOptions, takes
from .._replay import Batch
from .._replay.intake import Needs
from .._replay.line_search import Rest, SampleOptions, conjugate, is_rounding, measure

_ACCEPTED, _VERY_GOOD = 0.1, 0.9  # The paper's eta 1 and eta 2.
_TRIES = 8


@dataclass
class Options(ProductOptions, SampleOptions, DecayOptions):
    lr: LearningRate = 1.0
    _: KW_ONLY
    hessian_batches: Count | None = None
    solver_steps: Count = 5
    noise: NonNegative | None = None


@dataclass
class _Trust:
    stiffness: float = 1.0  # H lr


class StochasticTensor(Optimizer):
    """Steps to a minimum of a third-order model, and so leaves saddles whose Hessian is zero:

        s = argmin  g's + s'Bs / 2 + T[s, s, s] / 6 + H |s|^4 / 4

    The step is taken if the loss falls by at least 0.1 of what the Taylor terms predict. H, which
    begins at 1 / lr, halves if it falls by 0.9 of it. Otherwise H grows fourfold, and up to 8 tries
    use the same sample. g and the loss are the whole objective's, or of `sample_batches`; B and T
    may have their own `hessian_batches`. Without an objective all are the closure's batch's.

    The model is minimised by `solver_steps` of conjugate gradients, each to the global minimum
    along its line, with g perturbed by a random vector of length `noise`. T[u, u] is a second
    difference of gradients, so the loss must be smooth.

    Cost: per solver step, a Hessian-vector product, four gradients and a few GPU synchronisations.
    Once it has converged, about one gradient and one loss per update. Memory: none between steps,
    and 7 times the parameters within one.

    Args:
        lr: One over the first H.
        hessian_batches: The batches for B and T. By default they use the sample of g.
        solver_steps: The steps of conjugate gradients on the model.
        noise: The length of the random vector that is added to g. The default is at the level of
            rounding.

    Example:
        >>> opt = tn.StochasticTensor(model.parameters(), objective=data)
        >>> train(opt, data)

    Reference: Danilova et al., "Recent Theoretical Advances in Non-Convex Optimization", Algorithm
    11, after Lucchi and Kohler (2019).
    """

    _options: Options
    _needs = Needs(loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._oracle.hvp = options.hvp
        self._trust = self._memory.keep("trust", _Trust())
        self._rest = self._memory.keep("rest", Rest())

    def _consume(self, batch: Batch) -> None:
        oracle, options, space = self._oracle, self._options, self._space
        sample = curved = options.sample(oracle, batch)  # line 3
        if not (lr := max(self._groups.learning_rates())) or not (
            measured := measure(oracle, sample)
        ):
            return
        (value, gradient), weights = measured, self._weights
        if self._rest.goes_on(
            value, norm := float(gradient.norm()), *self._groups.learning_rates()
        ):
            self._run.count_update()
            return
        if options.hessian_batches is not None:
            curved = oracle.widen(batch, options.hessian_batches)
        eps, stiffness = torch.finfo(space.dtype).eps, self._trust.stiffness
        noise = 8 * eps * space.extent() / lr if options.noise is None else options.noise
        push = self._random.sphere(space)
        push.mask_(oracle.support(curved, push, gradient)).scale_(noise)
        for _ in range(_TRIES):
            step, predicted = self._solve(curved, gradient, push, stiffness / lr)  # line 4
            if not oracle.usable(predicted):
                return
            landing = weights.widened().add_(step)
            fall = value - oracle.value(sample, landing)
            rounding = 4 * eps * abs(value)
            if max(fall, predicted) <= rounding and (
                norm <= 2 * noise or is_rounding(step, weights)
            ):
                self._rest.begin()
                self._run.count_update()
                break
            if fall >= _ACCEPTED * max(predicted, 0.0) - rounding:  # lines 5-6
                if predicted > rounding and fall > _VERY_GOOD * predicted:  # line 7
                    stiffness = max(stiffness / 2, 1e-8)
                weights.copy_(landing)
                self._run.count_update()
                break
            if predicted <= rounding:  # The model has nothing to offer, whatever H is.
                self._rest.begin()
                break
            stiffness = min(4 * stiffness, 1e30)
        self._trust.stiffness = stiffness

    def _solve(
        self, sample: Batch, gradient: Vector, push: Vector, quartic: float
    ) -> tuple[Vector, float]:
        """The step s, and the fall that the Taylor terms predict."""
        step, direction, bent, twisted = (self._space.zeros() for _ in range(4))  # s, Bs, T[s, s]
        here, last, square = sample.gradient(), None, 0.0
        for _ in range(self._options.solver_steps):
            slope = gradient.clone().add_(push).add_(bent).add_(twisted, 0.5)
            slope = self._groups.movable(slope.add_(step, quartic * square))
            if last is not None and slope.norm() <= self._space.eps**0.5 * (
                gradient.norm() + push.norm()
            ):
                break  # It is the model's minimum.
            unit = conjugate(direction, slope, last).clone().normalise_()
            image, third = self._oracle.curvature(sample, unit), self._third(sample, unit, here)
            along = float(step.dot(unit))
            model = np.polynomial.Polynomial([
                0.0,
                float(slope.dot(unit)),
                float(image.dot(unit) + third.dot(step)) / 2 + quartic * (square / 2 + along**2),
                float(third.dot(unit)) / 6 + quartic * along,
                quartic / 4,
            ])  # fmt: skip
            if not np.isfinite(model.coef).all():
                return step, math.nan
            length = float(min(model.deriv().roots().real, key=model))
            bent.add_(image, length)
            square = float(step.add_(unit, length).dot(step))
            if last is not None:
                third = self._third(sample, step.clone().normalise_(), here)
            twisted, last = third.scale_(square), slope
        return step, -float(gradient.dot(step) + bent.dot(step) / 2 + twisted.dot(step) / 6)

    def _third(self, sample: Batch, unit: Vector, here: Vector) -> Vector:
        """T[u, u], for a unit vector."""
        length = self._space.eps**0.25
        ahead, behind = (
            sample.gradient(self._weights.widened().add_(unit, signed))
            for signed in (length, -length)
        )
        return ahead.add_(behind).add_(here, -2.0).scale_(1 / length**2)
