"""How wide is the range of learning rates that train well? A 784-128-10 network on MNIST.

Finished runs are saved, so the same command goes on after an interruption.
"""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import Any

from .shared import cli
from .training.catalogue import TASKS
from .training.contest import Contest
from .training.methods import METHODS, Setting

RATES = [0.002 * 2**k for k in range(9)]
_PASSES = 4
_GOOD = 1.0  # Points of error over a method's own best.


def _suite(args: Any) -> None:
    contest = Contest(args, "mlp", None if args.quick else _PASSES * TASKS["mlp"].epoch)

    def accuracy(setting: Setting) -> float:
        return statistics.fmean(max(100 - run["validation"], 0) for run in contest.seeds(setting))

    results, rows = {}, []
    for name in ("sgd", "natasha2"):
        rates = RATES[3:5] if args.quick else RATES
        results[name] = means = {lr: accuracy(Setting(name, lr, 5e-4)) for lr in rates}
        good = [lr for lr, mean in means.items() if mean >= max(means.values()) - _GOOD]
        cells = {f"{lr:g}": f"{mean:.1f}" for lr, mean in means.items()}
        rows.append({"lr": METHODS[name].title, **cells, "Range": f"{good[-1] / good[0]:g}x"})
    caption = "Validation accuracy (%). The range spans those within a point of the row's best."
    cli.publish(args.out, "rates", f"{caption}\n\n{cli.table(rows)}", results)


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.parser("rates", __doc__, seeds=3)
    cli.add_training_arguments(parser)
    cli.run(parser, _suite, argv)
