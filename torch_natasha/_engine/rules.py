"""Update rules, which turn a gradient estimate into a move: SGD's with `prox`, or the user's."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import BELOW_ONE, CALLABLE, NONE, NONNEGATIVE, RATE, check
from .._context import Context
from .._groups import CODE, Group, effective_lr, is_mirror, parameters, proximal, rate, sharded_like
from .._memory import Layout
from .._vectors import Vector, descend_
from .options import RuleOptions

_RANGES = {"lr": RATE, "momentum": BELOW_ONE, "weight_decay": NONNEGATIVE, "prox": CALLABLE | NONE}


class Rule(ABC):
    """It keeps its tensors in `context.memory`; under FSDP2 they are this process's parts.

    Attributes:
        defaults: What a parameter group holds, as in `torch.optim`.
        lasting: The entries of a parameter's state that outlive a change in the set of parameters.
        base: Another optimizer that the rule steps by. Checkpoints include it.
    """

    defaults: Group
    lasting: ClassVar[tuple[str, ...]] = ()
    base: torch.optim.Optimizer | None = None
    takes_complex = False

    @abstractmethod
    def apply(self, context: Context, estimate: Vector, bad: Tensor) -> None:
        """Move, unless `bad`, without changing `estimate`. It includes the L2 term's gradient."""

    def check(self, group: Group) -> None:
        """Refuse a bad value in the defaults or in a group."""
        for key in _RANGES.keys() & group.keys():
            group[key] = check(key, group[key], _RANGES[key])

    def attach(self, groups: list[Group]) -> None:
        """Called once, with the constructor's groups."""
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

    def migrate(self, group: Group, slots: dict[Tensor, dict[str, Any]]) -> None:
        """Bring a group and its parameters' state up from format 2, in place."""
        return


def _defaults(options: RuleOptions) -> Group:
    return {"lr": options.lr, "weight_decay": options.weight_decay, "prox": options.prox}


class SGDRule(Rule):
    """`torch.optim.SGD`'s update, and then the group's proximal step."""

    lasting = ("momentum_buffer",)

    def __init__(self, options: RuleOptions, momentum: float) -> None:
        """`momentum` is the algorithm's default."""
        chosen = momentum if options.momentum is None else options.momentum
        self.defaults = _defaults(options) | {"momentum": chosen}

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
                lr=rate(group),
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


def _for_base(group: Group) -> Group:
    """The base optimizer never sees our decay or `prox`, and keeps its own."""
    return {key: value for key, value in group.items() if key not in {"weight_decay", *CODE}}


class BaseRule(Rule):
    """Hands the estimate to the user's optimizer, as the parameters' gradient."""

    lasting = ("base",)

    def __init__(self, options: RuleOptions) -> None:
        if options.momentum:
            raise ValueError(
                "momentum must be 0 or None when base is given. Set it on the base rule: "
                "base=functools.partial(torch.optim.SGD, momentum=0.9)"
            )
        self.defaults, self._build = _defaults(options), options.base

    def check(self, group: Group) -> None:
        super().check(group)
        if group.get("prox") is not None:
            raise ValueError(
                "prox must be None when base is given: a proximal step is only right for the "
                "default rule, whose step length is known. Drop one of the two."
            )

    def attach(self, groups: list[Group]) -> None:
        """Build the base optimizer, and show its options in our groups for schedulers to set."""
        base = vars(self).pop("_build")([_for_base(group) for group in groups])
        if not isinstance(base, torch.optim.Optimizer):
            raise ValueError(
                "base must be a callable from parameter groups to an optimizer, such as "
                f"torch.optim.AdamW or a partial of it; it returned {type(base).__name__}"
            )
        closure = inspect.signature(base.step).parameters.get("closure")
        if closure is not None and closure.default is closure.empty:
            raise ValueError(
                f"base must step from gradients alone, and {type(base).__name__} needs a closure. "
                "Use a rule such as torch.optim.AdamW."
            )
        self.base = base
        pairs = zip([self.defaults, *groups], [base.defaults, *base.param_groups], strict=True)
        for ours, theirs in pairs:
            ours.update(_for_base(theirs) | ours)
            self.check(ours)

    def add_group(self, group: Group) -> None:
        self.check(group)
        if self.base is not None:
            self.base.add_param_group(_for_base(group))
            group.update(_for_base(self.base.param_groups[-1]) | group)

    def apply(self, context: Context, estimate: Vector, bad: Tensor) -> None:
        base: Any = self.base
        if getattr(base, "_step_supports_amp_scaling", False):  # Fused rules skip on the device.
            base.grad_scale, base.found_inf = None, bad
        elif bool(bad):
            return
        for group, theirs in zip(context.groups.all, base.param_groups, strict=True):
            theirs.update({key: value for key, value in _for_base(group).items() if key in theirs})
        gradients = {
            p: sharded_like(p, part.to(p.dtype))
            for i, (p, part) in enumerate(zip(estimate.space.params, estimate, strict=True))
            if i not in context.groups.absent
        }
        _step_on(base, gradients)
        for group, theirs in zip(context.groups.all, base.param_groups, strict=True):
            group.update(_for_base(theirs))  # A rule may count in its groups.
        context.memory.link("base", base.state)


def _step_on(base: Any, gradients: dict[Tensor, Tensor]) -> None:
    step = type(base).step
    while getattr(step, "hooked", False):  # Torch's wrapper would fire the global hooks again.
        step = step.__wrapped__
    held = {p: p.grad for p in parameters(base.param_groups)}
    try:
        for p in held:
            p.grad = gradients.get(p)
        step(base)
    finally:
        for p, grad in held.items():
            p.grad = grad


def first_state(base: torch.optim.Optimizer) -> dict[Tensor, dict[str, Any]]:
    """The state that an optimizer makes at its first step. It and the weights stay as they are."""
    state, groups = base.state, base.param_groups
    base.state = made = defaultdict[Tensor, Any](dict)
    base.param_groups = [group | {"lr": 0 * group["lr"]} for group in groups]
    try:
        with torch.no_grad():
            _step_on(base, {p: torch.zeros_like(p) for p in parameters(groups) if p.requires_grad})
    finally:
        base.state, base.param_groups = state, groups
    return made
