"""SGD with Polyak's step size."""

from dataclasses import KW_ONLY, dataclass

from .._base.checks import Finite, LearningRate, Positive
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._replay import Batch
from .._replay.intake import Needs


@dataclass
class Options(RuleOptions):
    lr: LearningRate = 1.0
    _: KW_ONLY
    decrease: Positive = 0.5
    loss_floor: Finite = 0.0


class PolyakSGD(Optimizer):
    """SGD whose step size follows from how far its batch's loss is above the lowest possible:

        a = min((f(x) - f*) / (c |g|^2), lr),    x <- x - a g

    It converges at a constant `lr` if the model can reach f* on every batch at once. `momentum` and
    `base`, which the paper lacks, are given the gradient times a / lr.

    Cost: one gradient per update, and one loss more in the objective loop. Memory: none.

    Args:
        lr: The largest step size.
        decrease: c in the step size.
        loss_floor: A lower bound on every batch's loss (f*).

    Example:
        >>> opt = tn.PolyakSGD(model.parameters())
        >>> loss = opt.step(closure)

    Reference: Danilova et al., "Recent Theoretical Advances in Non-Convex Optimization", equation
    32, after Loizou et al. (2020).
    """

    _options: Options
    _needs = Needs(loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)

    def _consume(self, batch: Batch) -> None:
        oracle, options = self._oracle, self._options
        gradient = oracle.decayed(batch.gradient().clone())
        gap = batch.loss() + oracle.penalty() - options.loss_floor
        gain = -self._groups.plain_step(gradient).dot(gradient)  # lr |g|^2
        bad = oracle.screen(gap + gain)
        share = (gap / (options.decrease * gain)).nan_to_num_(0.0).clamp_(0.0, 1.0)
        self._mover.descend(gradient, bad, decayed=True, lr_factor=share)
