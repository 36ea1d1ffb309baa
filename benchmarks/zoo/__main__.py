"""NatashaW with AdamW's arguments, on other people's architectures and on small, precise problems.

Each model is given as bare `model.parameters()`. AdamW's best learning rate is found on the
validation split, and both optimizers then run at it, below it and above it. Finished runs are
saved, so the same command goes on after an interruption.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tqdm.auto import tqdm

from ..shared import cli
from . import tables
from .catalogue import ARCHITECTURES, SMALL, TASKS
from .comparison import Comparison
from .plot import plot


def _suite(args: Any) -> None:
    comparisons = [Comparison(args, name) for name in args.tasks]
    for comparison in tqdm(comparisons, unit="task", disable=None):
        for method in args.optimizers:
            comparison.losses(method)
    if len(args.optimizers) < 2:
        return
    zoo, small = ([c for c in comparisons if c.entry in kind] for kind in (ARCHITECTURES, SMALL))
    parts = [tables.architectures(zoo)] if zoo else []
    parts += [tables.small_problems(small)] if small else []
    results = {c.entry: {m: c.losses(m) for m in args.optimizers} for c in comparisons}
    if zoo:
        plot(args.out / "zoo.png", zoo)
    cli.publish(args.out, "zoo", "\n\n".join(parts), results)


def parser() -> Any:
    made = cli.parser("zoo", __doc__, seeds=3)
    cli.add_training_arguments(made)
    cli.add_choices(made, "tasks", TASKS)
    cli.add_choices(made, "optimizers", ["adamw", "natashaw"])
    made.set_defaults(points=1)
    return made


def main(argv: Sequence[str] | None = None) -> None:
    cli.run(parser(), _suite, argv)
