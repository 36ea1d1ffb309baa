"""What both optimizers do around a step, on the host."""

from __future__ import annotations

from collections.abc import MutableMapping

from torch import Tensor

from .._groups import Group, is_being_captured, parameters
from .flattened import Fsdp1Watch
from .forms import Forms
from .gradients import Survey
from .plan import Gradients, Order, Plan, plan
from .skips import Skips
from .state import Slot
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
