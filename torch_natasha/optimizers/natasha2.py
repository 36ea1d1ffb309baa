"""Natasha 2."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import check_positive, require
from .._base.groups import listed
from .._base.vectors import Vector
from .._engine.context import Phase
from .._engine.epochs.escapes import EscapeOptions, Escapes, papers_search
from .._engine.epochs.sub_epochs import RetractionOptions
from .._engine.options import RuleOptions, takes
from .._replay import Batch
from .._replay.intake import Needs
from . import natasha15
from .natasha15 import epoch_from_theory

PENALISED = 5  # The smoothness of f with the safe zone's penalty, over L.
_MOST_WASTED = 128  # Updates.
_HOPELESS = 2.0  # Corrections with this many times the variance of a plain gradient.


@dataclass(kw_only=True)
class Options(EscapeOptions, RetractionOptions, RuleOptions):
    plain_steps: Literal["auto", "never"] = "auto"


@dataclass
class _Waste:
    updates: int = 0  # In a row, in epochs whose snapshots could not grow.


def safe_zone_gradient(offset: Vector, smoothness: float, radius: float) -> Vector:
    """The gradient of L max(0, |x - y| - radius)^2, in place of `offset` = x - y."""
    return offset.scale_(2 * smoothness * (1 - radius / offset.norm()).clamp_min_(0.0))


class Natasha2(natasha15.Natasha15):
    """Variance reduction with negative-curvature steps, for local minima rather than saddles.

    Each update corrects its batch's gradient with that at a snapshot, a saved point whose mean
    gradient is known. Between epochs it looks for a direction in which the loss curves downwards,
    and steps along it. It must be able to evaluate a batch again, so it needs a closure or an
    `objective`. docs/natasha2.md introduces it.

    In the paper's terms: at y, search for a unit vector v with v'Hv <= -delta / 2. If there is one,
    step along it. If not, run an epoch of `Natasha15` on f(x) + L max(0, |x - y| - delta / L2)^2.

    By default it searches only when progress stalls, with Lanczos; finds the step's length and sign
    by a line search; and keeps the step only if fresh batches confirm it. The penalty applies when
    `smoothness`, `hessian_lipschitz` and `curvature_tol` are all given. While the weights
    move too fast for a snapshot to help, as they do for most of a network's training, it steps on
    plain gradients. `from_theory` has the paper's choices.

    Cost: three gradients per update, or one per plain step; at most a tenth more for searches.
    Memory: 4 times the parameters, momentum included, and up to 12 more during a Lanczos search.

    Args:
        snapshot_batches: The batches in a snapshot's gradient (B), or "all". The default adapts as
            in `Natasha15`.
        plain_steps: With "auto", it steps on plain gradients for as long as variance reduction
            would not pay. That needs the default snapshots and search. The paper's is "never".

    Example:
        >>> data = tn.Objective(batch_loss, batches)
        >>> opt = tn.Natasha2(model.parameters(), lr=0.05, objective=data)
        >>> for batch in data:
        ...     opt.zero_grad()
        ...     batch_loss(batch).backward()
        ...     opt.step()

    Reference: Allen-Zhu, "Natasha 2: Faster Non-Convex Optimization Than SGD", Algorithm 5.
    """

    _options: Options  # type: ignore[assignment]
    _needs = Needs(loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)  # type: ignore[arg-type, call-arg]
        self._escapes = Escapes(self._context, options)
        self._waste = self._memory.keep("waste", _Waste())
        self._warm_start.borrow(self._epochs.mean)

    def _first_phase(self) -> Phase:
        return Phase.SEARCH if self._escapes.always else Phase.SNAPSHOT

    def _begin(self) -> None:  # line 8: round k, at y = the weights
        if self._escapes.always:
            super()._begin()
            self._escapes.begin()
        elif self._has_wasted_enough():
            self._rest()
        else:
            super()._begin()

    def _has_wasted_enough(self) -> bool:
        """Our own rule. A small snapshot's error is as large as the noise that it removes."""
        ratio, waste = self._epochs.added_ratio() or 0.0, self._waste
        if self._options.plain_steps == "never" or not self._plan.is_stunted(ratio):
            waste.updates = 0
            return False
        waste.updates += self._epochs.now.position
        return waste.updates >= _MOST_WASTED or ratio > _HOPELESS

    def _rest(self) -> None:
        self._estimator.forget()
        self._plan.grow_fully()  # As the trial that ends the rest will assume.
        self._memory.drop(*{"centre", "iterate"} & self._memory.declared.keys())
        self._warm_start.resume()

    def _consume(self, batch: Batch) -> None:
        """Lines 9 to 14. `from_theory` has lines 1 to 6, and `_minimize/theory.py` 16 to 22.

        The list of iterates in lines 7, 15 and 19 is not kept: the result is the last one.
        """
        escapes = self._escapes
        match self._run.phase:
            case Phase.SEARCH:
                if not escapes.feed(batch):  # line 9: seek the lowest eigenvector v at y
                    return
                if step := escapes.take_step():  # line 10: v'Hv <= -delta / 2
                    self._context.jump(step)  # line 11: y <- y +- (delta / L2) v
                elif escapes.always:  # line 12
                    self._run.phase = Phase.SNAPSHOT
                else:  # The snapshot that prompted the search still holds.
                    self._begin_updates()
            case Phase.SNAPSHOT:  # line 14: one epoch of Natasha 1.5, from y
                if not self._epochs.snapshot(batch):
                    return
                if escapes.is_due(self._epochs.reading()):  # Our default: only when stalled.
                    escapes.begin()
                else:
                    self._begin_updates()
            case Phase.UPDATE:  # line 14, on the F of line 13
                self._update(batch, self._safe_zone())

    def _safe_zone(self) -> Vector | None:  # line 13: F = f + L max(0, |x - y| - delta / L2)^2
        options = self._options
        if not (options.smoothness and options.hessian_lipschitz and options.curvature_tol):
            return None
        offset = self._weights.minus(self._memory["snapshot"])
        radius = options.curvature_tol / options.hessian_lipschitz
        return safe_zone_gradient(offset, options.smoothness, radius)

    @classmethod
    def from_theory(  # type: ignore[override]
        cls,
        params: ParamsT,
        *,
        smoothness: float,
        hessian_lipschitz: float,
        variance: float,
        grad_tol: float,
        curvature_tol: float,
        **options: Any,
    ) -> Self:
        """Theorem 2 and lines 1 to 6, with Oja's search before every epoch and a random sign.

        An epoch's function is 5L-smooth and 3 delta-nonconvex (Claim 7.2), so L~ and sigma~ are at
        least those.
        """
        big_l, l2, v, eps, delta = smoothness, hessian_lipschitz, variance, grad_tol, curvature_tol
        check_positive(
            smoothness=big_l, hessian_lipschitz=l2, variance=v, grad_tol=eps, curvature_tol=delta
        )
        require(delta <= big_l, "delta <= L", "lower curvature_tol")
        require(v >= 48 * eps**2, "V >= 48 eps^2", "lower grad_tol")
        require(
            delta**4 <= v * eps * l2**3 / big_l**2,
            "delta^4 <= V eps L2^3 / L^2",
            "lower curvature_tol",
        )
        if l2 >= big_l * delta / (v * eps) ** (1 / 3):  # lines 1-2
            bound = sigma = max(l2 * (v * eps) ** (1 / 3) / delta, PENALISED * big_l)
        else:  # lines 3-5, whose second term has the least constant that makes p >= 1
            bound = PENALISED * big_l
            sigma = max(v * eps * l2**3 / (big_l**2 * delta**3), eps * bound * math.sqrt(48 / v))
        epoch = epoch_from_theory(
            bound, min(max(sigma, 3 * delta), bound), v, eps, options
        )  # line 6
        params = listed(params)
        search = papers_search(big_l, delta, l2, params)
        search |= {"curvature": "oja", "grad_tol": eps, "plain_steps": "never"}
        return cls(params, **epoch | search | options)
