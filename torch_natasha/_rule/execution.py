"""Runs a plan: eagerly, compiled by us for `fused`, or under the user's `torch.compile`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from functools import lru_cache
from types import FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._precision import full_precision
from .._private import never_compiled, not_compiled_itself
from .batching import Batch
from .gradients import survey
from .plan import Plan, Request
from .settings import Number
from .step import step_batch

_BAD_RUN = 50
_LARGE = 2**19  # Entries.


class Outcome(NamedTuple):
    """`skipped` is 1 or 0. On a GPU it is a tensor, which nothing has waited for."""

    skipped: Tensor | float
    norm: Tensor | None = None


def _step_all(batches: list[Batch], request: Request) -> tuple[Tensor, Tensor | None]:
    """If any gradient is not finite, no weight moves."""
    with torch.no_grad():  # Dynamo passes over a frame in which it sees no tensor and no `torch`.
        found = survey(batches, request, may_read=False)
        _step_each(batches, found.largest, found.factor, found.live)
    return found.live, found.norm


def _step_each(batches: list[Batch], largest: list[Tensor], factor: Number, live: Number) -> None:
    for batch, entries in zip(batches, largest, strict=True):
        step_batch(batch, entries, factor, live)


@not_compiled_itself
def execute(plan: Plan | None) -> Outcome | None:
    """Under `torch.compile`, the only frame that gets compiled is the one with all the tensors."""
    if plan is None or not plan.batches:
        return None
    contexts, step_all = _begin(plan)
    try:
        live, norm = step_all(plan.batches, plan.request)
    finally:
        _close(contexts)
    return _finish(plan, live, norm)


@never_compiled
def _begin(plan: Plan) -> tuple[ExitStack, Callable[..., Any]]:
    contexts = ExitStack()
    if torch.is_inference_mode_enabled():
        contexts.enter_context(torch.inference_mode(False))
    contexts.enter_context(torch.no_grad())
    for device in {batch.weights[0].device for batch in plan.batches}:
        contexts.enter_context(full_precision(device))
    if plan.request.traced:
        return contexts, _own_copy(_step_all, _signature(plan.batches))
    return contexts, _step_fused if plan.fused else _step_eagerly


_close = never_compiled(ExitStack.close)


def _read(scalar: Any) -> float:
    return scalar.tolist()


def _may_read(batches: list[Batch]) -> bool:
    return all(batch.weights[0].is_cpu and not batch.form.capturable for batch in batches)


@never_compiled
def _step_eagerly(batches: list[Batch], request: Request) -> tuple[Tensor, Tensor | None]:
    if not _may_read(batches):
        return _step_all(batches, request)
    found = survey(batches, request, may_read=True)
    if _read(found.live):
        _step_each(batches, found.largest, _read(found.factor), 1.0)
    return found.live, found.norm


@never_compiled
def _step_fused(batches: list[Batch], request: Request) -> tuple[Tensor, Tensor | None]:
    """On a CPU, compiled code is the slower for a large batch, so that one runs eagerly."""
    small = [i for i, batch in enumerate(batches) if math.prod(batch.form.shape) < _LARGE]
    if len(small) == len(batches) or not _may_read(batches):
        return _compiler.run(_step_all, batches, request)
    found = survey(batches, request, may_read=True)
    if _read(found.live):
        for i in sorted({*range(len(batches))} - {*small}):
            step_batch(batches[i], found.largest[i], _read(found.factor), 1.0)
        if small:
            chosen, largest = [batches[i] for i in small], [found.largest[i] for i in small]
            _compiler.run(_step_each, chosen, largest, found.factor, found.live)
    return found.live, found.norm


@never_compiled
def _finish(plan: Plan, live: Tensor, norm: Tensor | None) -> Outcome:
    skipped: Any = 1 - (_read(live) if _may_read(plan.batches) else live)
    if not isinstance(skipped, Tensor) and skipped:
        return Outcome(skipped)
    if plan.clocks:
        torch._foreach_add_(plan.clocks, 1)
    return Outcome(skipped, norm)


def _signature(batches: list[Batch]) -> Hashable:
    return tuple((batch.form, batch.weights[0].device) for batch in batches)


@lru_cache(maxsize=256)
def _own_copy(function: Any, signature: Hashable) -> Callable[..., Any]:
    """Dynamo keeps only a few versions of a function, and would then make its shapes dynamic."""
    name = f"{function.__name__}_{hash(signature) % 2**32:x}"
    return FunctionType(function.__code__.replace(co_name=name), function.__globals__)


class _Compiler:
    def __init__(self) -> None:
        self.works = True

    @staticmethod
    @lru_cache(maxsize=256)
    def compiled(function: Any, signature: Hashable) -> Callable[..., Any]:
        return torch.compile(
            _own_copy(function, ("fused", signature)), dynamic=False, fullgraph=True
        )

    def run(self, function: Any, batches: list[Batch], *others: Any) -> Any:
        if self.works:
            try:
                return self.compiled(function, _signature(batches))(batches, *others)
            except Exception as error:
                # The compiler's errors come before its code has run, so nothing has changed yet.
                if not type(error).__module__.startswith(("torch._dynamo", "torch._inductor")):
                    raise
                self.works = False
                warnings.warn(
                    "fused=True could not compile the update, so it runs eagerly. Install a C++ "
                    f"compiler, or Triton for a GPU. ({str(error).strip().splitlines()[0]})",
                    stacklevel=2,
                )
        return function(batches, *others)


_compiler = _Compiler()


def warn_of_bad_run(length: Tensor | float) -> None:
    """`length` counts the skipped steps in a row. A GPU's count is not read."""
    if not isinstance(length, Tensor) and length == _BAD_RUN:
        warnings.warn(
            f"{_BAD_RUN} gradients in a row were not finite, and were left out. Check the data "
            "and the loss; if training diverged, lower lr.",
            stacklevel=4,
        )
