"""Training by the clock. In ten minutes, only the learning rates can be tuned."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..shared import cli, models
from ..shared.data import Images
from ..training import curves
from ..training.catalogue import Task
from ..training.contest import Contest, fastest
from ..training.methods import METHODS, Setting
from ..training.pictures import Pictures
from ..training.speed_up import speed_up
from ..training.tables import cell
from ..training.text import Text, byte_pairs, source_of
from .record import Record

_VOCABULARY, _LENGTH = 16_384, 512


class _MixedPrecision(Text):
    def loss(self, model: nn.Module, batch: Tensor) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.device.type != "cpu"):
            return super().loss(model, batch)


def _gpt(args: Any) -> Text:
    """transformers' GPT-2, on the Python source of torch and transformers."""
    import transformers

    each = 50_000 if args.quick else 36_000_000
    roots = [
        Path(importlib.util.find_spec(name).origin).parent for name in ("torch", "transformers")
    ]
    tokens = byte_pairs([text for root in roots for text in source_of(root, each)], _VOCABULARY)
    width, blocks, shape = (32, 1, (2, 16)) if args.quick else (512, 6, (32, _LENGTH))
    config = transformers.GPT2Config(
        vocab_size=_VOCABULARY, n_positions=_LENGTH, n_embd=width, n_layer=blocks, n_head=8,
        resid_pdrop=0.0, embd_pdrop=0.0, attn_pdrop=0.0, bos_token_id=0, eos_token_id=0,
        use_cache=False,
    )  # fmt: skip
    held = 8 * shape[0]
    return _MixedPrecision(
        lambda: transformers.GPT2LMHeadModel(config), tokens, shape, held, args.device
    )


def _resnet20(args: Any) -> Pictures:
    if args.data:
        sets = cli.images(args, "cifar10")
    else:  # A rehearsal on noise.
        sets = (Images(torch.randint(256, (80, 3, 32, 32)), torch.randint(10, (80,))),) * 2
    small = {"images": 32, "batch_size": 8} if args.quick else {}
    return Pictures(models.resnet20, *sets, args.device, augment=True, **small)


_TASKS = {
    "race": Task("GPT", "Test loss", 1000, _gpt, {"adamw": 1e-3, "muon": 4e-3}),
    "cifar": Task(
        "ResNet-20, CIFAR-10", "Test error (%)", 12 * 352, _resnet20, {"adamw": 8e-3, "sgd": 0.2},
        epoch=352,
    ),
}  # fmt: skip
_OURS = {"race": ["natashaw"], "cifar": ["natashaw", "natasha2-on-w"]}


def _entrants(contest: Contest, ours: list[str]) -> Iterator[Setting]:
    """Ours get tuned AdamW's arguments, and come before the other rival in case time runs out."""
    for name, first in contest.task.rates.items():
        start = Setting(name, first, max(METHODS[name].decays))
        yield (best := contest.best(lambda lr, at=start: at._replace(lr=lr), first))
        if name == "adamw":
            yield from (best._replace(method=method) for method in ours)


def run(args: Any) -> None:
    record, contest = Record(args), Contest(args, args.command, task=_TASKS[args.command])
    rows, settings, measure = dict[str, Any](), dict[str, Setting](), contest.task.measure
    record.write(args.command, [], finished=False)
    for setting in _entrants(contest, _OURS[args.command]):
        settings[setting.method] = setting
        row = {"Optimizer": METHODS[setting.method].title, "`lr`": f"{setting.lr:g}"}
        row[measure] = cell(contest.task, contest.tests(setting))
        rows[setting.method] = row | {"Seconds": "", "Speed-up over AdamW, in seconds": ""}
        record.write(args.command, list(rows.values()), finished=False)
    times = contest.step_times(settings)
    for name, row in rows.items():
        row["Seconds"] = f"{contest.steps * fastest(times, name):.1f}"
    runs = {name: contest.seeds(setting) for name, setting in settings.items()}
    panel = curves.Panel(contest.task.title, measure, runs)
    curves.write_logs(args.out / "tensorboard" / args.command, panel, times)
    for name in [name for name in ("natashaw", "muon") if name in rows]:
        record.write(args.command, list(rows.values()), finished=False)
        saved = speed_up(
            lambda share, at=settings[name]: contest.mean(at, max(1, round(share * contest.steps))),
            contest.mean(settings["adamw"]),
        )
        ratio = saved.times(fastest(times, "adamw") / fastest(times, name))
        rows[name]["Speed-up over AdamW, in seconds"] = str(ratio)
    record.write(args.command, list(rows.values()), finished=True)
