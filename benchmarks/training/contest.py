"""The runs on one task: each method's tuning, and then the seeds."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

from ..shared import cli
from ..shared.ledger import Ledger
from ..shared.timing import seconds_per_step
from ..shared.tuning import STEP, best_rate, tune
from . import fingerprints
from .catalogue import TASKS, Task
from .knobs import MOMENTA, Knob, climbed
from .methods import DEFAULT_RATE, METHODS, Setting, other_ways
from .problems import Problem
from .run import Run, train


class Contest:
    """Tuning runs have `tuning_steps`, which by default is the length of all runs."""

    def __init__(
        self,
        args: Any,
        name: str,
        steps: int | None = None,
        tuning_steps: int | None = None,
        task: Task | None = None,
    ) -> None:
        self.args, self.name, self.task = args, name, task or TASKS[name]
        self.steps = 4 if args.quick and not steps else steps or self.task.steps
        self.tuning_steps = min(tuning_steps or self.steps, self.steps)
        trial = ["quick"] * args.quick + ["bundled"] * cli.uses_bundled_digits(args)
        file = "-".join([name, args.device.type, *trial]) + ".jsonl"
        folder = args.results or args.out / "results"
        self._ledger = Ledger(folder / file, getattr(args, "read_only", False))

    @cached_property
    def problem(self) -> Problem:
        return self.task.problem(self.args)

    def start(self, setting: Setting, steps: int, seed: int) -> Run:
        return Run(self.problem, setting, steps, seed)

    def run(self, setting: Setting, seed: int = 0, steps: int | None = None) -> dict[str, Any]:
        """A whole schedule of `steps`. Runs of the full length have test figures along the way."""
        steps = max(1, steps or self.steps)
        points = getattr(self.args, "points", 5 if seed == 1 else 1) if steps == self.steps else 1
        key = setting._asdict() | {"options": dict(setting.options), "steps": steps, "seed": seed}
        title = f"{self.name}: {METHODS[setting.method].title}, lr {setting.lr:g}, seed {seed}"
        return self._ledger.result(
            key | self._fingerprints([setting]),
            lambda: train(self.start(setting, steps, seed), steps, points, title),
        )

    @cached_property
    def _task_fingerprint(self) -> str:
        """A report has no data, and takes the task as it was in its latest run."""
        if getattr(self.args, "read_only", False):
            return self._ledger.latest("task")
        return fingerprints.of_task(self.problem)

    def _fingerprints(self, settings: Iterable[Setting]) -> dict[str, str]:
        code = " ".join(map(fingerprints.of_method, settings))
        return {"code": code, "task": self._task_fingerprint}

    def seeds(self, setting: Setting, steps: int | None = None) -> list[dict[str, Any]]:
        count = 1 if self.args.quick else min(self.args.seeds, self.task.most_seeds)
        return [self.run(setting, seed, steps) for seed in range(count)]

    def tests(self, setting: Setting, steps: int | None = None) -> list[float]:
        return [run["test"] for run in self.seeds(setting, steps)]

    def mean(self, setting: Setting, steps: int | None = None) -> float:
        return statistics.fmean(self.tests(setting, steps))

    def validation(self, setting: Setting) -> float:
        return self.run(setting, 0, self.tuning_steps)["validation"]

    def _trials(self, most: int) -> int:
        return 1 if self.args.quick else min(most, self.args.trials)

    def best(self, at: Callable[[float], Setting], first: float, trials: int = 3) -> Setting:
        """The best learning rate, which must lie inside its grid."""
        return at(best_rate(tune(lambda lr: self.validation(at(lr)), first, self._trials(trials))))

    def tuned(self, name: str) -> Setting:
        """The first guess, with each hyperparameter searched on whole runs, `lr` last."""
        best = first = self.first_guess(name)
        for knob in [] if self.args.quick else self._knobs(first):
            best = climbed(best, knob, self._whole_run)
        return best if best == first else self.with_own_lr(best)

    def _whole_run(self, setting: Setting) -> float:
        return self.run(setting)["validation"]

    def _knobs(self, first: Setting) -> Iterator[Knob]:
        method, usual = METHODS[first.method], max(METHODS[first.method].decays)
        decays = [0.0, *(float(f"{usual * 10**power:g}") for power in (-1, 0, 1))]
        if has_tables := "embedding_lr" in dict(first.options):
            yield Knob("embedding_decay", decays, lambda setting: setting.decay)
        if not self.task.makes_many_passes:
            yield Knob("decay", decays)
        if method.momenta:
            yield Knob("momentum", MOMENTA, lambda _: method.momentum)
        if has_tables:
            yield Knob("embedding_lr", STEP)
        if method.tunes_output:
            yield Knob("output_lr", STEP, lambda setting: setting.lr)

    def first_guess(self, name: str) -> Setting:
        """The learning rate, then that of the embeddings, the weight decay and the momentum."""
        method, task = METHODS[name], self.task
        decays, first = method.decays, task.rates[method.family] * method.factor
        best = Setting(name, first, decays[0])
        if apart := method.tunes_embeddings and task.embedding_lr:
            best = best.given(embedding_lr=apart)
        best = self.best(lambda lr, at=best: at._replace(lr=lr), first, self.args.trials)
        if apart:
            best = self.best(lambda lr, at=best: at.given(embedding_lr=lr), apart)
        best = min((best._replace(decay=decay) for decay in decays), key=self.validation)
        others = (best.given(momentum=momentum) for momentum in method.momenta)
        best = next((o for o in others if self.validation(o) < self.validation(best)), best)
        if task.makes_many_passes and max(decays):
            best = self._with_best_decay(best, max(decays))
        return self._with_best_lr(best) if self.tuning_steps < self.steps else best

    def _with_best_lr(self, setting: Setting) -> Setting:
        """On runs of the full length, whose longer warm-up may allow a higher one."""

        def score(lr: float) -> float:
            return self._whole_run(setting._replace(lr=lr))

        return setting._replace(lr=best_rate(tune(score, setting.lr, self._trials(3), upward=True)))

    def _with_best_decay(self, setting: Setting, usual: float) -> Setting:
        """On runs of the full length, since shorter ones prefer too little."""

        def at(multiple: float) -> Setting:
            return setting._replace(decay=float(f"{multiple * usual:.2g}"))

        scores = tune(lambda multiple: self._whole_run(at(multiple)), STEP, self._trials(3))
        found = at(best_rate(scores))
        was_tuned_on_whole_runs = self.tuning_steps == self.steps
        return min(found, setting, key=self.validation) if was_tuned_on_whole_runs else found

    def better_soap(self) -> Setting:
        """The two are one algorithm, so HeavyBall's is tried only at the other's best setting."""
        first = self.first_guess("soap")
        return min(first, first._replace(method="heavyball"), key=self.validation)

    def stable(self, setting: Setting) -> Setting:
        """Tuning sees one seed, perhaps in shorter runs. If a real run diverges, it backs off."""
        lower = (setting.times(STEP ** (-half / 2)) for half in range(1, 4))
        tried = chain([setting], lower)
        return next((each for each in tried if math.isfinite(self.mean(each))), setting)

    def defaults(self, factor: float = 1.0) -> Setting:
        rate = self.task.pretrained_lr or DEFAULT_RATE
        return Setting("natashak", float(f"{factor * rate:.3g}"), 0.0)

    def swapped(self, name: str = "natashaw") -> Setting:
        """One of ours with tuned AdamW's arguments."""
        return self.entrant("adamw")._replace(method=name)

    def with_own_lr(self, setting: Setting, grid: Sequence[float] | float = STEP**0.5) -> Setting:
        if self.args.quick:
            return setting
        return climbed(setting, Knob("lr", grid), self._whole_run)

    def entrant(self, name: str) -> Setting:
        """NatashaW, alone or as Natasha2's base, and NatashaK are not tuned. All others are."""
        if name == "natashak":
            return self.defaults()
        if name in ("natashaw", "natasha2-on-w"):
            return self.swapped(name)
        return self.stable(self.better_soap() if name == "soap" else self.tuned(name))

    def step_times(self, settings: dict[str, Setting]) -> dict[str, float]:
        """Seconds for each gradient evaluation. A name with a "+" is of another way to run it."""
        timed = dict(settings)
        for name, setting in settings.items() if not self.args.quick else ():
            ways = other_ways(setting, compiled=self.task.is_small)
            timed |= {f"{name}+{way}": each for way, each in ways.items()}

        def measure() -> dict[str, float]:
            # Whole cycles of SOAP's ten steps.
            steps = 1 if self.args.quick else 160 if self.task.is_small else 30
            warm_up = 1 if self.args.quick else 22
            budget = 10 * steps + 10 + 4 * self.task.epoch  # One step may hold whole passes.
            runs = {name: self.start(each, budget, 0).spend for name, each in timed.items()}
            return seconds_per_step(runs, steps, warm_up, self.args.device)

        methods = {name: setting.method for name, setting in timed.items()}
        key = {"times": methods, "threads": self.args.threads}
        key |= self._fingerprints(settings.values())
        return self._ledger.result(key, measure)


def fastest(times: dict[str, float], name: str) -> float:
    return min(seconds for way, seconds in times.items() if way.partition("+")[0] == name)
