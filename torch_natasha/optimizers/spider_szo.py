"""Spider-SZO."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import COUNT, Count, Positive, check, check_positive
from .._base.groups import count_weights, listed
from .._engine.context import Phase
from .._engine.estimators.zeroth_order import Differenced, Scheme
from .._engine.options import takes
from .._engine.theory import count_batches
from .._replay import Batch, Objective
from .._replay.intake import Needs
from . import spider


@dataclass(kw_only=True)
class Options(spider.Options):
    directions: Count | Literal["coordinates"] = 8
    smoothing: Positive | None = None


class SpiderSZO(spider.Spider):
    """`Spider` without gradients. The closure only returns the loss.

    A snapshot takes forward differences of length h = `smoothing` along all d coordinates. Between
    snapshots, v <- v + e(x) - e(previous x), where e(x) is the mean of (f(x + h u) - f(x)) / h * u
    over `directions` standard normal vectors u, the same ones at both points.

    `directions="coordinates"` is ZO-SPIDER-Coord: central differences along the coordinates
    throughout, and unless `grad_tol` is given a constant learning rate in place of normalised
    steps.

    Cost: d + 1 losses per snapshot batch, and 2 (directions + 1) per update. Memory: 2 times the
    parameters.

    Args:
        grad_tol, stop: As in `Spider`.
        directions: The number of random directions in an estimate, or "coordinates".
        smoothing: The length of a finite difference (h). The default suits the precision.

    Example:
        >>> opt = tn.SpiderSZO(model.parameters(), lr=0.05)
        >>> loss = opt.step(lambda: batch_loss(batches[0]))

    Reference: Fang, Li, Lin and Zhang, "SPIDER: Near-Optimal Non-Convex Optimization via
    Stochastic Path-Integrated Differential Estimator", SPIDER-SZO.
    """

    _options: Options
    _needs = Needs(gradient=False, loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)  # type: ignore[arg-type, call-arg]

    def _view(self, batch: Batch) -> Batch:
        """The loop is Spider's, on these estimates of a batch's gradient."""
        directions, smoothing = self._options.directions, self._options.smoothing
        central = directions == "coordinates"
        if self._run.phase is Phase.SNAPSHOT:
            directions = "coordinates"
        scheme = Scheme(directions, central, normal=True, smoothing=smoothing)
        return Differenced(batch, self._oracle, scheme)

    def _longest(self) -> float:
        constant = self._options.directions == "coordinates" and self._options.grad_tol is None
        return math.inf if constant else super()._longest()

    @classmethod
    def from_theory(  # type: ignore[override]
        cls,
        params: ParamsT,
        *,
        objective: Objective,
        smoothness: float,
        grad_tol: float,
        batch_size: int = 1,
        **options: Any,
    ) -> Self:
        """Spider's finite-sum steps, with 2 d + 9 directions and h = eps / (2 L d^1.5).

        The paper draws a sample for each direction. Here they share a batch, which its theorem does
        not cover.

        With `directions="coordinates"`: lr = 1 / 4L, h = eps / (L sqrt(d)), and epochs of
        `batch_size` updates, where L is that of a single sample's loss.
        """
        check_positive(smoothness=smoothness, grad_tol=grad_tol)
        params, batches = listed(params), count_batches(objective)
        size = count_weights(params)
        theory: dict[str, Any]
        if options.get("directions") == "coordinates":
            theory = {
                "lr": 1 / (4 * smoothness),
                "inner_steps": check("batch_size", batch_size, COUNT),
                "smoothing": grad_tol / (smoothness * math.sqrt(size)),
            }
            return cls(params, objective=objective, **theory | options)
        theory = {
            "lr": 1 / (2 * smoothness * math.sqrt(batches)),
            "inner_steps": batches,
            "directions": 2 * size + 9,
            "smoothing": grad_tol / (2 * smoothness * size**1.5),
        }
        return cls(params, objective=objective, grad_tol=grad_tol, **theory | options)
