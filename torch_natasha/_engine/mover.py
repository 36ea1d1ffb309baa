"""One update: weight decay, clipping, the rule, and the count."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.vectors import Vector
from .context import Context
from .options import Options
from .rules import Rule, SGDRule


def _clip_each_(vector: Vector, limit: float) -> None:
    space = vector.space
    squares = torch.stack([space.scalar(torch.linalg.vector_norm(part)) for part in vector]) ** 2
    factors = (limit / space.total(squares).sqrt()).nan_to_num_(1.0).clamp_max_(1.0)
    for part, factor in zip(vector, factors, strict=True):
        part.mul_(factor.to(part.device))


@dataclass
class Mover:
    context: Context
    options: Options
    rule: Rule

    def descend(
        self,
        estimate: Vector,
        bad: Tensor | None = None,
        *,
        decayed: bool = False,
        borrowed: bool = False,
        lr_factor: Tensor | float | None = None,
        each: bool = False,
    ) -> None:
        """Update along `estimate`, unless `bad`. It may be overwritten unless it is `borrowed`.

        `decayed` says that it includes the weight decay; `lr_factor` multiplies `lr`.
        With `each`, `max_grad_norm` bounds each tensor's norm.
        """
        oracle, rule, limit = self.context.oracle, self.rule, self.options.get("max_grad_norm")
        clipping: Tensor | float = 1.0
        if limit is not None or not isinstance(rule, SGDRule):
            if borrowed and (limit is not None or (not decayed and any(oracle.decay))):
                estimate = estimate.clone()
            if not decayed:
                estimate, decayed = oracle.decayed(estimate), True
            if limit is not None and each:
                _clip_each_(estimate, limit)
            elif limit is not None:
                estimate.scale_(clipping := estimate.clipping(limit))
        if lr_factor is not None:
            estimate.scale_(lr_factor)
        if bad is None:
            bad = torch.zeros((), device=oracle.space.device, dtype=torch.float32)
        if isinstance(rule, SGDRule):
            rule.apply(self.context, estimate, bad, decayed, clipping)
        else:
            rule.apply(self.context, estimate, bad)
        self.context.run.count_update(bad)
