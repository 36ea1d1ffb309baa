"""Time per gradient evaluation over torch.optim.SGD's, and the memory of the optimizer's state.

Run it on an idle machine. Finished models are saved, so it goes on after an interruption.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
import torchvision
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from tqdm.auto import tqdm

import torch_natasha as tn

from .shared import cli, models
from .shared.timing import clock

_EPOCH = 8  # Batches in a snapshot, and updates after it.
_LR = 1e-4


def _stack(layers: int) -> nn.Module:
    pairs = [(nn.Linear(256, 256), nn.Tanh()) for _ in range(layers)]
    return nn.Sequential(*(layer for pair in pairs for layer in pair))


# The network, the shape of a batch, and the epochs that make one round.
MODELS: dict[str, tuple[Callable[[], nn.Module], tuple[int, ...], int]] = {
    "LeNet": (partial(models.lenet, (3, 32, 32)), (128, 3, 32, 32), 1),
    "ResNet-18": (partial(torchvision.models.resnet18, num_classes=10), (32, 3, 32, 32), 1),
    "10 tensors": (partial(_stack, 5), (128, 256), 4),
    "100 tensors": (partial(_stack, 50), (128, 256), 1),
}


def _ours(kind: Any, with_objective: bool) -> Any:
    return lambda params, data: kind(
        params, lr=_LR, snapshot_batches=_EPOCH, objective=data if with_objective else None
    )


def _torchzero_svrg(params: Any, data: tn.Objective) -> Any:
    import torchzero as tz

    return tz.Optimizer(params, tz.m.SVRG(len(data)), tz.m.LR(_LR))


OPTIMIZERS: dict[str, Any] = {
    "SGD": lambda params, _: torch.optim.SGD(params, lr=_LR, momentum=0.9),
    "Natasha15, closure": _ours(tn.Natasha15, False),
    "Natasha2, closure": _ours(tn.Natasha2, False),
    "Natasha2, objective": _ours(tn.Natasha2, True),
    "SVRG, closure": _ours(tn.SVRG, False),
    "torchzero's SVRG": _torchzero_svrg,
}


class _Runner:
    """The inputs are random, since only the time matters."""

    def __init__(self, model: str, optimizer: str, device: torch.device, seed: int) -> None:
        torch.manual_seed(seed)
        build, shape, self.epochs = MODELS[model]
        self.model, self.device, self.passes = build().to(device), device, 0
        labels = torch.randint(10, shape[:1], device=device)
        self.batches = [(torch.randn(shape, device=device), labels) for _ in range(_EPOCH)]
        data = tn.Objective(self._loss, self.batches)
        self.opt = OPTIMIZERS[optimizer](self.model.parameters(), data)
        if hasattr(self.opt, "_escapes"):
            self.opt._escapes.is_due = lambda _: False  # The figures are for between searches.

    def _loss(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        self.passes += 1
        return F.cross_entropy(self.model(batch[0]), batch[1])

    def _closure(self, batch: tuple[Tensor, Tensor], backward: bool = True) -> Tensor:
        self.opt.zero_grad()
        loss = self._loss(batch)
        if backward:
            loss.backward()
        return loss

    def seconds_per_gradient(self) -> float:
        """Over whole epochs, snapshots included."""
        laps = self.epochs * (1 if getattr(self.opt, "objective", None) else 2)
        passes, start = self.passes, clock(self.device)
        for batch in self.batches * laps:
            self.opt.step(partial(self._closure, batch))
        return (clock(self.device) - start) / (self.passes - passes)

    def copies(self) -> float:
        held = [t for t in tree_leaves(dict(self.opt.state)) if isinstance(t, Tensor)]
        return sum(t.nbytes for t in held) / sum(p.nbytes for p in self.model.parameters())


def _measure(model: str, device: torch.device, rounds: int, seed: int) -> dict[str, Any]:
    runners = {name: _Runner(model, name, device, seed) for name in OPTIMIZERS}
    times = [
        {name: runner.seconds_per_gradient() for name, runner in runners.items()}
        for _ in tqdm(range(rounds + 1), desc=model, unit="round", leave=False, disable=None)
    ][1:]  # The first round warms up.
    return {
        name: {
            "milliseconds": [1000 * each[name] for each in times],
            "ratios": [each[name] / each["SGD"] for each in times],
            "copies": runner.copies(),
        }
        for name, runner in runners.items()
    }


def _suite(args: Any) -> None:
    names, rounds = (["10 tensors"], 1) if args.quick else (args.models, args.rounds)
    results = {
        name: [
            cli.saved(
                args.out,
                (name, args.device.type, args.threads, rounds, seed),
                partial(_measure, name, args.device, rounds, seed),
            )
            for seed in range(args.seeds)
        ]
        for name in names
    }

    def cell(name: str, optimizer: str) -> str:
        key = "milliseconds" if optimizer == "SGD" else "ratios"
        values = sorted(value for run in results[name] for value in run[optimizer][key])
        middle = statistics.median(values)
        return (
            f"{middle:.1f} ms"
            if key != "ratios"
            else f"{middle:.2f} ({values[0]:.2f} to {values[-1]:.2f})"
        )

    rows = [
        {"Optimizer": optimizer}
        | {name: cell(name, optimizer) for name in names}
        | {
            "Memory": ""
            if "torchzero" in optimizer
            else f"{results[names[0]][0][optimizer]['copies']:g}"
        }
        for optimizer in OPTIMIZERS
    ]
    caption = "Time per gradient over SGD's: the median and the range of interleaved rounds."
    cli.publish(args.out, "overhead", f"{caption}\n\n{cli.table(rows)}", results)


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.parser("overhead", __doc__, seeds=1)
    parser.add_argument("--rounds", type=cli.count, default=7, help="timings of each optimizer")
    cli.add_choices(parser, "models", MODELS)
    cli.run(parser, _suite, argv)
