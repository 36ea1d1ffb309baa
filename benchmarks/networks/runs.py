"""One run, and the time of a step."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_natasha._rule.rule import REFRESH_EVERY

from ..training import clock
from .problems import Problem
from .rivals import METHODS, Setting

_WARM_UP = 0.03
_TURN = 0.03  # Seconds: enough to refill the caches.


class Run:
    """The schedule is the same for all: a warm-up over 3% of the steps, then a fall to zero."""

    def __init__(self, problem: Problem, setting: Setting, steps: int, seed: int) -> None:
        torch.manual_seed(seed)
        self.problem, self.model, self.batches = problem, problem.model().train(), problem.batches()
        method = METHODS[setting.method]
        self.opt = method.build(self.model, setting.lr, setting.decay, **dict(setting.options))
        self._peaks = [group["lr"] for group in self.opt.param_groups]
        self._passes_closure = method.closure
        rise = math.ceil(_WARM_UP * steps)
        self._factors = (
            min((k + 1) / rise, (steps - k) / max(1, steps - rise)) if setting.scheduled else 1.0
            for k in range(steps)
        )

    def _backward(self, batch: Any) -> Tensor:
        self.opt.zero_grad()
        (loss := self.problem.loss(self.model, batch)).backward()
        return loss

    def advance(self, steps: int) -> float:
        """Returns the mean training loss."""
        total: Any = 0.0
        for _, factor in zip(range(steps), self._factors, strict=False):
            for group, peak in zip(self.opt.param_groups, self._peaks, strict=True):
                group["lr"] = peak * factor
            closure = partial(self._backward, next(self.batches))
            if self._passes_closure:
                loss = self.opt.step(closure)
            else:
                loss = closure()
                self.opt.step()
            total = total + loss.detach()
        return float(total) / max(steps, 1)

    def quality(self, split: Any) -> float:
        value = self.problem.quality(self.model.eval(), split)
        self.model.train()
        return value if math.isfinite(value) else math.inf


def train(run: Run, steps: int, points: int) -> dict[str, Any]:
    """The final qualities, and a curve of the training loss with the test quality at `points`."""
    curve, done, stretches = [], 0, min(steps, 20)
    for stretch in range(1, stretches + 1):
        end = steps * stretch // stretches
        try:
            loss = run.advance(end - done)
        except torch.linalg.LinAlgError:  # SOAP's way to diverge.
            loss = math.nan
        if not math.isfinite(loss):
            return {"validation": math.inf, "test": math.inf, "curve": curve}
        curve.append({"step": (done := end), "loss": loss})
        if stretch * points // stretches > (stretch - 1) * points // stretches:
            curve[-1]["test"] = run.quality("test")
    result = {"validation": run.quality("validation"), "test": curve[-1]["test"], "curve": curve}
    if stats := getattr(run.opt, "stats", None):
        result["extra_work"] = (stats.gradient_evaluations + 2 * stats.hvp_evaluations) / steps - 1
    return result


def seconds_per_step(runs: dict[str, Run], steps: int, device: torch.device) -> dict[str, float]:
    """Means of whole training steps. The runs take short turns, so that all see one machine."""

    def seconds(run: Run, count: int) -> float:
        start = clock(device)
        run.advance(count)
        return clock(device) - start

    warm_up = min(steps, REFRESH_EVERY)
    fastest = min(seconds(run, warm_up) for run in runs.values()) / warm_up
    turn = max(k for k in range(1, steps + 1) if not steps % k and (k - 1) * fastest < _TURN)
    rounds = [[seconds(run, turn) for run in runs.values()] for _ in range(steps // turn)]
    return dict(zip(runs, (sum(each) / steps for each in zip(*rounds, strict=True)), strict=True))
