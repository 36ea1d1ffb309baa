"""The zoo in one picture."""

from __future__ import annotations

from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

from .comparison import OFFSETS, Comparison

_MARKS = {
    "A tenth": ("A tenth of it", "<", "#9ecae1"),
    "A third": ("A third of it", "s", "#4292c6"),
    "Best": ("AdamW's best lr", "o", "C3"),
    "Three times": ("Three times it", ">", "0.55"),
}
_LIMITS = (0.6, 1.15)


def _ratio(comparison: Comparison, label: str) -> float:
    """It is clipped to the picture's edge."""
    ours, adamws = (fmean(comparison.losses(name)[label]) for name in ("natashaw", "adamw"))
    return min(max(ours / adamws, _LIMITS[0]), _LIMITS[1])


def plot(path: Path, comparisons: list[Comparison]) -> None:
    figure = Figure(figsize=(8, 1.4 + 0.26 * len(comparisons)), layout="constrained")
    axes, rows = figure.add_subplot(), range(len(comparisons))
    for label in sorted(OFFSETS, key=lambda label: (label != "Best", OFFSETS[label])):
        name, marker, colour = _MARKS[label]
        ratios = [_ratio(each, label) for each in comparisons]
        order = 4 if label == "Best" else 3
        axes.scatter(
            ratios, rows, 30, colour, marker=marker, label=name, zorder=order, clip_on=False
        )
    if held_out := [row for row in rows if comparisons[row].task.role == "held out"]:
        top, bottom = min(held_out) - 0.5, max(held_out) + 0.5
        axes.axhspan(top, bottom, color="0.93", label="Not tuned on")
    axes.axvline(1, color="black", linewidth=1)
    axes.set_yticks(rows, [each.task.title for each in comparisons])
    axes.set(xlim=_LIMITS, ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("NatashaW's test loss over AdamW's, with the same arguments. Below 1, it wins.")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=5, frameon=False, columnspacing=1)
    figure.savefig(path, dpi=100)
