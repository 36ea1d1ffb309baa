"""Comparisons that change one thing."""

from __future__ import annotations

import math
from pathlib import Path

from .. import cli
from .contest import Contest
from .report import cell
from .rivals import Setting

_FACTORS = (0.1, 0.3, 1, 3, 10)
_PARTS = {"NatashaK": {}, "Rank 8": {"rank": 8}, "With an outer step": {"outer_steps": 20}}


def swap(contests: list[Contest], out: Path) -> None:
    """NatashaW with exactly AdamW's arguments; and both classes against Muon on embeddings."""
    same, tuned, wide = [], [], []
    for contest in contests:
        task = {"Task": contest.task.title}
        if contest.task.role == "fine-tuning":
            columns = {"AdamW": contest.tuned("adamw"), "NatashaW": contest.swapped()}
            tuned.append(task | _cells(contest, columns | {"NatashaK": contest.ours()}))
        else:
            same.append(task | _side_by_side(contest))
        if contest.name.startswith("subword"):
            columns = {"Muon": contest.tuned("muon"), "NatashaW": contest.tuned("natashaw")}
            wide.append(task | _cells(contest, columns | {"NatashaK": contest.ours()}))
    tables = {
        "AdamW's result, and then NatashaW's with the same arguments": same,
        "Fine-tuning, with NatashaW at the better of AdamW's learning rate and twice it": tuned,
        "Muon and NatashaW tuned alike, and NatashaK at its defaults": wide,
    }
    text = "\n\n".join(f"{title}:\n\n{cli.table(rows)}" for title, rows in tables.items() if rows)
    cli.publish(out, "swap", text, tables)


def _cells(contest: Contest, columns: dict[str, Setting]) -> dict[str, str]:
    return {column: cell(contest.tests(setting)) for column, setting in columns.items()}


def _side_by_side(contest: Contest) -> dict[str, str]:
    row = {}
    for schedule, scheduled in (("Schedule", True), ("Constant", False)):
        best = contest.tuned("adamw", scheduled)
        for rate, theirs in (("best lr", best), ("a third", best.times(1 / 3))):
            pair = theirs, theirs._replace(method="natashaw")
            row[f"{schedule}, {rate}"] = " → ".join(cell(contest.tests(each)) for each in pair)
    return row


def vary(contests: list[Contest], out: Path) -> None:
    """NatashaK's options and its learning rate, and what a closure costs."""

    def first_seed(contest: Contest, setting: Setting) -> str:
        return cell([contest.run(setting)["test"]])

    parts = [
        {"Task": c.task.title}
        | _cells(c, {title: c.ours().given(**options) for title, options in _PARTS.items()})
        for c in contests
    ]
    rates = [
        {"Task": c.task.title, "Tuned AdamW": first_seed(c, c.tuned("adamw"))}
        | {f"{c.ours(factor=f).lr:g}": first_seed(c, c.ours(factor=f)) for f in _FACTORS}
        for c in contests
    ]
    searches = [
        {
            "Task": c.task.title,
            "Without a closure": first_seed(c, c.ours()),
            "With one": first_seed(c, c.ours("searching")),
            "Work in searches": f"{c.run(c.ours('searching')).get('extra_work', math.nan):.1%}",
        }
        for c in contests
    ]
    text = "\n\n".join([cli.table(parts), "On one seed:", cli.table(rates), cli.table(searches)])
    cli.publish(out, "study", text, {"parts": parts, "rates": rates, "searches": searches})
