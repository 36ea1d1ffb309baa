"""Short runs on many tasks: NatashaW and NatashaK against tuned SGD, AdamW, Muon and SOAP.

NatashaW gets tuned AdamW's arguments, and NatashaK runs at its defaults. Finished runs and times
are saved, so the same command goes on after an interruption.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tqdm.auto import tqdm

from .. import train
from ..shared import cli
from ..training import curves
from ..training.catalogue import TASKS
from ..training.contest import Contest
from ..training.race import DUELS, Race
from ..zoo import catalogue as zoo
from ..zoo.comparison import Comparison
from . import studies, tables

_OF_THE_ZOO = {f"zoo-{name}": name for name in zoo.TASKS}
PUBLISHED = [
    name for name, task in TASKS.items() if task.role in ("tuned on", "held out", "unfair")
]


def race_of(contest: Contest) -> Race:
    left_out = () if contest.args.all_rivals else contest.task.left_out
    return Race(contest, [name for name in tables.COLUMNS if name not in left_out])


def _race(contests: list[Contest], out: Any) -> None:
    races, results = list(map(race_of, contests)), {}
    for race in tqdm(races, unit="task", disable=None):
        name, panel = race.contest.name, race.panel()
        ratios = {duel: race.speed_ups(duel) for duel in DUELS}
        results[name] = {"settings": race.settings, "runs": panel.runs, "ratios": ratios}
        curves.write_logs(out / "tensorboard" / name, panel, race.times)
        curves.plot(out / f"{name}.png", [panel])
    text = "\n\n".join([
        tables.qualities(races),
        "Speed-ups at the rival's result, in steps / in seconds:",
        tables.speed_ups(races),
        "The time of a whole step, over AdamW's:",
        tables.step_costs(races),
        tables.settings(races),
    ])  # fmt: skip
    cli.publish(out, "networks", text, results)
    print(f"Plots: {out}\nCurves: {cli.tensorboard_command(out)}")


def contest_of(args: Any, name: str) -> Contest:
    """A task that has no short run of its own is taken as `train` has it."""
    if name in _OF_THE_ZOO:
        return Comparison(args, _OF_THE_ZOO[name])
    if name in train.LENGTHS and name not in PUBLISHED and not args.steps:
        return train.race_of(args, name).contest
    return Contest(args, name, args.steps)


def _suite(args: Any) -> None:
    if not args.study:
        _race([contest_of(args, name) for name in args.tasks or PUBLISHED], args.out)
        return
    study, tasks = studies.STUDIES[args.study]
    rows = study([contest_of(args, name) for name in args.tasks or tasks])
    cli.publish(args.out, args.study, f"{study.__doc__}\n\n{cli.table(rows)}", rows)


def parser() -> Any:
    made = cli.parser("networks", __doc__, seeds=3)
    cli.add_training_arguments(made)
    cli.add_choices(made, "tasks", TASKS, default=None)
    made.add_argument("--steps", type=cli.count, help="in place of each task's own")
    made.add_argument("--all-rivals", action="store_true", help="also those that a task leaves out")
    made.add_argument("--study", choices=studies.STUDIES, help="one table, in place of the race")
    made.set_defaults(passes=None, methods=None)
    return made


def main(argv: Sequence[str] | None = None) -> None:
    cli.run(parser(), _suite, argv)
