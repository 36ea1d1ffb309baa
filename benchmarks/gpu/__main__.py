"""Tests, costs and races on a GPU. Each command takes under ten minutes, and needs no network.

"check" runs the tests that take a device, and measures a step's time and memory. "race" trains a
GPT by the clock, and "cifar" a ResNet on the data in --data. Each result goes into OUT/gpu.json as
it comes, and from a real GPU into benchmarks/results too. With --device cpu --quick it rehearses.
"""

from __future__ import annotations

import multiprocessing
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from ..shared import cli
from . import cost, races, tests
from .record import Record

_SHARE_OF_TESTS = 0.65


def _started(function: Callable[..., Any], *args: Any) -> Any:
    process = multiprocessing.get_context("spawn").Process(target=function, args=args)
    process.start()
    return process


def _end(process: Any, deadline: float) -> None:
    process.join(max(0.0, deadline - time.monotonic()))
    process.kill()
    process.join()


def _check(args: Any, deadline: float) -> None:
    """Compiling takes minutes of one core, so it fills the compiler's cache beside the tests."""
    warming = [_started(cost.measure, args, *case) for case in cost.cases(args) if case[2]]
    tests_end = deadline - (1 - _SHARE_OF_TESTS) * args.seconds
    tests.run(args, tests_end - time.monotonic())
    for process in warming:
        _end(process, tests_end)
    _end(_started(cost.run, args), deadline)


def _suite(args: Any) -> None:
    deadline = time.monotonic() + args.seconds
    if args.command == "cifar" and not (args.data or args.quick):
        sys.exit("error: name the folder with CIFAR-10: make gpu-cifar DATA=folder")
    if args.command == "check":
        _check(args, deadline)
    else:
        _end(_started(races.run, args), deadline)
    record = Record(args)
    print(f"\n{record.text()}\n\nThe results are in {record.paths[-1]}.")
    if not record.is_clean(("tests", "cost") if args.command == "check" else (args.command,)):
        sys.exit("error: something failed, or did not finish in time")


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.parser("gpu", __doc__)
    parser.add_argument("command", choices=["check", "race", "cifar"])
    cli.add_training_arguments(parser)
    parser.add_argument(
        "--seconds", type=cli.count, default=560, help="it is cut short after these"
    )
    parser.add_argument("--select", default="", help='only the tests that match, as pytest\'s "-k"')
    parser.set_defaults(device="cuda", seeds=1, points=10, trials=3)
    cli.run(parser, _suite, argv)
