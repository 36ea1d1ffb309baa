"""Training curves, as TensorBoard logs and as pictures."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from .methods import METHODS, RIVALS

_COLOURS = {
    "sgd": "C7", "adam": "C0", "adamw": "C0", "muon": "C2", "soap": "C4", "natashaw": "C3",
    "natashak": "C1", "natasha2": "C5", "natasha2-paper": "C5", "natasha2-on-w": "C6",
}  # fmt: skip


class Panel(NamedTuple):
    """`runs` has each method's seeds."""

    title: str
    measure: str
    runs: dict[str, list[dict[str, Any]]]


def colour(name: str) -> str:
    return _COLOURS.get(name, f"C{list(METHODS).index(name) % 10}")


def write_logs(folder: Path, panel: Panel, seconds: dict[str, float]) -> None:
    """`seconds` are those of each method's gradient evaluation."""
    shutil.rmtree(folder, ignore_errors=True)
    for name, seeds in panel.runs.items():
        axes = {"evaluations": 1, "milliseconds": 1000 * seconds[name]}
        for seed, run in enumerate(seeds):
            with SummaryWriter(str(folder / name / f"seed{seed}")) as writer:
                for point in run["curve"]:
                    for key in point.keys() - {"step"}:
                        for axis, scale in axes.items():
                            x = round(scale * point["step"])
                            writer.add_scalar(f"by_{axis}/{key}", point[key], x)


def _test_curves(seeds: list[dict[str, Any]]) -> np.ndarray:
    """Of the seeds that have the most points, as (seed, point, step or value)."""
    curves = [[(p["step"], p["test"]) for p in run["curve"] if "test" in p] for run in seeds]
    return np.array([curve for curve in curves if len(curve) == max(map(len, curves))])


def plot(path: Path, panels: list[Panel]) -> None:
    """Lines are means over the seeds, and bands their range. Rivals are dashed."""
    figure, lines = Figure(figsize=(max(7, 4 * len(panels)), 4), layout="constrained"), {}
    for index, panel in enumerate(panels, 1):
        axes, later = figure.add_subplot(1, len(panels), index), []
        for name, seeds in panel.runs.items():
            if (curves := _test_curves(seeds)).size:
                steps, values = curves[0, :, 0], curves[..., 1]
                style = {"color": colour(name), "ls": "--" if name in RIVALS else "-"}
                (lines[METHODS[name].title],) = axes.plot(steps, values.mean(0), **style)
                axes.fill_between(steps, values.min(0), values.max(0), fc=colour(name), alpha=0.15)
                later += list(values.mean(0)[len(steps) // 4 :])
        axes.set(title=panel.title, xlabel="Gradient evaluations", ylabel=panel.measure)
        axes.locator_params(axis="x", nbins=5)
        if later and 0 < (span := np.ptp(later)) < np.inf:  # The first points would dwarf the rest.
            axes.set_ylim(min(later) - 0.05 * span, max(later) + 0.1 * span)
        axes.grid(alpha=0.25)
    columns = min(len(lines), 2 + len(panels)) or 1
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(path, dpi=90)
