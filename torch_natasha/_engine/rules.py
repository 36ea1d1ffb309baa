"""Update rules, which turn a gradient estimate into a move; and the default one, SGD's."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._base.checks import BELOW_ONE, CALLABLE, LEARNING_RATE, NONE, NONNEGATIVE, check
from .._base.groups import Group, learning_rate
from .._base.memory import Layout
from .._base.vectors import Vector, descend_
from .context import Context
from .groups import effective_lr, is_mirror, proximal
from .options import Options

_RANGES = {
    "lr": LEARNING_RATE,
    "momentum": BELOW_ONE,
    "weight_decay": NONNEGATIVE,
    "prox": CALLABLE | NONE,
}


class Rule(ABC):
    """It keeps its tensors in `context.memory`; under FSDP2 they are this process's parts.

    Attributes:
        defaults: What a parameter group holds, as in `torch.optim`.
        base: Another optimizer that the rule steps by. Checkpoints include it.
        starts_empty: As with AdamW, a checkpoint has no tensors before the first step.
    """

    defaults: Group
    base: torch.optim.Optimizer | None = None
    takes_complex = False
    starts_empty = False

    @abstractmethod
    def apply(self, context: Context, estimate: Vector, bad: Tensor) -> None:
        """Move, unless `bad`, without changing `estimate`. It includes the L2 term's gradient."""

    def check(self, group: Group) -> None:
        """Refuse a bad value in the defaults or in a group."""
        for key in _RANGES.keys() & group.keys():
            group[key] = check(key, group[key], _RANGES[key])

    def attach(self, context: Context) -> None:
        """Called once, when the constructor's groups are there."""
        return

    def add_group(self, group: Group) -> None:
        """Called for every group, the constructor's included."""
        self.check(group)

    def l2(self, group: Group) -> float:
        """The part of a group's weight decay that is a term of the objective."""
        return group["weight_decay"]

    def layouts(self, p: Tensor, group: Group) -> dict[str, Layout]:
        """Every tensor, scalars aside, that the rule may keep for a parameter."""
        return {"momentum_buffer": Layout.like(p)}

    def describe(self) -> str:
        """Lines for the optimizer's `repr`."""
        return "" if self.base is None else f"    base: {type(self.base).__name__}\n"

    def make_state(self) -> None:
        """Create what a first step would, if the rule `starts_empty`."""
        return

    def receive(self, group: Group, slots: dict[Tensor, dict[str, Any]], version: int) -> bool:
        """Adapt a saved group and its parameters' state, in place. True if names have changed."""
        return False


def common_defaults(options: Options) -> Group:
    return {name: options.get(name) for name in ("lr", "weight_decay", "prox")}


class SGDRule(Rule):
    """`torch.optim.SGD`'s update, and then the group's proximal step."""

    def __init__(self, options: Options, momentum: float) -> None:
        """`momentum` is the algorithm's default."""
        chosen = momentum if options.get("momentum") is None else options.get("momentum")
        self.defaults = common_defaults(options) | {"momentum": chosen}

    def check(self, group: Group) -> None:
        super().check(group)
        for key in ("maximize", "nesterov", "dampening"):
            if group.get(key):
                raise ValueError(f"{key} must come with a rule that has it: base=torch.optim.SGD")

    def apply(
        self,
        context: Context,
        estimate: Vector,
        bad: Tensor,
        decayed: bool = True,
        clipping: Tensor | float = 1.0,
    ) -> None:
        """Unless `decayed`, the kernel adds the L2 term. `clipping` has shortened the estimate."""
        groups, weights = context.groups, context.weights
        origins = {i: weights.parts[i].clone() for g, i in groups.with_prox() if is_mirror(g)}
        for group, indices in groups.chunks():
            momentum = group["momentum"]
            descend_(
                weights.pick(indices),
                estimate.pick(indices),
                buffers=context.memory.lasting("momentum_buffer").pick(indices)
                if momentum
                else None,
                lr=learning_rate(group),
                momentum=momentum,
                decay=0.0 if decayed else group["weight_decay"],
                unless=bad,
            )
        for group, i in groups.with_prox():
            if i not in groups.absent:
                # Momentum lengthens the gradient's step and clipping shortens it. The term's step
                # must follow, or the solution would move.
                x, clipping = weights.parts[i], float(clipping)
                landing = proximal(
                    group,
                    weights.space.params[i],
                    x,
                    effective_lr(group) * clipping,
                    origins.get(i),
                )
                x.copy_(torch.where(bad.to(x.device, torch.bool), x, landing))
