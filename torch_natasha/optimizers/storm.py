"""STORM."""

from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.checks import Positive, check_positive
from .._engine.estimators.corrected import Recursive
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._replay import Batch


@dataclass(kw_only=True)
class Options(RuleOptions):
    offset: Positive = 0.1
    forgetting: Positive | None = None


@dataclass
class _Storm:
    squares: Tensor | float = 0.0  # The sum of |g|^2 so far.
    keep: Tensor | float = 0.0  # 1 - a

    def reset(self) -> None:
        self.keep = 0.0


class STORM(Optimizer):
    """Recursive momentum, with an adaptive step size and no snapshots:

        v <- g(x) + (1 - a) (v - g(previous x))
        r = lr / (offset + the sum of |g|^2 so far)^(1/3)
        x <- x - r v,    a <- min(1, forgetting * r^2)

    The defaults suit gradients of size about 1.

    Cost: two gradients per update. Memory: 2 times the parameters.

    Args:
        lr: The paper's k.
        offset: The paper's w.
        forgetting: The paper's c. The default is 1 / lr^2.

    Example:
        >>> opt = tn.STORM(model.parameters(), lr=0.1)
        >>> loss = opt.step(closure)

    Reference: Cutkosky and Orabona, "Momentum-Based Variance Reduction in Non-Convex SGD".
    """

    _options: Options

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._estimator = Recursive(self._context)
        self._storm = self._memory.keep("storm", _Storm())

    def _consume(self, batch: Batch) -> None:
        storm, options, oracle = self._storm, self._options, self._oracle
        if "previous" not in self._memory:
            self._memory.zeros("snapshot_gradient")
            self._estimator.restart()
        keep = self._space.scalar(storm.keep)
        estimate, bad = self._estimator.estimate(batch, keep)
        gradient = (
            oracle.decayed(batch.gradient().clone()) if any(oracle.decay) else batch.gradient()
        )
        storm.squares = (gradient.norm().square() * (1 - bad)).nan_to_num_(0.0, 0.0) + storm.squares
        slowing = (options.offset + storm.squares) ** (-1 / 3)
        factor = 1.0
        if options.forgetting is not None:
            factor = options.forgetting * max(self._groups.learning_rates()) ** 2
        storm.keep = (1 - factor * slowing.square()).clamp_min(0.0) * (1 - bad) + keep * bad
        self._mover.descend(oracle.decayed(estimate), bad, decayed=True, lr_factor=slowing)

    @classmethod
    def from_theory(
        cls, params: ParamsT, *, smoothness: float, gradient_bound: float, **options: Any
    ) -> Self:
        """For |g| <= G: k = G^(2/3) / L, c = 28 L^2 + G^2 / 7Lk^3, and

        w = max((4Lk)^3, 2G^2, (ck / 4L)^3).

        Args:
            gradient_bound: A bound on the norm of a batch's gradient (G).
        """
        check_positive(smoothness=smoothness, gradient_bound=gradient_bound)
        k = gradient_bound ** (2 / 3) / smoothness
        c = 28 * smoothness**2 + gradient_bound**2 / (7 * smoothness * k**3)
        w = max((4 * smoothness * k) ** 3, 2 * gradient_bound**2, (c * k / (4 * smoothness)) ** 3)
        theory: dict[str, Any] = {"lr": k, "offset": w, "forgetting": c}
        return cls(params, **theory | options)
