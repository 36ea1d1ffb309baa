"""The zoo's tables."""

from __future__ import annotations

import math
from collections import Counter
from statistics import fmean, stdev

from ..shared import cli
from .comparison import OFFSETS, Comparison, rate


def verdict(ours: list[float], adamws: list[float]) -> str:
    """The means are "level" if they differ by no more than the larger standard deviation."""
    if not math.isfinite(sum(ours + adamws)):
        diverged = [sum(map(math.isinf, losses)) for losses in (ours, adamws)]
        return "level" if len(set(diverged)) == 1 else "worse" if diverged[0] else "better"
    spread = max(map(stdev, (ours, adamws))) if len(ours) > 1 else 0.0
    gain = fmean(adamws) - fmean(ours)
    return "level" if abs(gain) <= spread else "better" if gain > 0 else "worse"


def _ratio(ours: list[float], adamws: list[float]) -> str:
    if math.isinf(fmean(ours)):
        return "both diverge" if math.isinf(fmean(adamws)) else "**diverges**"
    if math.isinf(fmean(adamws)):
        return "AdamW diverges"
    style = {"better": "{:.3f}", "level": "{:.3f} ≈", "worse": "**{:.3f}**"}[verdict(ours, adamws)]
    return style.format(fmean(ours) / fmean(adamws))


def architectures(comparisons: list[Comparison]) -> str:
    """Our loss over AdamW's at each learning rate."""
    rows, verdicts = [], Counter[str]()
    for each in comparisons:
        ours, adamws = each.losses("natashaw"), each.losses("adamw")
        row = {"Architecture": each.task.title, "Role": each.task.role}
        row["AdamW's best `lr`"] = f"{rate(each.best_rung):g}"
        row["Its loss"] = f"{fmean(adamws['Best']):.4g}"
        rows.append(row | {label: _ratio(ours[label], adamws[label]) for label in OFFSETS})
        verdicts.update(verdict(ours[k], adamws[k]) for k in OFFSETS if OFFSETS[k] <= 0)
    counts = ", ".join(f"{name} in {verdicts[name]}" for name in ("better", "level", "worse"))
    summary = f"Of the {verdicts.total()} cells up to the best `lr`, `NatashaW` is {counts}."
    return f"{cli.table(rows)}\n\n{summary}"


def small_problems(comparisons: list[Comparison]) -> str:
    rows = []
    for each in comparisons:
        ours, adamws = each.losses("natashaw"), each.losses("adamw")
        runs = {
            "AdamW": adamws["Best"],
            "NatashaW, at that `lr`": ours["Best"],
            "At a third of it": ours["A third"],
        }
        row = {"Problem": each.task.title, "Measure": each.task.measure}
        row["AdamW's best `lr`"] = f"{rate(each.best_rung):g}"
        rows.append(row | {title: cli.spread(values, ".2e") for title, values in runs.items()})
    return cli.table(rows)
