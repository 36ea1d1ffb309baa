"""The lowest eigenvalue of small networks: min_eigenpair beside curvlinops with SciPy's eigsh.

Run it on an idle machine. Finished networks are saved, so it goes on after an interruption.
"""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor, nn
from tqdm.auto import tqdm

import torch_natasha as tn

from .shared import cli, data
from .shared.timing import clock

Batches = list[tuple[Tensor, Tensor]]
_TOLERANCE = 1e-2


def _dense(activation: type[nn.Module]) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(49, 10), activation(), nn.Linear(10, 10))


def _convolutional() -> nn.Module:
    return nn.Sequential(nn.Conv2d(1, 4, 3, stride=2), nn.Tanh(), nn.Flatten(), nn.Linear(36, 10))


# A network, and the steps of Adam that it is trained for first.
NETWORKS = {
    "tanh, untrained": (partial(_dense, nn.Tanh), 0),
    "tanh, trained": (partial(_dense, nn.Tanh), 300),
    "ReLU, trained": (partial(_dense, nn.ReLU), 300),
    "convolution, trained": (_convolutional, 300),
}


@cache
def _digits(count: int, device: torch.device) -> Batches:
    images = data.bundled_digits()[0]
    x = F.avg_pool2d(images.pixels[:count].to(device, torch.float64) / 255, 4)
    return list(zip(x.split(500), images.labels[:count].to(device).split(500), strict=True))


def _exact(model: nn.Module, batches: Batches) -> float:
    params = list(model.parameters())
    x, y = map(torch.cat, zip(*batches, strict=True))

    def flat_gradient(value: Tensor, **options: bool) -> Tensor:
        parts = torch.autograd.grad(value, params, materialize_grads=True, **options)
        return nn.utils.parameters_to_vector(parts)

    gradient = flat_gradient(F.cross_entropy(model(x), y), create_graph=True)
    hessian = torch.stack([flat_gradient(entry, retain_graph=True) for entry in gradient])
    return float(torch.linalg.eigvalsh(hessian)[0])


def _ours(method: Any, model: nn.Module, batches: Batches, seed: int) -> tuple[float, int]:
    objective = tn.Objective(lambda batch: F.cross_entropy(model(batch[0]), batch[1]), batches)
    pair = tn.min_eigenpair(model.parameters(), objective, method=method, tol=_TOLERANCE, seed=seed)
    return pair.value, pair.hvp_evaluations // len(batches)


def _theirs(model: nn.Module, batches: Batches, seed: int) -> tuple[float, int]:
    from curvlinops import HessianLinearOperator

    params, products = list(model.parameters()), 0
    hessian = HessianLinearOperator(
        model, nn.CrossEntropyLoss(), params, batches, check_deterministic=False
    ).to_scipy()

    def product(vector: np.ndarray) -> np.ndarray:
        nonlocal products
        products += 1
        return hessian @ vector

    start = np.random.default_rng(seed).normal(size=hessian.shape[0])
    counted = LinearOperator(hessian.shape, product, dtype=np.float64)
    return float(eigsh(counted, 1, which="SA", tol=_TOLERANCE, v0=start)[0][0]), products


SOLVERS = {
    "min_eigenpair": partial(_ours, "lanczos"),
    "min_eigenpair, Neon2": partial(_ours, "neon2"),
    "curvlinops and eigsh": _theirs,
}


def _measure(name: str, batches: Batches, seed: int) -> dict[str, Any]:
    torch.manual_seed(seed)
    build, steps = NETWORKS[name]
    device = batches[0][0].device
    model = build().to(device, torch.float64)
    adam = torch.optim.Adam(model.parameters(), lr=0.01)
    for step in range(steps):
        x, y = batches[step % len(batches)]
        adam.zero_grad()
        F.cross_entropy(model(x), y).backward()
        adam.step()
    exact, results = _exact(model, batches), {}
    for solver, solve in SOLVERS.items():
        start = clock(device)
        value, products = solve(model, batches, seed)
        seconds = clock(device) - start
        results[solver] = {
            "error": abs(value / exact - 1),
            "products": products,
            "seconds": seconds,
        }
    return results


def _suite(args: Any) -> None:
    names, seeds, count = (list(NETWORKS), args.seeds, 2000)
    if args.quick:
        names, seeds, count = names[:1], 1, 50
    results, rows = {}, []
    for name in tqdm(names, unit="network", disable=None):
        results[name] = runs = [
            cli.saved(
                args.out,
                (name, count, args.device.type, args.threads, seed),
                partial(_measure, name, _digits(count, args.device), seed),
            )
            for seed in range(seeds)
        ]
        for solver in SOLVERS:
            times = [
                run[solver]["seconds"] / run["curvlinops and eigsh"]["seconds"] for run in runs
            ]
            products = [run[solver]["products"] for run in runs]
            rows.append({
                "Network": name,
                "Solver": solver,
                "Worst error": f"{max(run[solver]['error'] for run in runs):.2%}",
                "Hessian-vector products": cli.spread(products, ".0f"),
                "Time over curvlinops'": f"{statistics.median(times):.2f}",
            })  # fmt: skip
    cli.publish(args.out, "eigen", cli.table(rows), results)


def main(argv: Sequence[str] | None = None) -> None:
    cli.run(cli.parser("eigen", __doc__, seeds=5), _suite, argv)
