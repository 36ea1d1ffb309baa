"""SGD that estimates the smoothness as it goes."""

import math
from dataclasses import KW_ONLY, dataclass

from .._base.checks import LearningRate, NonNegative, Positive
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._replay import Batch
from .._replay.intake import Needs
from .._replay.line_search import Line, measure

_LONGEST = 2.0**40  # Times `lr`. Where the gradient is zero every step passes the test.


@dataclass
class Options(RuleOptions):
    lr: LearningRate = 1.0
    _: KW_ONLY
    variance: NonNegative = 0.0
    grad_tol: Positive | None = None


@dataclass
class _Guess:
    length: float = 0.5  # The last update's step size, over `lr`.


class AdaptiveSGD(Optimizer):
    """SGD that halves its estimate of L, then doubles it until an inexact quadratic bound holds:

        y = x - g / 2L,    f(y) <= f(x) + g'(y - x) + L |y - x|^2 + eps^2 / 32L,    x <- y

    f and g are the mean over max(1, 8 V / eps^2) batches. More than one needs an objective.
    `momentum` and `base`, which the paper lacks, are given the gradient times 1 / (2 L lr).

    Cost: per batch, a gradient and about two losses; a GPU synchronisation per trial. Memory: none.

    Args:
        lr: The first step size 1 / 2L to try.
        variance: The variance of a batch's gradient (V).
        grad_tol: The gradient norm to reach (eps).

    Example:
        >>> opt = tn.AdaptiveSGD(model.parameters(), objective=data, variance=0.01, grad_tol=0.2)
        >>> train(opt, data)

    Reference: Danilova et al., "Recent Theoretical Advances in Non-Convex Optimization", Section
    4.4.2 and Algorithm 3, after Dvinskikh et al. (2019).
    """

    _options: Options
    _needs = Needs(loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if options.variance and options.grad_tol is None:
            raise ValueError("grad_tol must be a number > 0 with variance: they size the sample")
        self._guess = self._memory.keep("guess", _Guess())

    def _batches(self) -> int:
        variance, eps = self._options.variance, self._options.grad_tol
        return max(1, math.ceil(8 * variance / eps**2 - 1e-9)) if eps else 1

    def _admit(self, rebound: bool) -> None:
        if self._batches() > 1 and not self.objective:
            raise ValueError(
                f"8 variance / grad_tol^2 asks for {self._batches()} batches in each update, and a "
                "closure offers one. Pass objective=tn.Objective(batch_loss, loader)."
            )

    def _consume(self, batch: Batch) -> None:
        sample = self._oracle.widen(batch, self._batches())
        if not (measured := measure(self._oracle, sample)):
            return
        value, gradient = measured
        step = self._groups.plain_step(gradient)
        line = Line(self._oracle, sample, self._weights, step, value, float(step.dot(gradient)))
        # At a step size h = 1 / 2L, the bound is f(x) - h |g|^2 / 2 + h eps^2 / 16.
        slack = max(self._groups.learning_rates()) * (self._options.grad_tol or 0.0) ** 2 / 16
        length = line.backtrack(min(2 * self._guess.length, _LONGEST), 0.5, 0.5, slack)
        if length and line.slope:
            self._guess.length = length
        self._mover.descend(gradient, decayed=True, lr_factor=length)
