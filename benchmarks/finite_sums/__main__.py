"""Seconds to a gradient norm of 1e-6, and a physics-informed network's error at equal seconds."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from examples import physics_informed

from ..shared import cli
from ..shared.data import Images
from . import solvers
from .problems import PROBLEMS, Batch, FiniteSum

_OURS = "tn.minimize"
_SCIKIT = "scikit-learn"
_SOLVERS = {
    _OURS: solvers.minimize,
    "SciPy's L-BFGS-B": solvers.scipy_lbfgs,
    "torch.optim.LBFGS": solvers.torch_lbfgs,
}
Result = dict[str, Any]


def _fastest(problem: FiniteSum, batches: list[Batch]) -> list[Batch]:
    """Batches stay in the cache, and a single one has less overhead."""
    model = problem.model(0)

    def seconds(parts: list[Batch]) -> float:
        start = time.process_time()
        problem.evaluate(model, parts)
        return time.process_time() - start

    return min([batches, [(problem.x, problem.y)]], key=lambda p: min(seconds(p), seconds(p)))


def _contest(args: Any, name: str) -> dict[str, Result]:
    entry, tol = PROBLEMS[name], 1e-2 if args.quick else 1e-6
    alone = args.threads == 1 and args.device.type == "cpu"

    @cache
    def prepared() -> tuple[FiniteSum, list[Batch], list[Batch]]:
        images = cli.images(args, entry.data)[0]
        if args.quick:
            images = Images(images.pixels[:400, :, ::3, ::3], images.labels[:400])
        problem = entry.make(images)
        problem = replace(problem, x=problem.x.to(args.device), y=problem.y.to(args.device))
        batches = problem.batches(50 if args.quick else 1000)
        return problem, batches, _fastest(problem, batches)

    def timed(solve: Callable[[solvers.Trial], None], limit: float) -> Result:
        problem, batches, whole = prepared()
        model, clock = problem.model(args.seed), time.process_time if alone else time.perf_counter
        solve(trial := solvers.Trial(problem, model, batches, whole, tol, limit, args.seed, clock))
        seconds = trial.seconds
        loss, grad_norm = problem.evaluate(model, whole)
        found = {"seconds": seconds, "passes": trial.passes, "loss": loss, "grad_norm": grad_norm}
        return found | {"arrived": grad_norm <= tol}

    def run(method: str, solve: Callable[[solvers.Trial], None], limit: float) -> Result:
        key = (name, method, limit, args.seed, args.quick, args.threads, str(args.device))
        result = cli.saved(args.out, key, partial(timed, solve, limit))
        print(f"{entry.title}, {method}: {_cell(result)}", flush=True)
        return result

    ours = run(_OURS, solvers.minimize, math.inf)
    limit = min(4 * ours["seconds"] + 1, args.limit)
    rivals = {method: solve for method, solve in _SOLVERS.items() if method != _OURS}
    for solver in entry.solvers and (args.solvers or entry.solvers):
        rivals[f"{_SCIKIT} {solver}"] = partial(solvers.scikit_learn, solver)
    return {_OURS: ours} | {method: run(method, solve, limit) for method, solve in rivals.items()}


def _physics(args: Any) -> Result:
    ours = physics_informed.Poisson(args.seed, args.device)
    seconds = physics_informed.with_minimize(ours, 20 if args.quick else 1500)
    usual = physics_informed.Poisson(args.seed, args.device)
    physics_informed.with_adam_then_lbfgs(usual, seconds)
    return {"seconds": seconds, _OURS: ours.error(), "Adam, then L-BFGS": usual.error()}


def _warm_up() -> None:
    """The first optimizer and the first Hessian-vector product pay for torch's lazy imports."""
    problem = FiniteSum(torch.randn(32, 2).double(), torch.arange(32) % 3, 0.1)
    for solve in _SOLVERS.values():
        batches = problem.batches(4)
        solve(solvers.Trial(problem, problem.model(0), batches, batches, 1e-2, 0.1, 0))


