"""Comparisons that change one thing."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..shared import cli
from ..training.contest import Contest
from ..training.methods import Setting
from ..training.tables import cell

_FACTORS = (0.1, 0.3, 1, 3, 10)
_PARTS: dict[str, dict[str, Any]] = {
    "As it is": {},
    "`precondition=False`": {"precondition": False},
    "`rank=8`": {"rank": 8},
    "bfloat16 state": {"state_dtype": "bfloat16"},
}
Rows = list[dict[str, str]]


def _cells(contest: Contest, columns: dict[str, Setting]) -> dict[str, str]:
    cells = {column: cell(contest.task, contest.tests(each)) for column, each in columns.items()}
    return {"Task": contest.task.title} | cells


def _change(contest: Contest, before: Setting, after: Setting) -> str:
    return " → ".join(cell(contest.task, contest.tests(each)) for each in (before, after))


def same_arguments(contests: list[Contest]) -> Rows:
    """AdamW's result, and then NatashaW's with the same arguments."""
    rows = []
    for contest in contests:
        rows.append(row := {"Task": contest.task.title})
        for schedule, scheduled in (("Schedule", True), ("Constant", False)):
            best = contest.tuned("adamw", scheduled)
            for rate, theirs in (("best lr", best), ("a third", best.times(1 / 3))):
                ours = theirs._replace(method="natashaw")
                row[f"{schedule}, {rate}"] = _change(contest, theirs, ours)
    return rows


def against_muon(contests: list[Contest]) -> Rows:
    """Muon and NatashaW tuned alike, and NatashaK at its defaults."""
    return [
        _cells(
            c, {"Muon": c.tuned("muon"), "NatashaW": c.tuned("natashaw"), "NatashaK": c.defaults()}
        )
        for c in contests
        if c.name.startswith("subword")
    ]


def output_layer(contests: list[Contest]) -> Rows:
    """NatashaW's result, and then that with AdamW's update for the output layer."""
    return [
        {"Task": c.task.title}
        | {
            rate: _change(c, setting, setting.given(plain_output=True))
            for rate, setting in (("Best lr", c.swapped()), ("A third", c.swapped().times(1 / 3)))
        }
        for c in contests
        if c.name.startswith("subword")
    ]


def parts(contests: list[Contest]) -> Rows:
    """NatashaW with one option changed, and its learning rate tuned anew for each."""

    def retuned(contest: Contest, options: dict[str, Any]) -> Setting:
        start = contest.swapped().given(**options)
        return contest.best(lambda lr: start._replace(lr=lr), start.lr)

    return [_cells(c, {t: retuned(c, options) for t, options in _PARTS.items()}) for c in contests]


def rates(contests: list[Contest]) -> Rows:
    """NatashaK at multiples of the learning rate that the docs advise, on one seed."""
    return [
        {"Task": c.task.title, "Tuned AdamW": cell(c.task, [c.run(c.tuned("adamw"))["test"]])}
        | {f"{f:g} x": cell(c.task, [c.run(c.defaults(factor=f))["test"]]) for f in _FACTORS}
        for c in contests
    ]


def searches(contests: list[Contest]) -> Rows:
    """What a closure costs NatashaK, on one seed."""
    return [
        {
            "Task": c.task.title,
            "Without a closure": cell(c.task, [c.run(c.defaults())["test"]]),
            "With one": cell(c.task, [run["test"]]),
            "Work in searches": f"{1 - run.get('updates', c.steps) / c.steps:.1%}",
        }
        for c in contests
        for run in [c.run(c.defaults("searching"))]
    ]


def _publish(out: Path, name: str, contests: list[Contest], *studies: Any) -> None:
    tables = {study: rows for study in studies if (rows := study(contests))}
    text = "\n\n".join(f"{study.__doc__}\n\n{cli.table(rows)}" for study, rows in tables.items())
    cli.publish(out, name, text, {study.__name__: rows for study, rows in tables.items()})


def swap(contests: list[Contest], out: Path) -> None:
    _publish(out, "swap", contests, same_arguments, output_layer, against_muon)


def vary(contests: list[Contest], out: Path) -> None:
    _publish(out, "study", contests, parts, rates, searches)
