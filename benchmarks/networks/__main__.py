"""Short runs on many tasks: NatashaW and NatashaK against tuned SGD, AdamW, Muon and SOAP.

NatashaW gets tuned AdamW's arguments, and NatashaK runs at its defaults. Finished runs and times
are saved, so the same command goes on after an interruption. Delete the results' folder after
changing the code.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tqdm.auto import tqdm

from ..shared import cli
from ..training import curves
from ..training.catalogue import TASKS
from ..training.contest import Contest
from ..training.race import DUELS, Race
from . import studies, tables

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


def _suite(args: Any) -> None:
    suite = studies.vary if args.study else studies.swap if args.swap else _race
    suite([Contest(args, name, args.steps) for name in args.tasks], args.out)


def parser() -> Any:
    made = cli.parser("networks", __doc__, seeds=3)
    cli.add_training_arguments(made)
    cli.add_choices(made, "tasks", TASKS, default=PUBLISHED)
    made.add_argument("--steps", type=cli.count, help="in place of each task's own")
    made.add_argument("--all-rivals", action="store_true", help="also those that a task leaves out")
    made.add_argument("--study", action="store_true", help="vary NatashaK's options and its rate")
    made.add_argument("--swap", action="store_true", help="NatashaW in AdamW's and Muon's place")
    return made


def main(argv: Sequence[str] | None = None) -> None:
    cli.run(parser(), _suite, argv)


if __name__ == "__main__":
    main()
