"""What both optimizers do around a step, on the host."""

import warnings
from collections.abc import MutableMapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base.groups import Group, is_being_captured, parameters
from .._base.private import never_compiled, not_compiled_itself
from .flattened import Fsdp1Watch
from .forms import Forms
from .gradients import Survey
from .plan import Gradients, Order, Plan, plan
from .skips import Skips
from .state import Slot
from .step import step_all
from .weights import Weights


def gradients_of(groups: list[Group]) -> Gradients:
    return {p: p.grad for p in parameters(groups) if p.grad is not None}


class Stepper:
    """`rates` and `loss_scale` are those of the latest step."""

    def __init__(self) -> None:
        self.rates: list[Tensor | float] = []
        self.loss_scale: Tensor | None = None
        self.weights, self.skips, self._watch = Weights(), Skips(), Fsdp1Watch()
        self._forms = Forms()

    def plan(
        self,
        groups: list[Group],
        state: MutableMapping[Tensor, Slot],
        gradients: Gradients,
        order: Order,
    ) -> Plan | None:
        """It raises, if it does, before anything has changed."""
        self.weights.follow(groups)
        self._watch.check(bool(gradients))
        if not gradients:
            return None
        if is_being_captured(groups):
            _refuse_uncapturable(groups)
        else:
            self.skips.check(lambda: self.weights.names(groups))
        return plan(groups, state, gradients, order, self._forms)

    def note(self, groups: list[Group], planned: Plan, found: Survey) -> None:
        if not is_being_captured(groups):
            self.skips.note(planned.params, found.largest.clone(), planned.request.skip)
            rates = (group["lr"] for group in groups)
            self.rates = [lr.clone() if isinstance(lr, Tensor) else lr for lr in rates]
            self.loss_scale = planned.request.loss_scale


def _refuse_uncapturable(groups: list[Group]) -> None:
    for group in groups:
        if not group["capturable"]:
            raise RuntimeError(
                "A CUDA graph is capturing step(), whose replays would repeat this step's "
                "learning rate. Build the optimizer with capturable=True."
            )
        given = (group["lr"], group["peak_lr"], *group["betas"])
        if any(isinstance(value, Tensor) and value.is_cpu for value in given):
            raise RuntimeError(
                "A CUDA graph is capturing step(), and would freeze the value of an lr or a beta "
                "that is a CPU tensor. With capturable=True, put that tensor on the GPU."
            )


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
