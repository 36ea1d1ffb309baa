"""The accelerated gradient method with small-dimensional relaxation."""

import math
from dataclasses import KW_ONLY, dataclass

from .._base.checks import Count, LearningRate
from .._base.vectors import Vector
from .._engine.optimizer import Optimizer
from .._engine.options import DecayOptions, takes
from .._replay import Batch
from .._replay.intake import Needs
from .._replay.line_search import Line, Rest, SampleOptions, is_rounding, measure


@dataclass
class Options(SampleOptions, DecayOptions):
    lr: LearningRate = 1.0
    _: KW_ONLY
    search_steps: Count = 20


@dataclass
class _Sums:
    weight: float = 0.0  # The paper's A.
    length: float = 1.0  # Of the last line search, over `lr`: the next one's first guess.

    def reset(self) -> None:
        self.weight = 0.0


class AGMsDR(Optimizer):
    """Nesterov's acceleration with line searches in place of constants, for exact gradients:

        y = the best point between x and v,    x <- the best point along -g(y) from y
        a solves f(y) - a^2 |g(y)|^2 / 2 (A + a) = f(x),    A <- A + a,    v <- v - a g(y)

    The loss never rises. f is the whole objective, or `sample_batches` of it; without one it is the
    closure's loss, which should be the same at every step, as for `torch.optim.LBFGS`. A line
    search ends at a local minimum, or after `search_steps` gradients.

    Cost: 6 to 12 gradients and 3 losses of f per update, each with a GPU synchronisation. Once it
    has converged, about one of each. Memory: as much as the parameters.

    Args:
        lr: The first guess of a line search. Those of the groups weigh their gradients against each
            other.
        search_steps: The most gradients in one line search.

    Example:
        >>> opt = tn.AGMsDR(model.parameters())
        >>> loss = opt.step(closure)

    Reference: Danilova et al., "Recent Theoretical Advances in Non-Convex Optimization", Algorithm
    1, after Nesterov, Gasnikov, Guminov and Dvurechensky.
    """

    _options: Options
    _needs = Needs(loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._sums = self._memory.keep("sums", _Sums())
        self._rest = self._memory.keep("rest", Rest())
        self._memory.declare("dual")

    def _consume(self, batch: Batch) -> None:
        oracle, sums, weights = self._oracle, self._sums, self._weights
        sample = self._options.sample(oracle, batch)
        if not (lr := max(self._groups.learning_rates())) or not (
            measured := measure(oracle, sample)
        ):
            return
        value, gradient = measured
        if self._rest.goes_on(value, float(gradient.norm()), *self._groups.learning_rates()):
            self._run.count_update()
            return
        dual = self._memory["dual"] if "dual" in self._memory else weights.widened()

        towards = self._groups.movable(dual.minus(weights))
        line = Line(oracle, sample, weights, towards, value, float(towards.dot(gradient)))
        share, value = line.minimum(0.5, self._options.search_steps, limit=1.0)  # line 3
        point = line.point(share)
        if share:
            gradient = oracle.decayed(sample.gradient(point), point)
        step = self._groups.plain_step(gradient)
        line = Line(oracle, sample, point, step, value, float(step.dot(gradient)))
        landing, lowest = self._improve(line, gradient)  # line 4

        fall, square = value - lowest, -line.slope / lr
        if fall > 0 and square > 0:
            gain = (fall + math.sqrt(fall**2 + 2 * sums.weight * fall * square)) / square
            sums.weight += gain  # line 5
            dual.add_(step, gain / lr)  # lines 6-7
        self._memory["dual"] = dual
        if measured[0] - lowest <= line.rounding and is_rounding(landing.minus(weights), weights):
            self._rest.begin()
        else:
            weights.copy_(landing)
        self._run.count_update()

    def _improve(self, line: Line, gradient: Vector) -> tuple[Vector, float]:
        """The next x and its loss. The line leads down the gradient from y."""
        length, value = line.minimum(self._sums.length, self._options.search_steps)
        self._sums.length = length or 1.0
        return line.point(length), value
