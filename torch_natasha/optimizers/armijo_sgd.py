"""SGD with Armijo's line search."""

from dataclasses import KW_ONLY, dataclass

from .._base.checks import Fraction, LearningRate
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._replay import Batch
from .._replay.intake import Needs
from .._replay.line_search import Line, measure


@dataclass
class Options(RuleOptions):
    lr: LearningRate = 1.0
    _: KW_ONLY
    decrease: Fraction = 0.5
    backtrack: Fraction = 0.5


class ArmijoSGD(Optimizer):
    """SGD whose step size a is the first of lr, lr * backtrack, ... that lowers its batch's loss:

        f(x - a g) <= f(x) - c a |g|^2,    x <- x - a g

    It converges at this constant `lr` if the model can fit every batch at once. `momentum` and
    `base`, which the paper lacks, are given the gradient times a / lr.

    Cost: one gradient, and a loss and a GPU synchronisation per trial. Memory: none.

    Args:
        lr: The largest step size.
        decrease: The share of the predicted fall that a step must achieve (c).
        backtrack: The factor by which a step that fails is shortened.

    Example:
        >>> opt = tn.ArmijoSGD(model.parameters())
        >>> loss = opt.step(closure)

    Reference: Danilova et al., "Recent Theoretical Advances in Non-Convex Optimization", equation
    31, after Vaswani et al. (2019).
    """

    _options: Options
    _needs = Needs(loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)

    def _consume(self, batch: Batch) -> None:
        if not (measured := measure(self._oracle, batch)):
            return
        (value, gradient), options = measured, self._options
        step = self._groups.plain_step(gradient)
        line = Line(self._oracle, batch, self._weights, step, value, float(step.dot(gradient)))
        share = line.backtrack(1.0, options.backtrack, options.decrease)
        self._mover.descend(gradient, decayed=True, lr_factor=share)
