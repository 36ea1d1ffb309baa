"""A step's own time and peak memory, beside fused AdamW and `torch.optim.Muon`."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torch_natasha._matrix import stepper

from ..scaling.weights import GPT2, Stepper, llama, weights
from ..shared.timing import clock
from ..training.methods import METHODS
from .record import Record

_MODELS = {"GPT-2 small": partial(weights, *GPT2), "Llama, 1.2B": llama}
_SMALL_MODELS = {
    "A small GPT-2": partial(weights, 16, 1, 80),
    "A small Llama": partial(llama, 32, 1, 80),
}
_STEPS = 20
Case = tuple[str, str, bool]  # The model, the method, and whether it is compiled.


def cases(args: Any) -> list[Case]:
    """The compiled ones are last, since they may not finish. A rehearsal compiles one."""
    models = list(_SMALL_MODELS if args.quick else _MODELS)
    eager = [(m, method, False) for m in models for method in ("adamw", "muon", "natashaw")]
    compiled = [(m, method, True) for m in models for method in ("natashaw", "muon")]
    return eager + (compiled[:1] if args.quick else compiled)


def _milliseconds(step: Callable[[], Any], device: torch.device) -> tuple[float, float]:
    """Those of a step, and those after which the host is free again if the GPU was idle."""
    host, start = 0.0, clock(device)
    for _ in range(_STEPS):
        step()
    whole = clock(device) - start
    for _ in range(_STEPS):
        clock(device)
        start = time.perf_counter()
        step()
        host += time.perf_counter() - start
    return 1000 * whole / _STEPS, 1000 * host / _STEPS


def _captured(step: Callable[[], Any]) -> Callable[[], None]:
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        step()
    return graph.replay


def measure(args: Any, model_name: str, method: str, compiled: bool) -> dict[str, str]:
    device, on_gpu = args.device, args.device.type == "cuda"
    with torch.device(device):
        model = (_MODELS | _SMALL_MODELS)[model_name]()
    options = {} if method == "muon" else {"capturable": on_gpu}
    options |= {"fused": True} if compiled and method == "natashaw" else {}
    opt = Stepper(model, method, **options).opt
    if compiled and method == "muon":
        opt.parts[0].step = torch.compile(opt.parts[0].step)
    for _ in range(3):
        opt.step()
    if options.get("fused") and not stepper._compiler.works:
        raise RuntimeError("fused=True fell back to the eager step")
    row = {"Model": model_name, "Optimizer": METHODS[method].title + ", compiled" * compiled}
    if on_gpu:
        torch.cuda.reset_peak_memory_stats(device)
    whole, host = _milliseconds(opt.step, device)
    row |= {"Step": f"{whole:.2f}", "Host": f"{host:.2f}", "Peak": "", "In a CUDA graph": ""}
    if on_gpu:
        size = sum(p.nbytes for p in model.parameters())
        row["Peak"] = f"{torch.cuda.max_memory_allocated(device) / size - 2:.2f}"  # Less p, p.grad.
        row["In a CUDA graph"] = f"{_milliseconds(_captured(opt.step), device)[0]:.2f}"
    return row


def run(args: Any) -> None:
    record, rows, failures = Record(args), list[dict[str, str]](), []
    for case in cases(args):
        record.write("cost", rows, False, failures)
        try:
            rows.append(measure(args, *case))
        except Exception as error:  # A small card lacks the memory for one, and can do the rest.
            failures.append(f"{case}: {error!r:.200}")
        torch.compiler.reset()
        gc.collect()
        torch.cuda.empty_cache()
    record.write("cost", rows, True, failures)
