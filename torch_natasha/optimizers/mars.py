"""MARS."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from .._base.checks import NonNegative, Positive
from .._base.groups import Group, learning_rate
from .._base.vectors import Vector, descend_
from .._engine.base_rule import BaseRule
from .._engine.context import Context
from .._engine.driver import Closure
from .._engine.optimizer import Optimizer
from .._engine.options import Base, ClipOptions, DecayOptions, takes
from .._replay import Batch
from .._replay.intake import Needs


@dataclass(kw_only=True)
class Options(ClipOptions, DecayOptions):
    max_grad_norm: Positive | None = 1.0
    base: Base | None = None
    gamma: NonNegative = 0.025
    exact: bool | None = None
    clip: Literal["global", "tensor"] = "global"
    decoupled_weight_decay: bool = True


@dataclass
class _Mars:
    started: Tensor | float = 0.0  # 1 once there is a previous gradient or point.

    def reset(self) -> None:
        self.started = 0.0


def _adamw(groups: list[Group]) -> torch.optim.Optimizer:
    # Fused, it skips a non-finite batch without a GPU synchronisation.
    fused = all(p.device.type in ("cpu", "cuda") for group in groups for p in group["params"])
    return torch.optim.AdamW(groups, betas=(0.95, 0.99), weight_decay=0.0, fused=fused)


class _Rule(BaseRule):
    """The base rule, after the decay if that is decoupled."""

    def __init__(self, options: Options) -> None:
        options.base = options.base or _adamw
        super().__init__(options)
        self._options = options

    def _shares_decay(self, group: Group) -> bool:
        return False

    def l2(self, group: Group) -> float:
        return 0.0 if self._options.decoupled_weight_decay else group["weight_decay"]

    def apply(self, context: Context, estimate: Vector, bad: Tensor) -> None:
        if self._options.decoupled_weight_decay:
            for group, indices in context.groups.chunks():
                if shrink := learning_rate(group) * group["weight_decay"]:
                    weights = context.weights.pick(indices)
                    descend_(weights, weights, lr=shrink, unless=bad)
        super().apply(context, estimate, bad)


class MARS(Optimizer):
    """AdamW on a gradient with a scaled recursive correction, clipped to `max_grad_norm` (1):

        c = g(x) + gamma * b / (1 - b) * (g(x) - g(previous x))

    b is the base rule's first beta, or its momentum. The default `base` is AdamW with betas (0.95,
    0.99) and no decay.

    The authors' code has `clip="tensor"`. It also leaves vectors to plain AdamW by default; for
    that, give them an optimizer of their own.

    Cost: two gradients per update, or one. Memory: 3 times the parameters, AdamW's state included.

    Args:
        base: Another optimizer to step by: its class, or any callable from groups to an optimizer.
        gamma: The strength of the correction.
        exact: True evaluates g(previous x) on the same batch. False reuses the previous batch's
            gradient, and works in an unchanged loop. The default is True if the first step has a
            closure or an objective.
        clip: Whether `max_grad_norm` bounds the norm over all parameters, or that of each tensor.
        decoupled_weight_decay: Apply `weight_decay` as AdamW does. False makes it an L2 term.

    Example:
        >>> opt = tn.MARS(model.parameters(), lr=3e-3)
        >>> batch_loss(batches[0]).backward()
        >>> opt.step()

    Reference: Yuan, Liu, Wu, Zhou and Gu, "MARS: Unleashing the Power of Variance Reduction for
    Training Large Models".
    """

    _options: Options

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options, _Rule(options))
        if not {"betas", "momentum"} & self.defaults.keys():
            raise ValueError("base must have betas or momentum: MARS corrects that running average")
        self._mars = self._memory.keep("mars", _Mars())
        self._memory.declare("previous")
        self._exact = False

    def _needs_now(self, closure: Closure | None) -> Needs:
        exact = self._options.exact
        self._exact = closure is not None or self.objective is not None if exact is None else exact
        return Needs(replay=self._exact)

    def _consume(self, batch: Batch) -> None:
        memory, oracle, started = self._memory, self._oracle, self._space.scalar(self._mars.started)
        gradient = oracle.decayed(batch.gradient().clone())
        if "previous" not in memory:
            memory["previous"] = self._weights.clone() if self._exact else self._space.zeros()
        previous = memory["previous"]
        before = oracle.decayed(batch.gradient(previous), previous) if self._exact else previous
        self._options.exact = self._exact
        correction = gradient.minus(before).scale_(started)
        bad = oracle.screen(correction.norm())
        previous.copy_(self._weights if self._exact else gradient, unless=bad)
        self._mars.started = (1 - bad).maximum(started)
        gradient.add_each_(correction, self._groups.each(self._factor))
        self._mover.descend(gradient, bad, decayed=True, each=self._options.clip == "tensor")

    def _factor(self, group: Group) -> float:
        beta = group["betas"][0] if "betas" in group else group["momentum"]
        return self._options.gamma * beta / (1 - beta)
