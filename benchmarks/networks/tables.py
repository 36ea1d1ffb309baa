"""The tables of the short runs."""

from __future__ import annotations

import statistics
from collections.abc import Callable

from ..shared import cli
from ..training.contest import fastest
from ..training.methods import METHODS
from ..training.race import DUELS, Race
from ..training.speed_up import combined
from ..training.tables import cell, describe

COLUMNS = ("sgd", "adamw", "muon", "soap", "natashaw", "natashak")
_SUMMARIES = {
    "Geometric mean": statistics.geometric_mean,
    "Median": statistics.median,
    "Worst": min,
}


def qualities(races: list[Race]) -> str:
    rows = []
    columns = [name for name in COLUMNS if any(name in race.methods for race in races)]
    for race in races:
        tests = {name: race.contest.tests(setting) for name, setting in race.settings.items()}
        best = min(tests, key=lambda name: statistics.fmean(tests[name]))
        row = {"Task": race.title, "Steps": race.contest.steps, "Measure": race.task.measure}
        for name in columns:
            text = cell(race.task, tests[name]) if name in tests else "not run"
            row[METHODS[name].title] = f"**{text}**" if name == best else text
        rows.append(row)
    return cli.table(rows)


def _summary(races: list[Race], duel: str, measure: Callable[[list[float]], float]) -> str:
    found = [ratios.values() for race in races if (ratios := race.speed_ups(duel))]
    return " / ".join(str(combined(measure, unit)) for unit in zip(*found, strict=True))


def speed_ups(races: list[Race]) -> str:
    """The summaries are of the tasks from scratch on which every rival trains."""
    rows = [
        {"Task": race.title}
        | {duel: " / ".join(map(str, race.speed_ups(duel).values())) for duel in DUELS}
        for race in races
    ]
    if counted := [race for race in races if race.task.role in ("tuned on", "held out")]:
        rows += [
            {"Task": title} | {duel: _summary(counted, duel, measure) for duel in DUELS}
            for title, measure in _SUMMARIES.items()
        ]
    return cli.table(rows)


def step_costs(races: list[Race]) -> str:
    """A rival is shown at its fastest, and NatashaW both ways."""

    def row(race: Race) -> dict[str, str]:
        times = race.times
        shown = {
            "Muon": fastest(times, "muon"),
            "SOAP": fastest(times, "soap") if "soap" in times else None,
            "NatashaW": times["natashaw"],
            "With `fused`": times.get("natashaw+fused"),
        }
        return {"Task": race.title, "AdamW, ms": f"{1000 * times['adamw']:.1f}"} | {
            title: "" if seconds is None else f"{seconds / times['adamw']:.2f}"
            for title, seconds in shown.items()
        }

    return cli.table(list(map(row, races)))


def settings(races: list[Race]) -> str:
    def row(race: Race) -> dict[str, str]:
        texts = {name: describe(setting) for name, setting in race.settings.items()}
        return {"Task": race.contest.name} | {METHODS[n].title: texts.get(n, "") for n in COLUMNS}

    return cli.table(list(map(row, races)))
