"""What NatashaW's step costs as models grow: time, kernels, memory, and traffic between processes.

Run it on an idle machine. Gradients and inputs are random, since only the cost matters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ..shared import cli
from .compiled import compiled_counts
from .counts import COUNTED, counts
from .sharded import sharded
from .times import WHOLE_STEPS, host_time, own_time, whole_step
from .weights import BLOCKS, GPT2

_WIDTHS = (128, 256, 512, 768)
_QUICK = (72, 1, 80)


def _suite(args: Any) -> None:
    def rows(measure: Callable[[Any], Any], cases: Sequence[Any], kind: str) -> list[Any]:
        key = (kind, args.quick, args.device.type, args.threads)
        return [cli.saved(args.out, (*key, case), partial(measure, case)) for case in cases]

    size, blocks = _QUICK if args.quick else GPT2, 2 if args.device.type == "cpu" else GPT2[1]
    results = {
        "The optimizer's own nanoseconds for each parameter, on transformer blocks": rows(
            partial(own_time, device=args.device, fused=not args.quick),
            [_QUICK] if args.quick else [(width, blocks, 0) for width in _WIDTHS],
            "own",
        ),
        "An eager step on GPT-2's blocks, as on a GPU. Memory is in times the parameters'": rows(
            partial(counts, size=_QUICK if args.quick else BLOCKS), list(COUNTED), "blocks"
        ),
        "The same with the tables": rows(
            partial(counts, size=size), [] if args.quick else list(COUNTED)[:3], "counts"
        ),
        "The compiled step on GPT-2's blocks, as the compiler plans it for an H100": rows(
            compiled_counts, [] if args.quick else [BLOCKS], "compiled"
        ),
        "The host's milliseconds in a step, with as many weights as GPT-2's blocks": rows(
            host_time, [not args.quick], "host"
        ),
        "Seconds in a whole step": rows(
            partial(whole_step, device=args.device), [] if args.quick else [*WHOLE_STEPS], "whole"
        ),
        "NatashaW on GPT-2 under FSDP2": rows(
            partial(sharded, size=size), [1] if args.quick else [2], "sharded"
        ),
    }
    text = "\n\n".join(
        f"{title}:\n\n{cli.table(found)}" for title, found in results.items() if found
    )
    cli.publish(args.out, "scaling", text, results)


def main(argv: Sequence[str] | None = None) -> None:
    cli.run(cli.parser("scaling", __doc__), _suite, argv)
