"""One run: a setting on a problem, for a budget of gradient evaluations."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

import torch_natasha as tn
from torch_natasha._matrix.schedule import share_of_peak
from torch_natasha._replay.errors import NonFiniteError

from .methods import METHODS, Setting
from .problems import Problem

_DIVERGENCES = torch.linalg.LinAlgError, NonFiniteError, FloatingPointError  # SOAP's, and ours.


class _BudgetSpentError(BaseException):
    """One step may hold a whole snapshot, so the budget can end inside it."""


class Run:
    """Work is counted here, not by the optimizer: one for each forward pass over a batch.

    A Hessian-vector product counts as two. The schedule is the same for all: a warm-up over 3% of
    the work, and then a linear fall to zero. It waits during a snapshot or a search, and spreads
    what is left of it over what is left of the budget.
    """

    def __init__(self, problem: Problem, setting: Setting, steps: int, seed: int) -> None:
        torch.manual_seed(seed)
        self.problem, self.model, self._batches = (
            problem,
            problem.model().train(),
            problem.batches(),
        )
        self._method, options = METHODS[setting.method], dict(setting.options)
        if self._method.loop == "objective":
            options["objective"] = tn.Objective(self._loss, problem.loader())
        self.opt = self._method.build(self.model, setting.lr, setting.decay, **options)
        self._peaks = [group["lr"] for group in self.opt.param_groups]
        self._steps, self._scheduled, self._is_ours = (
            steps,
            setting.scheduled,
            hasattr(self.opt, "objective"),
        )
        self._passes, self._progress, self._goal = 0, 0.0, 0

    @property
    def work(self) -> int:
        # Read past `stats`, which would wait for the device on every step.
        return self._passes + (self.opt._oracle.counts.products if self._is_ours else 0)

    def _loss(self, batch: Any) -> Tensor:
        if self._is_ours and self.work >= self._steps:
            raise _BudgetSpentError
        self._passes += 1
        return self.problem.loss(self.model, batch)

    def _closure(self, batch: Any) -> Tensor:
        self.opt.zero_grad()
        loss = self._loss(batch)
        loss.backward()
        return loss

    def _step(self) -> Tensor:
        factor = share_of_peak(self._progress, self._steps)
        for group, peak in zip(self.opt.param_groups, self._peaks, strict=True):
            group["lr"] = peak * (factor if self._scheduled else 1.0)
        batch = next(self._batches)
        if self._method.loop != "plain":
            return self.opt.step(partial(self._closure, batch))
        loss = self._closure(batch)
        self.opt.step()
        return loss

    def advance(self, work: int) -> float | None:
        """Returns the mean training loss, or None if no step was due or was finished."""
        self._goal, losses = min(self._goal + work, self._steps), []
        while (before := self.work) < self._goal:
            with suppress(_BudgetSpentError):
                losses.append(torch.as_tensor(self._step()).detach())
            spent = min(self.work - before, 2) if self._is_ours else self.work - before
            left = max(self._steps - self.work, 0) + spent
            self._progress += (self._steps - self._progress) * spent / left
        return float(torch.stack(losses).mean()) if losses else None

    def spend(self, work: int) -> int:
        """Go on for at least this much work, and return how much it was."""
        self._goal = before = self.work
        self.advance(work)
        return self.work - before

    def quality(self, split: Any) -> float:
        value = self.problem.quality(self.model.eval(), split)
        self.model.train()
        return value if math.isfinite(value) else math.inf


def train(run: Run, steps: int, points: int, title: str = "") -> dict[str, Any]:
    """The final qualities, and a curve of the training loss with the test quality at `points`."""
    curve, done, stretches = [], 0, min(steps, max(20, points))
    for stretch in tqdm(range(1, stretches + 1), title, leave=False, disable=None):
        end = steps * stretch // stretches
        try:
            loss = run.advance(end - done)
        except _DIVERGENCES:
            loss = math.nan
        if loss is not None and not math.isfinite(loss):
            return {"validation": math.inf, "test": math.inf, "curve": curve}
        curve.append({"step": (done := end)} | ({} if loss is None else {"loss": loss}))
        if stretch * points // stretches > (stretch - 1) * points // stretches:
            curve[-1]["test"] = run.quality("test")
    result = {"validation": run.quality("validation"), "test": curve[-1]["test"], "curve": curve}
    if hasattr(run.opt, "objective"):
        result["updates"] = run.opt.stats.updates
    return result
