"""SGD without gradients."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from torch import Tensor

from .._base.checks import COUNT, FRACTION, Count, Positive, Range, check
from .._engine.estimators.zeroth_order import Differenced, Scheme
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._replay import Batch
from .._replay.batches import Mean
from .._replay.intake import Needs

_SPAN = Range(
    "a matrix whose rows are directions",
    lambda value: (
        isinstance(value, Tensor) and value.ndim == 2 and 0 < len(value) <= value.shape[1]
    ),
)


@dataclass(kw_only=True)
class Options(RuleOptions):
    directions: Count | Literal["coordinates"] = 8
    distribution: Literal["sphere", "gaussian"] = "sphere"
    difference: Literal["forward", "central", "residual"] = "forward"
    smoothing: Positive | None = None
    span: Annotated[Tensor, _SPAN] | None = None

    unsaved = (*RuleOptions.unsaved, "span")


@dataclass
class _Residual:
    value: Tensor | None = None  # The last update's perturbed loss.


class ZOSGD(Optimizer):
    """SGD on differences of the loss. The closure only returns the loss. With h = `smoothing`,

        x <- x - lr * (the mean of c D(u) u over `directions` random vectors u)

    u is uniform on the unit sphere, with c = d for d weights, or with `distribution="gaussian"`
    standard normal, with c = 1. `directions="coordinates"` sums over the axes instead. D is:

        "forward":   (f(x + h u) - f(x)) / h
        "central":   (f(x + h u) - f(x - h u)) / 2h
        "residual":  (f(x + h u) - the last update's such value) / h, for a single u

    Residual feedback is for a loss that can be asked only once. It needs an h so large that the
    loss changes less from batch to batch than along h u.

    Cost: an update takes `directions` + 1 losses with "forward", and twice `directions` with
    "central". "residual" takes one, and a closure is also run at the weights. Memory: none.

    Args:
        directions: The number of random directions in an estimate, or "coordinates".
        distribution: That of the random directions.
        difference: The kind of finite difference.
        smoothing: The length of a finite difference (h). The default suits the precision.
        span: A k x d matrix over the flattened parameters. It confines u to the span of its rows,
            and d becomes k.

    Example:
        >>> opt = tn.ZOSGD(model.parameters(), lr=0.05, objective=data)
        >>> loss = opt.step(lambda: batch_loss(batches[0]))
        >>> norm = opt.best_of_runs(steps=10)

    Reference: Danilova et al., "Recent Theoretical Advances in Non-Convex Optimization", Sections
    7.1 and 7.2, after Nesterov and Spokoiny, and Ghadimi and Lan.
    """

    _options: Options
    _needs = Needs(gradient=False, loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if options.difference == "residual" and not (options.smoothing and options.directions == 1):
            raise ValueError('difference="residual" needs directions=1 and a smoothing of your own')
        if options.span is not None:
            basis, triangle = torch.linalg.qr(options.span.detach().double().T)
            if not triangle.diagonal().abs().min() > 1e-6 * triangle.abs().max():
                raise ValueError("span must be a matrix of finite, linearly independent rows")
            options.span = basis.T
        self._residual = self._memory.keep("residual", _Residual())

    def _admit(self, rebound: bool) -> None:
        span, space = self._options.span, self._space
        if span is not None and (space.sharded or span.shape[1] != space.numel):
            raise ValueError(
                f"span must have a column for each of the {space.numel} trainable weights, got "
                f"{span.shape[1]}, and the parameters must not be sharded"
            )

    def _view(self, batch: Batch) -> Differenced:
        options = self._options
        central, gaussian = options.difference == "central", options.distribution == "gaussian"
        scheme = Scheme(options.directions, central, gaussian, options.smoothing, options.span)
        return Differenced(batch, self._oracle, scheme)

    def _consume(self, batch: Batch) -> None:
        assert isinstance(batch, Differenced)
        if self._options.difference == "residual":
            last = batch.loss() if self._residual.value is None else self._residual.value
            estimate = batch.estimate(None, last)
            self._residual.value = torch.where(batch.ahead.isfinite(), batch.ahead, last)
        else:
            estimate = batch.gradient()
        self._mover.descend(estimate, self._oracle.screen(estimate.norm()))

    def best_of_runs(self, steps: int, failure: float = 0.1, batches: int = 16) -> float:
        """The two-phase form: log2(2 / failure) runs from the weights, on the objective.

        Each stops after a uniformly random number of updates up to `steps`. The weights end where
        the gradient, estimated on `batches` batches, is smallest. Returns that estimate's norm.

        Args:
            steps: The most updates in a run.
            failure: The chance of failure that is allowed.
            batches: The batches on which each run's gradient is estimated.
        """
        check("steps", steps, COUNT)
        check("batches", batches, COUNT)
        runs = math.ceil(math.log2(2 / check("failure", failure, FRACTION)))
        if not self.objective:
            raise ValueError("best_of_runs draws its own batches: give the optimizer an objective")
        with self.alone() as solo:
            weights, oracle = self._weights, self._oracle
            least, start = math.inf, (best := weights.clone())
            try:
                for _ in range(runs):
                    weights.copy_(start)
                    solo.restart("momentum_buffer")
                    for _ in range(1 + self._random.index(steps)):
                        solo.consume()
                    views = [self._view(oracle.draw()) for _ in range(batches)]
                    norm = float(oracle.decayed(Mean(views.copy, oracle.usable).gradient()).norm())
                    if norm < least:
                        least, best = norm, weights.clone()
            finally:
                weights.copy_(best)
                solo.restart("momentum_buffer")
        return least
