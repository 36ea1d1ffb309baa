"""Runs a plan: eagerly, compiled by us for `fused`, or under the user's `torch.compile`."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import torch

from .._private import never_compiled, not_compiled_itself
from .gradients import Survey
from .plan import Plan
from .step import step_all


class _Compiler:
    def __init__(self) -> None:
        self.works = True

    @cached_property
    def _compiled(self) -> Any:
        return torch.compile(step_all, dynamic=False)

    @never_compiled
    def run(self, plan: Plan) -> Survey:
        if self.works:
            try:
                return self._compiled(plan.cohorts, plan.request)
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
        return step_all(plan.cohorts, plan.request)


_compiler = _Compiler()


@not_compiled_itself
def execute(plan: Plan | None) -> Survey | None:
    """Under `torch.compile`, the only frame that gets compiled is the one with all the tensors."""
    if plan is None or not plan.cohorts:
        return None
    return _compiler.run(plan) if plan.fused else step_all(plan.cohorts, plan.request)