def _cell(result: Result) -> str:
    if not result["arrived"]:
        return f"over {result['seconds']:.1f} s"
    passes = f" ({result['passes']:.0f})" if result["passes"] else ""
    return f"{result['seconds']:.1f} s{passes}"


def _best(results: Sequence[Result]) -> Result:
    arrived = [result for result in results if result["arrived"]]
    return min(arrived or results, key=lambda result: result["seconds"])


def _columns(results: dict[str, Result]) -> dict[str, Result]:
    """With only the best of scikit-learn's solvers."""
    theirs = [r | {"solver": m.split()[1]} for m, r in results.items() if m.startswith(_SCIKIT)]
    return {m: results[m] for m in _SOLVERS} | ({_SCIKIT: _best(theirs)} if theirs else {})


def _row(name: str, results: dict[str, Result]) -> dict[str, str]:
    columns = _columns(results)
    row = {"Problem": PROBLEMS[name].title} | {m: _cell(r) for m, r in columns.items()}
    theirs = columns.get(_SCIKIT)
    row[_SCIKIT] = f"{_cell(theirs)}, {theirs['solver']}" if theirs else ""
    ours, rival = columns.pop(_OURS), _best(list(columns.values()))
    ratio = f"{'' if rival['arrived'] else 'over '}{rival['seconds'] / ours['seconds']:.1f}"
    if not rival["arrived"] and rival["seconds"] < ours["seconds"]:
        ratio = "unknown"
    return row | {"Best rival over ours": ratio if ours["arrived"] else ""}


def _plot(path: Path, contests: dict[str, dict[str, Result]]) -> None:
    figure = Figure(figsize=(9, 1.2 + 0.95 * len(contests)), layout="constrained")
    panel, handles = figure.subplots(), {}
    for row, results in enumerate(contests.values()):
        for place, (method, result) in enumerate(_columns(results).items()):
            look = {"color": f"C{place}", "alpha": 1.0 if result["arrived"] else 0.4}
            bars = panel.barh(row + 0.2 * (place - 1.5), result["seconds"], 0.18, **look)
            panel.bar_label(bars, [_cell(result | {"passes": None})], padding=3, fontsize=8)
            if result["arrived"] or method not in handles:
                handles[method] = bars
    panel.set_yticks(range(len(contests)), [PROBLEMS[name].title for name in contests])
    panel.set_xlabel("Seconds to a gradient norm of 1e-6 (pale: stopped before it got there)")
    panel.margins(x=0.15)
    panel.invert_yaxis()
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def _suite(args: Any) -> None:
    tables, physics = [], None
    with threadpool_limits(args.threads):
        _warm_up()
        contests = {name: _contest(args, name) for name in args.problems if name in PROBLEMS}
        if "physics" in args.problems:
            key = ("physics", args.seed, args.quick, args.threads, str(args.device))
            physics = cli.saved(args.out, key, partial(_physics, args))
    if contests:
        tables.append(cli.table([_row(name, results) for name, results in contests.items()]))
        tables.append("Passes over the data are in brackets.")
        _plot(args.out / "finite_sums.png", contests)
    if physics:
        errors = {m: f"{error:.1e}" for m, error in physics.items() if m != "seconds"}
        title = f"Poisson's equation, {physics['seconds']:.1f} s each"
        tables.append(cli.table([{"Relative error": title} | errors]))
    cli.publish(args.out, "finite_sums", "\n\n".join(tables), contests | {"physics": physics})


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.parser("finite_sums", __doc__)
    cli.add_data_arguments(parser)
    cli.add_choices(parser, "problems", [*PROBLEMS, "physics"])
    cli.add_choices(
        parser, "solvers", ["newton-cg", "newton-cholesky", "lbfgs", "sag", "saga"], default=None
    )
    parser.add_argument("--seed", type=int, default=0, help="of the first weights and the order")
    parser.add_argument(
        "--limit",
        type=cli.count,
        default=30,
        help="the most seconds for a rival, which also stops at about 4 times minimize's",
    )
    cli.run(parser, _suite, argv)
