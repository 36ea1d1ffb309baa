"""When to search for negative curvature, and with how much effort."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from ..._base.groups import count_weights, learning_rate
from ..._base.vectors import Vector
from ..._curvature.options import SearchOptions
from ..._curvature.search import Search
from ..._replay import Batch
from ..context import Context, Phase
from .stall import Reading, Stall, StallOptions, Verdict

_MOST_EFFORT = 8
# A run that starts on a plateau has no fall to go by. A false alarm costs only a search.
_LEAST_FALL = 0.1


@dataclass(kw_only=True)
class EscapeOptions(SearchOptions, StallOptions):
    """For an algorithm that searches for negative curvature.

    Args:
        search: Search when the run has "stalled", or "always": before each epoch, as in the papers.
    """

    search: Literal["stalled", "always"] = "stalled"


def papers_search(
    smoothness: float, curvature_tol: float, hessian_lipschitz: float, params: Any
) -> dict[str, Any]:
    """The settings of an unconfirmed search before every round, with T = 2 (L / delta)^2 log d."""
    size = count_weights(params)
    return {
        "search": "always",
        "confirm": False,
        "smoothness": smoothness,
        "curvature_tol": curvature_tol,
        "hessian_lipschitz": hessian_lipschitz,
        "search_steps": math.ceil(2 * (smoothness / curvature_tol) ** 2 * math.log(max(size, 3))),
    }


@dataclass
class _Pace:
    failures: int = 0  # Searches in a row that led nowhere.
    began: int = 0  # The work done when the latest search began,
    ended: int = 0  # and when the latest failure ended,
    spent: int = 0  # and what that failure cost.
    urgent: bool = True
    hurried: bool = False


class Escapes:
    """Runs Phase.SEARCH: `begin`, `feed` until it is over, and `take_step`."""

    def __init__(
        self, context: Context, options: Any, share: float = 0.1, eager: bool = False
    ) -> None:
        """Searches that lead nowhere get `share` of the work. The first stall does not wait for
        that if the gradient is flat, or if we are `eager`; nor does the first after an escape.
        """
        self._context, self._options, self._share, self._eager = context, options, share, eager
        self._stall = Stall(context.memory, options, _LEAST_FALL)
        self._search = Search(context.memory, context.oracle, options)
        self._pace = context.memory.keep("pace", _Pace())

    @property
    def always(self) -> bool:
        """Whether every round begins with a search, as in the papers."""
        return self._options.search == "always"

    def is_due(self, reading: Reading) -> bool:
        """Call after each snapshot: whether the run has stalled, and can afford a search."""
        context, pace, verdict = self._context, self._pace, self._stall.judge(reading)
        if (
            self.always
            or verdict is Verdict.MOVING
            or not any(map(learning_rate, context.groups.all))
        ):
            return False
        pace.hurried = pace.urgent and verdict is Verdict.FLAT
        if pace.hurried or (pace.urgent and self._eager):
            return True
        cost = max(self._search.cost(self._effort()), pace.spent)
        patience = 2 ** max(0, pace.failures - int(math.log2(_MOST_EFFORT)))
        return context.oracle.work - pace.ended >= cost * patience / self._share

    def begin(self) -> None:
        context = self._context
        # Each repeat of Oja succeeds with probability 4/5, and search k may fail with 1 / 20 k^2.
        repeats = math.ceil(math.log(20 * (context.run.searches + 1) ** 2, 5))
        self._search.begin(self._effort(), 1 if self._options.confirm else repeats)
        context.memory.drop("probe")
        self._pace.began = context.oracle.work
        context.run.phase = Phase.SEARCH

    def feed(self, batch: Batch) -> bool:
        """Spend a batch on the search. True when it is over."""
        if not self._search.feed(batch, self._context.groups.movable):
            return False
        run, pace, found = self._context.run, self._pace, self._search.record
        run.searches += 1
        run.min_curvature = found.curvature
        promising = not found.length and found.promising and self._effort() < _MOST_EFFORT
        if promising and pace.hurried and not self.always:
            pace.failures += 1  # Too few batches, most likely, and updates lead nowhere from here.
            self._context.memory.drop("direction")
            self.begin()
            return False
        if found.length and found.gain >= self._stall.worth():
            pace.failures, pace.urgent = 0, True
        elif not self.always:
            cost = self._context.oracle.work
            pace.failures, pace.urgent = pace.failures + 1, False
            pace.spent, pace.ended = cost - pace.began, cost
        run.escapes += bool(found.length)
        return True

    def take_step(self) -> Vector | None:
        """The way out that the search found, for the caller to move along."""
        direction, length = self._context.memory["direction"], self._search.record.length
        self._context.memory.drop("direction")
        return direction.scale_(length) if length else None

    def _effort(self) -> int:
        return min(2**self._pace.failures, _MOST_EFFORT)
