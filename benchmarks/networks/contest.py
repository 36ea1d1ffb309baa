"""The runs on one task: each rival's tuning, and then the seeds."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch_natasha._rule.rule import REFRESH_EVERY

from .. import cli
from ..tuning import STEP, best_rate, tune
from .catalogue import TASKS
from .ledger import Ledger
from .problems import Problem
from .rivals import DEFAULT_RATE, METHODS, Setting
from .runs import Run, seconds_per_step, train

PRETRAINED_RATE = 1e-3


class Contest:
    def __init__(self, args: Any, name: str) -> None:
        self.args, self.name = args, name
        self.task = replace(TASKS[name], steps=4 if args.quick else args.steps or TASKS[name].steps)
        self._key = (name, args.quick, cli.uses_bundled_digits(args), args.device.type)
        trial = ["quick"] * args.quick + ["bundled"] * cli.uses_bundled_digits(args)
        file = "-".join([name, args.device.type, *trial]) + ".jsonl"
        self._ledger = Ledger((args.results or args.out / "results") / file)

    @cached_property
    def problem(self) -> Problem:
        return self.task.problem(self.args)

    def start(self, setting: Setting, steps: int, seed: int) -> Run:
        return Run(self.problem, setting, steps, seed)

    def run(self, setting: Setting, seed: int = 0, share: float = 1.0) -> dict[str, Any]:
        """`share` scales the whole schedule. The second seed has test figures along its curve."""
        steps = max(1, round(share * self.task.steps))
        points = 5 if (seed, share) == (1, 1.0) else 1
        key = setting._asdict() | {"options": dict(setting.options), "steps": steps, "seed": seed}
        return self._ledger.result(
            key, lambda: train(self.start(setting, steps, seed), steps, points)
        )

    def seeds(self, setting: Setting, share: float = 1.0) -> list[dict[str, Any]]:
        count = 1 if self.args.quick else self.args.seeds
        return [self.run(setting, seed, share) for seed in range(count)]

    def validation(self, setting: Setting) -> float:
        return self.run(setting)["validation"]

    def _best(self, at: Callable[[float], Setting], first: float) -> Setting:
        """The best learning rate, which must lie inside its grid."""
        trials = 1 if self.args.quick else self.args.trials
        return at(best_rate(tune(lambda lr: self.validation(at(lr)), first, trials)))

    def tuned(self, name: str, scheduled: bool = True) -> Setting:
        """The best learning rate; for Muon and NatashaW, that of the embeddings; the best decay."""
        method, embedding_lr = METHODS[name], self.task.embedding_lr
        start = Setting(name, self.task.rates[method.rate], method.decays[0], scheduled)
        if apart := name in ("muon", "natashaw") and embedding_lr:
            start = start.given(embedding_lr=embedding_lr)
        best = self._best(lambda lr: start._replace(lr=lr), start.lr / (1 if scheduled else STEP))
        if apart:
            best = self._best(lambda lr, at=best: at.given(embedding_lr=lr), embedding_lr)
        return min((best._replace(decay=decay) for decay in method.decays), key=self.validation)

    def better_soap(self) -> Setting:
        """The two are one algorithm, so the slower is tried only at the other's best setting."""
        first = self.tuned("soap")
        return min(first, first._replace(method="heavyball"), key=self.validation)

    def ours(self, variant: str = "natashak", factor: float = 1.0) -> Setting:
        rate = PRETRAINED_RATE if self.task.gentle else DEFAULT_RATE
        return Setting(variant, float(f"{factor * rate:.3g}"), 0.0)

    def swapped(self) -> Setting:
        """NatashaW with tuned AdamW's arguments. Fine-tuning also tries twice the learning rate."""
        same = self.tuned("adamw")._replace(method="natashaw")
        if self.task.role != "fine-tuning":
            return same
        return min(same, same.times(2), key=self.validation)

    def tests(self, setting: Setting) -> list[float]:
        return [run["test"] for run in self.seeds(setting)]

    def mean(self, setting: Setting, share: float = 1.0) -> float:
        return statistics.fmean(run["test"] for run in self.seeds(setting, share))

    def shorter_runs(self, target: float) -> dict[float, float]:
        """Our result by the share of the steps, halved until that is worse than `target`."""
        results = {share: self.mean(self.ours(), share) for share in (1.0, 0.5)}
        while results[share := min(results)] <= target and share > 1 / 8:
            results[share / 2] = self.mean(self.ours(), share / 2)
        return results

    def step_times(self, settings: list[Setting]) -> dict[str, float]:
        def measure() -> dict[str, float]:
            # Whole cycles of ours, and where it runs, of SOAP's ten steps.
            cycles = 20 if self.task.steps > 400 else 10 if len(settings) > 3 else 2
            steps = 1 if self.args.quick else cycles * REFRESH_EVERY
            runs = {setting.method: self.start(setting, 10 * steps, 0) for setting in settings}
            return seconds_per_step(runs, steps, self.args.device)

        return cli.saved(
            self.args.out / "times", (*self._key, self.args.threads, settings), measure
        )


def speed_up(results: dict[float, float], target: float) -> float:
    """A rival's steps over those in which we reach its result, on a log-log line through ours.

    Beyond our runs the line goes on for a factor of two at most, and the answer is a bound.
    """
    shares = sorted(results, reverse=True)
    worse = next((k for k, share in enumerate(shares) if results[share] > target), len(shares))
    k = min(max(worse, 1), len(shares) - 1)
    long, short = shares[k - 1], shares[k]
    if not results[long] < results[short] < math.inf:
        return 1 / shares[worse - 1] if worse else 0.5
    part = math.log(target / results[long]) / math.log(results[short] / results[long])
    return 1 / (long * (short / long) ** min(max(part, -1.0), 2.0))
