"""Gradients against epsilon for `from_theory` runs, on a stream with known L, sigma and V.

Finished runs are saved, so the same command goes on after an interruption.
"""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats

import torch_natasha as tn

from .shared import cli

L = V = 1.0
_LARGEST = 1 / 8  # The first epsilon. Three more halve it.
TARGET = 3  # A run ends when the true gradient is within this many epsilon: Spider stops at two.
_SHORTEST, _LONGEST = 1000, 30_000  # The runs that are fitted. A shorter one is mostly luck.
_WORK = 25_000  # An epsilon gets more seeds until they have cost this much.

# f(x) = -_SLOPE _WIDTH asinh(x / _WIDTH), continued as a line below zero, is convex: sigma is 0.
# Its slope falls like 1 / x, so descent needs a time of 1 / eps^2, which is the theorems' worst
# case. A sample adds a wave of random phase, whose slope has the variance V at every x.
_SLOPE = 1.25 * TARGET * _LARGEST
_WIDTH = _SLOPE / (math.sqrt(3) * L)  # f'' peaks at 2 L / 3.
_NOISE = math.sqrt(2 * V)
_WAVE = L / (3 * _NOISE)  # The wave's curvature peaks at L / 3.
L2 = _SLOPE / _WIDTH**2  # f''' peaks at zero.


def slope(x: float) -> float:
    return -_SLOPE / math.hypot(1, max(x, 0) / _WIDTH)


def sample_slope(x: float, phase: float) -> float:
    return slope(x) + _NOISE * math.cos(_WAVE * x + phase)


@dataclass(frozen=True)
class Method:
    kind: Any
    papers: float  # The exponent of 1 / eps in the paper's bound.

    def build(self, x: torch.Tensor, eps: float, seed: int) -> torch.optim.Optimizer:
        constants: dict[str, Any] = {"smoothness": L, "variance": V, "grad_tol": eps}
        if self.kind is tn.Natasha15:  # The least sigma that the theorem allows.
            constants["sigma"] = eps * L * math.sqrt(48 / V)
        if self.kind in (tn.PerturbedSGD, tn.Natasha2):
            constants["hessian_lipschitz"] = L2
        if self.kind is tn.Natasha2:
            constants |= {"curvature_tol": eps**0.25, "hvp": "finite_difference"}
        return self.kind.from_theory([x], seed=seed, **constants)


METHODS = {
    "SGD": Method(tn.PerturbedSGD, 4),
    "SCSG": Method(tn.SCSG, 10 / 3),
    "Natasha 2": Method(tn.Natasha2, 3.25),
    "Natasha 1.5": Method(tn.Natasha15, 3),
    "Spider": Method(tn.Spider, 3),
}


def gradients(name: str, eps: float, seed: int) -> dict[str, int]:
    """The work until the true gradient first meets the target. A product counts as two."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    opt: Any = METHODS[name].build(x, eps, seed)
    phases, loss = random.Random(seed), torch.zeros((), dtype=torch.float64)

    def closure(phase: float) -> torch.Tensor:
        x.grad = x.new_full((1,), sample_slope(x.item(), phase))
        return loss  # No run here compares losses.

    while abs(slope(x.item())) > TARGET * eps:
        opt.step(partial(closure, phases.uniform(0, 2 * math.pi)))
    return {"gradients": opt.stats.gradient_evaluations + 2 * opt.stats.hvp_evaluations}


def first_snapshot(name: str, eps: float) -> int:
    """Every bound has this V / eps^2 as a term of its own, which would bend a short run's line."""
    opt = METHODS[name].build(torch.zeros(1, requires_grad=True), eps, 0)
    return getattr(opt._options, "snapshot_batches", 0)


def fit(counts: dict[float, float]) -> tuple[float, float, float]:
    """The exponent of 1 / eps, half its 95% interval, and the logarithm of the constant."""
    line = stats.linregress(-np.log(list(counts)), np.log(list(counts.values())))
    return line.slope, line.stderr * stats.t.ppf(0.975, len(counts) - 2), line.intercept


def _plot(path: Path, results: dict[str, dict[float, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for (name, counts), marker in zip(results.items(), "osD^v", strict=True):
        exponent, margin, constant = fit(counts)
        inverse = 1 / np.array(list(counts))
        label = f"{name}: {exponent:.2f} ± {margin:.2f} (paper: {METHODS[name].papers:.3g})"
        (points,) = axes.loglog(inverse, list(counts.values()), marker, label=label)
        axes.loglog(inverse, math.exp(constant) * inverse**exponent, color=points.get_color(), lw=1)
    ticks = [8, 16, 32, 64]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="1 / ε", ylabel="Stochastic gradients after the first snapshot")
    figure.legend(title="Fitted exponent, 95% interval", loc="outside right upper")
    figure.savefig(path, dpi=100)


def _sweep(args: Any, name: str) -> dict[float, float]:
    """The mean work at ever smaller epsilon, until a run is long."""
    means: dict[float, float] = {}
    for k in itertools.count():
        eps, counts = _LARGEST / 2 ** (k / (30 if args.quick else 3)), []
        while len(counts) < (1 if args.quick else args.seeds) and sum(counts) < _WORK:
            run = (name, eps, 1000 * k + len(counts))  # No two points share their luck.
            total = cli.saved(args.out, run, partial(gradients, *run))["gradients"]
            counts.append(total - first_snapshot(name, eps))
        mean = sum(counts) / len(counts)
        if args.quick or means or mean >= _SHORTEST:
            means[eps] = mean
        if len(means) >= 3 and (args.quick or mean >= _LONGEST):
            break
    return means


def _suite(args: Any) -> None:
    results, rows = {name: _sweep(args, name) for name in METHODS}, []
    for name, counts in results.items():
        exponent, margin, _ = fit(counts)
        rows.append({
            "Method": name,
            "Paper's exponent": f"{METHODS[name].papers:.3g}",
            "Measured": f"{exponent:.2f} ± {margin:.2f}",
            "1 / ε": f"{1 / max(counts):.0f} to {1 / min(counts):.0f}",
            "Gradients": f"{counts[max(counts)]:,.0f} to {counts[min(counts)]:,.0f}",
        })  # fmt: skip
    _plot(args.out / "theorem.png", results)
    cli.publish(args.out, "theorem", cli.table(rows), results)


def main(argv: Sequence[str] | None = None) -> None:
    cli.run(cli.parser("theorem", __doc__, seeds=20), _suite, argv)
