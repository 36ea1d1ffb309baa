"""Write the tables and plots in the docs from `benchmarks/results`. It trains nothing.

To renew a result, run its suite with `--results benchmarks/results` if it has that flag. For the
others, run the suite and then this command with `--collect`. A task whose runs are not all there is
left out of its tables.
"""

from __future__ import annotations

import math
import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import train
from .gpu.record import committed_text
from .networks import __main__ as networks
from .networks import studies, tables
from .shared import cli
from .shared.ledger import MissingRunError
from .training import curves
from .training.contest import Contest
from .training.methods import METHODS
from .training.race import SWAP, Race
from .training.tables import cell
from .zoo import __main__ as zoo
from .zoo import tables as zoo_tables
from .zoo.catalogue import ARCHITECTURES, SMALL
from .zoo.comparison import Comparison
from .zoo.plot import plot as plot_zoo

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks/results"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_COLLECTED = ("scaling", "saddles", "finite_sums", "theorem", "overhead", "eigen", "rates")
_BRIEF = ("distilgpt2", "resnet18")
_HEADLINE = (*train.USUAL, "natasha2", "natasha2-on-w")
_PICTURED = ("lenet-mnist", "resnet8", "language-model")
# The tasks of the table by length and by width, and their batches.
_VARIED = {
    "lenet-mnist": (128, "images"), "lenet-cifar": (128, "images"), "resnet8": (64, "images"),
    "subword-128": (1024, "tokens"), "subword-256": (1024, "tokens"),
    "subword-512": (1024, "tokens"), "language-model": (4096, "tokens"),
    "distilgpt2-2048": (2048, "tokens"),
}  # fmt: skip
_BLOCK = re.compile(r"(?s)(<!-- results: ([\w-]+) -->\n).*?(<!-- end -->)")


def _arguments(suite: Any) -> Any:
    args = suite.parser().parse_args(["--results", str(RESULTS)])
    args.read_only = True
    return args


def _ready[T](use: Callable[[T], Any], tasks: list[T]) -> list[T]:
    """Those of the tasks that have all the runs that `use` reads."""
    kept = []
    for task in tasks:
        with suppress(MissingRunError):
            use(task)
            kept.append(task)
    return kept


def _complete[T](make: Callable[[list[T]], Any], tasks: list[T]) -> Any:
    """What `make` gives for the tasks that are ready for it."""
    kept = _ready(lambda task: make([task]), tasks)
    return make(kept) if kept else None


def _table[T](rows: Callable[[list[T]], list[dict[str, str]]], tasks: list[T]) -> str | None:
    found = _complete(rows, tasks)
    return cli.table(found) if found else None


def _long_races() -> dict[str, Race]:
    return {name: train.race_of(_arguments(train), name) for name in train.PUBLISHED}


def _headline(races: list[Race]) -> list[dict[str, str]]:
    def mean(race: Race, name: str) -> str:
        if name not in race.methods:
            return ""
        return cell(race.task, [race.contest.mean(race.contest.entrant(name))])

    return [
        {"Task": race.task.title, "Measure": race.task.measure}
        | {METHODS[name].title: mean(race, name) for name in _HEADLINE}
        for race in races
    ]


def _lengths(races: list[Race]) -> list[dict[str, str]]:
    def row(race: Race) -> dict[str, str]:
        batch, examples = _VARIED[race.contest.name]
        even = float(f"{batch * race.break_even():.2g}")
        return (
            {"Task": race.task.title, "Steps": f"{race.contest.steps:,}"}
            | {f"Speed-up in {unit}": str(ratio) for unit, ratio in race.speed_ups(SWAP).items()}
            | {"Batch": f"{batch:,} {examples}"}
            | {"Break-even batch": f"{even:,.0f}" if math.isfinite(even) else "None"}
        )

    return list(map(row, races))


def _zoo(names: Iterable[str]) -> list[Comparison]:
    return [Comparison(_arguments(zoo), name) for name in names]


def _contests(names: Sequence[str]) -> list[Contest]:
    return [networks.contest_of(_arguments(networks), name) for name in names]


def blocks() -> dict[str, str | None]:
    contests = _contests(networks.PUBLISHED)
    races = list(map(networks.race_of, contests))
    brief = [networks.race_of(c) for c in _contests(_BRIEF)]
    long = list(_long_races().values())
    varied = [race for name in _VARIED for race in races + long if race.contest.name == name]
    varied.append(train.race_of(_arguments(train), "distilgpt2-2048"))
    return {
        "zoo": _complete(zoo_tables.architectures, _zoo(ARCHITECTURES)),
        "small-problems": _complete(zoo_tables.small_problems, _zoo(SMALL)),
        "headline": _table(_headline, long),
        "train": _complete(lambda some: "\n\n".join(map(train.summary, some)), long),
        "lengths": _table(_lengths, varied),
        "short-runs": _complete(tables.qualities, races),
        "short-fine-tuning": _complete(tables.qualities, brief),
        "speed-ups": _complete(tables.speed_ups, races),
        "step-costs": _complete(tables.step_costs, races),
        "gpu": committed_text(),
        "gpu-races": committed_text(["race", "cifar"]),
        **{name: _table(s, _contests(tasks)) for name, (s, tasks) in studies.STUDIES.items()},
        **{path.stem: path.read_text(encoding="utf-8").strip() for path in RESULTS.glob("*.md")},
    }


def render(page: Path, found: dict[str, str | None]) -> str:
    def filled(match: re.Match[str]) -> str:
        return f"{match[1]}{found.get(match[2]) or 'Not measured yet.'}\n{match[3]}"

    return _BLOCK.sub(filled, page.read_text(encoding="utf-8"))


def _pictures(out: Path) -> None:
    def panels(races: list[Race]) -> list[curves.Panel]:
        return [race.panel(list(train.USUAL)) for race in races]

    if compared := _ready(lambda each: each.losses("natashaw"), _zoo(ARCHITECTURES)):
        plot_zoo(ROOT / "docs/images/zoo.png", compared)
    races = [_long_races()[name] for name in _PICTURED]
    if drawn := _complete(panels, races):
        curves.plot(ROOT / "docs/images/curves.png", drawn)
    for race in races:
        with suppress(MissingRunError):
            curves.write_logs(out / "tensorboard" / race.contest.name, race.panel(), race.times)


def _suite(args: Any) -> None:
    for name in _COLLECTED if args.collect else ():
        if (made := args.out.parent / name / f"{name}.md").exists():
            shutil.copy(made, RESULTS)
            if (picture := ROOT / "docs/images" / f"{name}.png").exists():
                shutil.copy(made.with_suffix(".png"), picture)
    found = blocks()
    for page in PAGES:
        page.write_text(render(page, found), encoding="utf-8")
    _pictures(args.out)
    print(f"The docs are up to date. For the curves: {cli.tensorboard_command(args.out)}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.parser("report", __doc__)
    parser.add_argument(
        "--collect", action="store_true", help="take the tables from OUT's siblings"
    )
    cli.run(parser, _suite, argv)
