"""Tables, a plot and TensorBoard curves from the tasks' results."""

from __future__ import annotations

import math
import shutil
import statistics
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter
from torch.utils.tensorboard import SummaryWriter

from .. import cli
from .catalogue import TASKS

Results = dict[str, dict[str, Any]]
COLOURS = {
    "SGD": "C7",
    "AdamW": "C0",
    "Muon": "C2",
    "SOAP": "C4",
    "NatashaW": "C1",
    "NatashaK": "C3",
}


def cell(values: list[float]) -> str:
    mean = statistics.fmean(values)
    if not math.isfinite(mean):
        return "diverged"
    return cli.spread(values, ".4f" if mean < 0.5 else ".2f" if mean < 50 else ".1f")


def _title(name: str) -> str:
    return TASKS[name].title + " (held out)" * (TASKS[name].role == "held out")


def qualities(results: Results) -> str:
    rows = []
    for name, result in results.items():
        entries = result["entries"]
        best = min(entries, key=lambda column: statistics.fmean(entries[column]["test"]))
        row = {"Task": _title(name), "Steps": result["steps"], "Measure": TASKS[name].measure}
        for column in COLOURS:
            text = cell(entries[column]["test"]) if column in entries else "not run"
            row[column] = f"**{text}**" if column == best else text
        rows.append(row)
    return cli.table(rows)


def speed_ups(results: Results) -> str:
    columns = list(dict.fromkeys(key for result in results.values() for key in result["ratios"]))
    rows = [
        {"Task": _title(name)}
        | {
            key: f"{result['ratios'][key]:.2f}" if key in result["ratios"] else ""
            for key in columns
        }
        for name, result in results.items()
    ]
    for role in ("tuned on", "held out", "fine-tuning"):
        if ratios := [r["ratios"] for name, r in results.items() if TASKS[name].role == role]:
            means = {
                key: f"{statistics.geometric_mean(values):.2f}" if values else ""
                for key in columns
                for values in [[each[key] for each in ratios if key in each]]
            }
            rows.append({"Task": f"Geometric mean, {role}"} | means)
    return cli.table(rows)


def settings(results: Results) -> str:
    def text(entry: dict[str, Any] | None) -> str:
        return "{setting[0]}, {setting[1]:g}, {setting[2]:g}".format(**entry) if entry else ""

    return cli.table([
        {"Task": name} | {column: text(result["entries"].get(column)) for column in COLOURS}
        for name, result in results.items()
    ])  # fmt: skip


def write_logs(folder: Path, entries: dict[str, Any]) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    for column, entry in entries.items():
        for seed, curve in enumerate(entry["curves"]):
            with SummaryWriter(str(folder / column / f"seed{seed}")) as writer:
                for point in curve:
                    axes = {"steps": 1, "milliseconds": 1000 * entry["step_seconds"]}
                    for key in point.keys() - {"step"}:
                        for axis, scale in axes.items():
                            x = round(scale * point["step"])
                            writer.add_scalar(f"by_{axis}/{key}", point[key], x)


def plot(path: Path, results: Results) -> None:
    """Every point is the mean of whole runs, each with a schedule of its own length."""
    columns = min(4, len(results))
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(3.4 * columns, 2.2 * rows + 0.5), layout="constrained")
    for index, (name, result) in enumerate(results.items(), 1):
        panel = figure.add_subplot(rows, columns, index)
        for column, entry in result["entries"].items():
            points = result["shorter"] if column == "NatashaK" else [(1, entry["mean"])]
            seconds = result["steps"] * entry["step_seconds"]
            xs, ys = zip(*((share * seconds, value) for share, value in points), strict=True)
            style = "o-" if column == "NatashaK" else "s"
            panel.plot(xs, ys, style, color=COLOURS[column], label=column)
        panel.set(title=_title(name), xlabel="Seconds", ylabel=TASKS[name].measure, xlim=(0, None))
        if name == "physics":
            panel.set_yscale("log")
            panel.yaxis.set(
                major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter()
            )
        panel.grid(alpha=0.25)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=len(COLOURS), frameon=False)
    figure.savefig(path, dpi=80)
