"""Spider-SFO+."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.checks import Count, check_positive
from .._base.groups import listed
from .._engine.context import Phase
from .._engine.epochs.escapes import EscapeOptions, Escapes, papers_search
from .._engine.options import takes
from .._replay import Batch
from .._replay.intake import Needs
from . import spider
from .spider import spider_from_theory


@dataclass(kw_only=True)
class Options(EscapeOptions, spider.Options):
    escape_steps: Count = 8


@dataclass
class _Round:
    left: int = 0  # Its updates still to come.
    resume: Phase = Phase.START  # What the search has interrupted.

    def reset(self) -> None:
        self.left = 0


class SpiderPlus(spider.Spider):
    """`Spider` with negative-curvature steps, each cut into `escape_steps` small ones.

    The estimator v <- g(x) - g(previous x) + v stays up to date along the small steps. With
    `search="always"` the run is in rounds of `escape_steps` updates, each after a search: along the
    direction if one was found, else Spider's. The search's defaults are those of `Natasha2`.

    Cost: three gradients per update, plus the searches. Memory: 2 times the parameters, 1 more
    during an escape, and the search's.

    Args:
        grad_tol: `Spider`'s eps. A gradient of at most this norm also counts as stalled.
        stop: As in `Spider`.
        escape_steps: The small steps into which a negative-curvature step is cut.

    Example:
        >>> opt = tn.SpiderPlus(model.parameters(), lr=0.1, objective=data)
        >>> train(opt, data)

    Reference: Fang, Li, Lin and Zhang, "SPIDER: Near-Optimal Non-Convex Optimization via
    Stochastic Path-Integrated Differential Estimator", SPIDER-SFO+.
    """

    _options: Options
    _needs = Needs(loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)  # type: ignore[arg-type, call-arg]
        self._escapes = Escapes(self._context, options)
        self._round = self._memory.keep("round", _Round())
        self._memory.declare("escape")

    def _first_phase(self) -> Phase:
        return Phase.SEARCH if self._escapes.always and not self._round.left else Phase.SNAPSHOT

    def _begin(self) -> None:
        self._run.phase = Phase.SNAPSHOT
        self._search_between_rounds()

    def _consume(self, batch: Batch) -> None:
        escapes, memory = self._escapes, self._memory
        bad: Tensor | None
        match self._run.phase:
            case Phase.SEARCH:
                if not escapes.feed(batch):
                    return
                self._round.left = self._options.escape_steps
                if step := escapes.take_step():
                    memory["escape"] = step.scale_(1 / self._round.left)
                if escapes.always:
                    self._run.phase = self._round.resume
                    return
                self._epochs.begin_updates()  # The snapshot that prompted the search still holds.
                estimate, bad = self._estimator.restart()
            case Phase.SNAPSHOT:
                if not self._epochs.snapshot(batch):
                    return
                if "escape" not in memory and escapes.is_due(self._epochs.reading()):
                    escapes.begin()
                    return
                self._epochs.begin_updates()
                estimate, bad = self._estimator.restart()
            case _:
                estimate, bad = self._estimator.estimate(batch)

        if "escape" in memory:
            self._weights.add_(memory["escape"], unless=bad)
            self._run.count_update(bad)
            self._epochs.count_update()
        else:
            self._update(estimate, bad)
        self._round.left = max(0, self._round.left - 1)
        if not self._round.left:
            memory.drop("escape")
        if self._run.phase is Phase.UPDATE:
            self._search_between_rounds()

    def _search_between_rounds(self) -> None:
        if self._first_phase() is Phase.SEARCH:
            self._round.resume = self._run.phase
            self._escapes.begin()

    @classmethod
    def from_theory(  # type: ignore[override]
        cls,
        params: ParamsT,
        *,
        smoothness: float,
        hessian_lipschitz: float,
        grad_tol: float,
        curvature_tol: float | None = None,
        variance: float | None = None,
        **options: Any,
    ) -> Self:
        """Spider's constants; Neon2 before every round of delta / rho; delta = sqrt(rho eps)."""
        theory = spider_from_theory(smoothness, grad_tol, variance, options)
        check_positive(hessian_lipschitz=hessian_lipschitz)
        delta = math.sqrt(hessian_lipschitz * grad_tol) if curvature_tol is None else curvature_tol
        check_positive(curvature_tol=delta)
        params = listed(params)
        theory |= papers_search(smoothness, delta, hessian_lipschitz, params)
        steps = math.ceil(delta / hessian_lipschitz / (2 * grad_tol * theory["lr"]) - 1e-9)
        theory |= {"curvature": "neon2", "escape_steps": steps}
        return cls(params, **theory | options)
