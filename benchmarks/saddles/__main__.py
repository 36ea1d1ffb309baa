"""Count the gradient evaluations that each optimizer needs from at or near a saddle.

Finished runs are saved, so the same command goes on after an interruption.
"""

from __future__ import annotations

import itertools
import math
import random
import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm.auto import tqdm

import torch_natasha as tn
from torch_natasha._replay.oracle import NonFiniteError

from ..shared import cli
from .problems import PROBLEMS, Saddle

STARTS = (0.0, 1e-8, 1e-3)
OPTIMIZERS: dict[str, Any] = {
    "SGD": partial(torch.optim.SGD, momentum=0.9),
    "SGD, momentum 0.7": partial(torch.optim.SGD, momentum=0.7),
    "SGD, no momentum": torch.optim.SGD,
    "Adam": torch.optim.Adam,
    "Adam, beta1 0.7": partial(torch.optim.Adam, betas=(0.7, 0.999)),
    "NatashaK": tn.NatashaK,
    "NatashaK, long memory": partial(tn.NatashaK, betas=(0.7, 0.999)),
    "NatashaK, snapshots": partial(tn.NatashaK, snapshot_batches="all"),
    "Natasha2": tn.Natasha2,
    "Natasha2, Oja": partial(tn.Natasha2, curvature="oja"),
    "Natasha2, Neon2": partial(tn.Natasha2, curvature="neon2"),
    "Natasha2, uncorrected": partial(tn.Natasha2, coefficient=0, inner_steps=50, momentum=0.7),
    **{
        name: getattr(tn, name)
        for name in ("SpiderPlus", "SSRGD", "StabilizedSVRG", "PerturbedSGD", "StochasticCubic")
    },
}
RATES = [10 ** (k / 4) for k in range(8, -11, -1)]


def evaluations(
    problem: Saddle, build: Any, lr: float, start: float, seed: int, budget: float
) -> float:
    """The work to reach the target, with a Hessian-vector product as two; or else infinity."""
    torch.manual_seed(seed)
    x = (start * torch.randn(problem.size, dtype=torch.float64)).to(problem.device).requires_grad_()
    data = tn.Objective(partial(problem.loss, x), problem.batches)
    ours = hasattr(getattr(build, "func", build), "stats")
    opt = build([x], lr=lr, **({"objective": data} if ours else {}))
    shuffle, steps = random.Random(seed), itertools.count(1)
    while True:
        for batch in shuffle.sample(problem.batches, len(problem.batches)):
            opt.zero_grad()
            data.batch_loss(data.mark(batch) if ours else batch).backward()
            try:
                opt.step()
            except NonFiniteError:
                return math.inf
            work = (
                opt.stats.gradient_evaluations + 2 * opt.stats.hvp_evaluations
                if ours
                else next(steps)
            )
            error = float(problem.error(x.detach()))
            if work > budget or not error < 1e6:
                return math.inf
            if error <= problem.target:
                return work


def tuned_rate(
    problem: Saddle, build: Any, seeds: int, budget: int, rates: list[float]
) -> float | None:
    """The rate of one grid for all with the least mean work from 1e-8. Every seed must arrive."""
    best, least = None, math.inf
    for lr in rates:
        total = 0.0
        for seed in range(seeds):
            # A run at twice the best mean is given up.
            total += evaluations(problem, build, lr, 1e-8, seed, min(budget, 2 * least / seeds))
            if total >= least:
                break
        if total < least:
            best, least = lr, total
    return best


def _plot(path: Any, results: dict[str, Any], budget: int) -> None:
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for panel, (name, by_optimizer) in zip(panels, results.items(), strict=True):
        for k, (start, marker) in enumerate(zip(STARTS, "osD", strict=True)):
            medians = [
                min(statistics.median(r["work"][k]), 2 * budget) for r in by_optimizer.values()
            ]
            rows = [row + 0.22 * (k - 1) for row in range(len(medians))]
            panel.plot(medians, rows, marker, markersize=5, label=f"Start at {start:g}")
        panel.axvspan(budget, 3 * budget, color="0.92", zorder=0)
        panel.set(title=name, xscale="log", xlim=(None, 3 * budget))
        panel.set_yticks(range(len(by_optimizer)), list(by_optimizer))
        panel.grid(alpha=0.25)
    panels[0].invert_yaxis()
    figure.supxlabel(
        "Gradient evaluations to the target, median over seeds (grey: not within the budget)"
    )
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=90)


def _cell(work: list[float]) -> str:
    median, missed = statistics.median(work), sum(map(math.isinf, work))
    return "never" if math.isinf(median) else f"{median:.0f}" + "*" * bool(missed)


def _suite(args: Any) -> None:
    grid = [lr for lr in RATES if lr <= args.largest_rate]
    budget, rates, seeds = (60, [0.03], 1) if args.quick else (args.budget, grid, args.seeds)
    results: dict[str, Any] = {name: {} for name in args.problems}

    def measure(name: str, optimizer: str) -> dict[str, Any]:
        problem, build = PROBLEMS[name](args.device), OPTIMIZERS[optimizer]
        lr = tuned_rate(problem, build, seeds, budget, rates)
        if lr is None:
            return {"lr": None, "work": [[math.inf]] * len(STARTS)}
        work = [
            [evaluations(problem, build, lr, start, seed, budget) for seed in range(seeds)]
            for start in STARTS
        ]
        return {"lr": lr, "work": work}

    for name, optimizer in tqdm(
        list(itertools.product(args.problems, args.optimizers)), disable=None
    ):
        key = (name, optimizer, budget, rates, seeds, args.device.type)
        results[name][optimizer] = cli.saved(args.out, key, partial(measure, name, optimizer))
    rows = [
        {"Optimizer": optimizer}
        | {name: " / ".join(map(_cell, results[name][optimizer]["work"])) for name in results}
        for optimizer in args.optimizers
    ]
    caption = "Median evaluations from a start at 0 / 1e-8 / 1e-3. * Some seeds missed the target."
    cli.publish(args.out, "saddles", f"{caption}\n\n{cli.table(rows)}", results)
    _plot(args.out / "saddles.png", results, budget)


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.parser("saddles", __doc__, seeds=5)
    parser.add_argument(
        "--budget", type=cli.count, default=2000, help="evaluations before a run gives up"
    )
    parser.add_argument("--largest-rate", type=float, default=RATES[0], help="of the grid")
    cli.add_choices(parser, "problems", PROBLEMS)
    cli.add_choices(parser, "optimizers", OPTIMIZERS)
    cli.run(parser, _suite, argv)
