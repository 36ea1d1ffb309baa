"""The result of `compare`, and its advice."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, variance


@dataclass
class Trial:
    """One run. Its `curve` has the steps, the seconds of training and the held-out loss."""

    optimizer: str
    lr: float
    seed: int
    first_loss: float = math.nan
    curve: list[tuple[int, float, float]] = field(default_factory=list)

    @property
    def loss(self) -> float:
        return self.curve[-1][2]


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table, with the advice below.

    Attributes:
        winner: "NatashaW" or "AdamW", each at its best learning rate. It is None if their mean
            losses are within two standard errors of each other.
        advice: What to do, in one line.
        trials: Each run, with its `optimizer`, `lr`, `seed` and final held-out `loss`. Its `curve`
            has ten points of the steps, the seconds of training and that loss.
    """

    winner: str | None
    advice: str
    trials: list[Trial]

    def log(self, folder: str | os.PathLike[str]) -> None:
        """Write every run's curve for TensorBoard, which must be installed.

        Args:
            folder: What to give `tensorboard --logdir`.
        """
        from torch.utils.tensorboard import SummaryWriter

        for trial in self.trials:
            name = f"{trial.optimizer}, lr {trial.lr:.2g}, seed {trial.seed}"
            with SummaryWriter(Path(folder) / name) as writer:
                for step, seconds, loss in trial.curve:
                    writer.add_scalar("held-out loss", loss, step, walltime=seconds)

    def __repr__(self) -> str:
        target = _mean_loss(_best(self.trials, "AdamW"))
        rows = [["Optimizer", "lr", "Held-out loss", "Steps to AdamW's best", "Seconds to it"]]
        for name, lr in sorted({(trial.optimizer, trial.lr) for trial in self.trials}):
            runs = [trial for trial in self.trials if (trial.optimizer, trial.lr) == (name, lr)]
            arrival = _arrival(runs, target)
            times = [str(arrival[0]), f"{arrival[1]:.3g}"] if arrival else ["never", "never"]
            rows.append([name, f"{lr:.2g}", _described(runs), *times])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, "", self.advice])


def compared(trials: list[Trial]) -> Comparison:
    adamws, ours = _best(trials, "AdamW"), _best(trials, "NatashaW")
    gain = _mean_loss(adamws) - _mean_loss(ours)
    if math.isnan(gain):
        return Comparison(None, "Both diverge. Lower lr, and compare again.", trials)
    if math.isfinite(gain):
        noise = sum(variance(trial.loss for trial in runs) / len(runs) for runs in (adamws, ours))
        if abs(gain) <= 2 * math.sqrt(noise):
            advice = "The difference is within the noise, so there is no reason to switch."
            return Comparison(None, advice + _remark(trials, ours), trials)
    if gain < 0:
        advice = f"AdamW wins, at lr={adamws[0].lr:.2g}. Keep it."
        return Comparison("AdamW", advice + _remark(trials, ours), trials)
    advice = f"NatashaW wins, at lr={ours[0].lr:.2g}."
    mine, theirs = (_arrival(runs, _mean_loss(adamws)) for runs in (ours, adamws))
    if mine and theirs:
        advice += f" It reaches AdamW's result in {mine[0] / theirs[0]:.0%} of the steps"
        advice += (
            f" {'and' if mine[1] < theirs[1] else 'but'} {mine[1] / theirs[1]:.0%} of the time."
        )
    return Comparison("NatashaW", advice + _remark(trials, ours), trials)


def _best(trials: list[Trial], name: str) -> list[Trial]:
    """The runs at the learning rate that was repeated."""
    own = [trial for trial in trials if trial.optimizer == name]
    return [trial for trial in own if trial.lr == own[-1].lr]


def _mean_loss(runs: list[Trial]) -> float:
    return fmean(trial.loss for trial in runs)


def _mean_curve(runs: list[Trial]) -> list[tuple[int, float, float]]:
    points = zip(*(trial.curve for trial in runs), strict=False)
    return [(at[0][0], fmean(p[1] for p in at), fmean(p[2] for p in at)) for at in points]


def _arrival(runs: list[Trial], target: float) -> tuple[int, float] | None:
    reached = (point[:2] for point in _mean_curve(runs) if point[2] <= target < math.inf)
    return next(reached, None)


def _described(runs: list[Trial]) -> str:
    if math.isinf(mean := _mean_loss(runs)):
        return "diverged"
    spread = math.sqrt(variance(trial.loss for trial in runs)) if len(runs) > 1 else None
    return f"{mean:.4g}" + ("" if spread is None else f" +- {spread:.2g}")


def _remark(trials: list[Trial], ours: list[Trial]) -> str:
    step, _, lowest = min(_mean_curve(ours), key=lambda point: point[2])
    if math.isfinite(last := _mean_loss(ours)) and last - lowest > 0.05 * abs(lowest):
        return f" NatashaW was best at step {step}, so it may overfit: try fewer steps."
    rates = [trial.lr for trial in trials]
    if {ours[0].lr, _best(trials, "AdamW")[0].lr} & {min(rates), max(rates)}:
        return " A best lr is at the edge of those tried, so look beyond it."
    return ""
