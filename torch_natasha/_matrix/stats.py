"""What NatashaW reports. Each layer's step is computed again when asked for, and never recorded."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.groups import Group
from .._base.vectors import local
from .forms import Forms
from .gradients import Request
from .plan import Order, plan
from .shapes import Reading, reading
from .state import Slot
from .step import measure


@dataclass(frozen=True)
class LayerStats:
    """The latest update of one parameter, without its weight decay.

    Attributes:
        lr: The learning rate that was applied.
        over_weight: The update's norm over the parameter's.
        over_adamw: Its norm over that of AdamW's step from the same state.
        angle: In degrees, between it and AdamW's step.
    """

    lr: float
    over_weight: float
    over_adamw: float
    angle: float


@dataclass(frozen=True)
class NatashaWStats:
    """A reading of `NatashaW.stats`.

    Attributes:
        steps: The steps so far, skipped ones included.
        skipped_steps: Those that a NaN or infinite gradient stopped, since the optimizer was built.
        lr: The first group's learning rate in the latest step, or None before one.
        layers: For each parameter that has been updated, by its name or else its index.
    """

    steps: int
    skipped_steps: int
    lr: float | None
    layers: dict[str, LayerStats]


def layer_stats(
    p: Tensor, slot: Slot, group: Group, lr: float, loss_scale: Tensor | None
) -> LayerStats:
    """A shard is taken for a whole matrix, so that one rank may look without the others."""
    weight, own = local(p).detach(), {name: local(value) for name, value in slot.items()}
    flattens = reading(p.shape, group["precondition"]) is not Reading.ENTRIES
    group = group | {"params": [weight], "precondition": flattens, "fused": False}
    gradient = None if p.grad is None else local(p.grad).to_dense()
    if gradient is None or gradient.shape != weight.shape or not 0 < gradient.norm() < math.inf:
        # One that neither turns the momentum nor confirms it.
        gradient, loss_scale = 1e-3 * own["exp_avg"], None
    order = Order(Request(loss_scale=loss_scale))
    made = plan([group], {weight: own}, {weight: gradient}, order, Forms())
    ours, adamws, inner = measure(made.cohorts[0], made.request).tolist()
    size = float(torch.linalg.vector_norm(weight))
    if not ours * adamws:
        return LayerStats(lr, 0.0, 1.0, 0.0)
    angle = math.degrees(math.acos(max(-1.0, min(1.0, inner / math.sqrt(ours * adamws)))))
    over_weight = lr * math.sqrt(ours) / size if size else math.inf
    return LayerStats(lr, over_weight, math.sqrt(ours / adamws), angle)
