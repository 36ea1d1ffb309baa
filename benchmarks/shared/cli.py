"""What the suites' commands share: arguments, saved results and tables."""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import shlex
import shutil
import statistics
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

from . import data


def count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be an integer >= 1, got {text!r}")
    return int(text)


def _device(text: str) -> torch.device:
    try:
        return torch.zeros(1, device=text).device
    except (RuntimeError, AssertionError) as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not available: {error}") from error


def parser(name: str, description: str | None, seeds: int | None = None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(
        f"python -m benchmarks {name}",
        description=description,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    made.add_argument(
        "--out", type=Path, default=Path("runs") / name, help="folder for the results"
    )
    made.add_argument("--device", type=_device, default="cpu", help="such as cpu or cuda")
    made.add_argument("--threads", type=count, default=1, help="torch's CPU threads")
    made.add_argument("--quick", action="store_true", help="a run of seconds, to check the set-up")
    if seeds:
        made.add_argument("--seeds", type=count, default=seeds, help="runs to average")
    return made


def add_data_arguments(made: argparse.ArgumentParser) -> None:
    made.add_argument("--data", type=Path, help="folder with the data, as torchvision lays it out")
    made.add_argument(
        "--download", action="store_true", help="fetch missing data into --data, or ./data"
    )


def add_training_arguments(made: argparse.ArgumentParser) -> None:
    add_data_arguments(made)
    made.add_argument("--results", type=Path, help="folder of finished runs, if not OUT/results")
    made.add_argument("--trials", type=count, default=4, help="the fewest learning rates to try")
    made.set_defaults(flush_denormal=True)  # Or they would slow down some optimizers on a CPU.


def uses_bundled_digits(args: Any) -> bool:
    return args.quick and not (args.data or args.download)


def images(args: Any, name: str) -> tuple[data.Images, data.Images]:
    if uses_bundled_digits(args):
        return data.bundled_digits()
    return data.load(name, args.data or Path("data"), args.download)


def add_choices(
    made: argparse.ArgumentParser, name: str, choices: Iterable[str], **options: Any
) -> None:
    """An argument that picks some of `choices`; by default, all."""
    listed = ", ".join(map(repr, choices))
    options = {"default": list(choices), "help": f"any of {listed}"} | options
    made.add_argument(f"--{name}", nargs="+", choices=list(choices), metavar="NAME", **options)


def tensorboard_command(folder: Path) -> str:
    """It names this environment's own program, since `make` does not activate the environment."""
    program = shutil.which("tensorboard", path=Path(sys.executable).parent) or "tensorboard"
    return shlex.join([program, "--logdir", str(folder / "tensorboard")])


def run(
    made: argparse.ArgumentParser, suite: Callable[[Any], None], argv: Sequence[str] | None
) -> None:
    args = made.parse_args(argv)
    torch.set_num_threads(args.threads)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        made.error(f"--out must be a folder that can be written to: {error}")
    torch.set_flush_denormal(getattr(args, "flush_denormal", False))
    try:
        suite(args)
    except data.DataError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(f"Interrupted. Finished runs are saved in {args.out}.")
    finally:
        torch.set_flush_denormal(False)


def saved(folder: Path, key: object, compute: Callable[[], Any]) -> Any:
    """The result stored under `key`, computed if there is none. This is how a suite resumes."""
    path = folder / "runs" / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.tmp")
        partial.write_text(json.dumps({"key": repr(key), "result": compute()}))
        partial.replace(path)
    return json.loads(path.read_text())["result"]


def spread(values: Sequence[float], style: str) -> str:
    """The mean, and the standard deviation if there is one."""
    mean = statistics.fmean(values)
    if len(values) < 2 or not abs(mean) < float("inf"):
        return format(mean, style)
    return f"{mean:{style}} ± {statistics.stdev(values):{'.0e' if style.endswith('e') else style}}"


def table(rows: Sequence[dict[str, Any]]) -> str:
    """Markdown that also reads well in a terminal."""
    lines = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def publish(folder: Path, name: str, text: str, results: Any) -> None:
    (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    (folder / f"{name}.json").write_text(json.dumps(results, indent=1))
    print(f"\n{text}\n")
