"""The cells of the tables."""

from __future__ import annotations

import math
import statistics

from ..shared import cli
from .catalogue import Task
from .methods import Setting


def cell(task: Task, values: list[float]) -> str:
    mean = statistics.fmean(values)
    if not math.isfinite(mean):
        return "diverged"
    if "%" in task.measure:
        return cli.spread(values, ".2f")
    styles = {1e-4: ".1e", 0.5: ".4f", 10: ".3f", math.inf: ".1f"}
    return cli.spread(values, next(style for limit, style in styles.items() if mean < limit))


def describe(setting: Setting) -> str:
    options = {"lr": setting.lr, "decay": setting.decay} | dict(setting.options)
    return ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in options.items())
