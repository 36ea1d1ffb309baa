"""When a replay is checked against the user's own pass, and what follows from the check."""

from __future__ import annotations

import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

from .._memory import Memory
from .batches import Replayed
from .oracle import Oracle
from .verify import Verdict, verify, verify_loss

_LATE = 100  # From this step on, a loop that has passed is checked again at doubling intervals.


@dataclass
class _Checks:
    """A kind of step is its number of accumulated batches, or 0 for a closure."""

    verified: list[int] = field(default_factory=list)
    tried: list[int] = field(default_factory=list)
    short: list[int] = field(default_factory=list)  # Divided by more batches than they have.
    retry_at: int = 0


class Admission:
    def __init__(self, memory: Memory, oracle: Oracle) -> None:
        self._oracle = oracle
        self._record = memory.keep("intake", _Checks())
        self._discovered: Any = None
        self._shorts = 0
        self._next_step = 0
        self.lazy = False  # The first pass initialises weights, with random numbers.

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_discovered": None}

    def discover(self) -> None:
        if self._discovered is not self._oracle.evaluator:
            self._oracle.discover(self._oracle.evaluator.differentiable)
            self._discovered = self._oracle.evaluator

    def admit(self, batch: Replayed, step: int, checks: bool, reads: bool, optional: bool) -> bool:
        """Raise unless the replay is faithful. False if the user's gradient has another scale."""
        record, evaluator = self._record, self._oracle.evaluator
        kind = 0 if batch.replay.closure else len(batch.replay.terms)
        retry = step >= record.retry_at and (reads or step < 4)
        due = kind not in record.verified and (kind not in record.tried or retry)
        # A loop may change later, as when a penalty is phased in, or while nobody was looking.
        due |= bool(kind and evaluator.differentiable and retry and step >= _LATE)
        due |= optional and step != self._next_step
        due &= checks
        if due or self._discovered is not evaluator:
            before = self._oracle.counts.gradients
            try:
                self._check(batch, kind, step, due, optional)
            except BaseException:
                self._oracle.counts.gradients = before
                raise
            if not due and self._record.tried:  # As after a load, which must not add to the tally.
                self._oracle.counts.gradients = before
        self._next_step = step + 1
        if not checks and kind not in record.tried:
            record.tried = sorted({*record.tried, kind})
            record.short = [*record.short, kind] if 0 < kind < record.tried[-1] else record.short
        self._shorts = self._shorts + 1 if kind in record.short else 0
        if self._shorts == 3 and kind != self._oracle.length:
            warnings.warn(
                "This loop divides its loss by more than the number of its batches. The optimizer "
                "computes their mean again, at a cost. Divide by that number, and scale lr.",
                stacklevel=2,
            )
        return kind not in record.short

    def _check(self, batch: Replayed, kind: int, step: int, due: bool, optional: bool) -> None:
        record, verdict = self._record, self._compare(batch, due, optional)
        if due:
            record.tried = sorted({*record.tried, kind})
            record.retry_at = 2 * step + (kind not in record.verified)
            if verdict is not Verdict.UNSURE and kind not in record.verified:
                record.verified = [*record.verified, kind]
            if verdict is Verdict.SHORT:
                record.short = sorted({*record.short, kind})

    def _compare(self, batch: Replayed, judge: bool, optional: bool) -> Verdict:
        evaluator, replay = self._oracle.evaluator, batch.replay
        first, again = self._discovered is not evaluator, None
        with evaluator.discovering() if first else nullcontext():
            if evaluator.differentiable:
                again = evaluator.gradient(replay, None)[0]
            elif first:
                evaluator.loss(replay, None)
        self._oracle.agree()
        # The state of the modules from before the first pass was not saved, and a closure may set
        # itself up on its first call. The next step will tell.
        excused = first and (evaluator.drifting or self.lazy or (replay.closure and not optional))
        if not judge:
            verdict = Verdict.UNSURE
        elif again is None:
            verdict = verify_loss(evaluator, batch, excused)
        else:
            verdict = verify(evaluator, batch, again, excused)
        self._discovered, self.lazy = evaluator, False
        return verdict
