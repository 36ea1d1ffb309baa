"""Train networks with NatashaW and NatashaK, and with tuned SGD, AdamW, Muon and SOAP.

NatashaW gets tuned AdamW's arguments, and NatashaK runs at its defaults.

Finished runs are saved, so the same command goes on after an interruption. Delete the results'
folder after changing the code, or only its "times" to time the steps again on an idle machine.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from .. import cli
from . import report, studies
from .catalogue import TASKS
from .contest import Contest, speed_up
from .rivals import Setting

_PAIRS = {"SGD or AdamW": ("SGD", "AdamW"), "Muon or SOAP": ("Muon", "SOAP")}


def _entrants(contest: Contest) -> dict[str, Setting]:
    entrants = {"SGD": contest.tuned("sgd"), "AdamW": contest.tuned("adamw")}
    if contest.task.role != "fine-tuning" or contest.args.all_rivals:
        entrants |= {"Muon": contest.tuned("muon"), "SOAP": contest.better_soap()}
    return entrants | {"NatashaW": contest.swapped(), "NatashaK": contest.ours()}


def _race(contest: Contest) -> dict[str, Any]:
    entrants = _entrants(contest)
    times = contest.step_times(list(entrants.values()))
    entries = {
        column: {
            "setting": setting,
            "mean": contest.mean(setting),
            "test": contest.tests(setting),
            "curves": [run["curve"] for run in contest.seeds(setting)],
            "step_seconds": times[setting.method],
        }
        for column, setting in entrants.items()
    }
    pairs = {
        name: [entries[c] for c in pair] for name, pair in _PAIRS.items() if pair[0] in entries
    }
    shorter = contest.shorter_runs(max(min(e["mean"] for e in pair) for pair in pairs.values()))
    ratios, ours = {}, entries["NatashaK"]["step_seconds"]
    for name, pair in pairs.items():
        steps = [speed_up(shorter, entry["mean"]) for entry in pair]
        ratios[f"{name}: steps"] = min(steps)
        # Only a rival whose result is within our runs' range has a ratio that is more than a bound.
        known = [k for k, entry in enumerate(pair) if entry["mean"] <= max(shorter.values())]
        ratios[f"{name}: seconds"] = min(
            steps[k] * pair[k]["step_seconds"] / ours for k in known or range(len(pair))
        )
    ratios["Our step over AdamW's"] = ours / entries["AdamW"]["step_seconds"]
    return {
        "steps": contest.task.steps,
        "entries": entries,
        "shorter": list(shorter.items()),
        "ratios": ratios,
    }


def _suite(args: Any) -> None:
    torch.set_flush_denormal(True)  # Or they would slow down some optimizers, on a CPU only.
    try:
        if args.study or args.swap:
            study = studies.vary if args.study else studies.swap
            study([Contest(args, name) for name in args.tasks], args.out)
            return
        results = {name: _race(Contest(args, name)) for name in tqdm(args.tasks, disable=None)}
    finally:
        torch.set_flush_denormal(False)
    text = "\n\n".join([
        report.qualities(results),
        "What a rival needs for its result, over what NatashaK needs for the same:",
        report.speed_ups(results),
        "Implementation, rate and weight decay:",
        report.settings(results),
    ])  # fmt: skip
    cli.publish(args.out, "networks", text, results)
    for name, result in results.items():
        report.write_logs(args.out / "tensorboard" / name, result["entries"])
    report.plot(args.out / "networks.png", results)
    print(f"Plot: {args.out / 'networks.png'}\nCurves: {cli.tensorboard_command(args.out)}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.parser("networks", __doc__, seeds=3)
    cli.add_data_arguments(parser)
    on_cpu = [name for name, task in TASKS.items() if task.role != "long"]
    cli.add_choices(parser, "tasks", TASKS, default=on_cpu)
    parser.add_argument("--results", type=Path, help="folder of finished runs, if not OUT/results")
    parser.add_argument("--trials", type=cli.count, default=3, help="the fewest rates for a rival")
    parser.add_argument("--steps", type=cli.count, help="in place of each task's own")
    parser.add_argument(
        "--all-rivals", action="store_true", help="Muon and SOAP in fine-tuning too"
    )
    parser.add_argument("--study", action="store_true", help="vary NatashaK's parts and its rate")
    parser.add_argument("--swap", action="store_true", help="NatashaW in AdamW's and Muon's place")
    cli.run(parser, _suite, argv)


if __name__ == "__main__":
    main()
