"""Checkpoints of formats 2 and 3, whose rules kept one mean square for a whole matrix."""

from typing import Any

import torch
from torch import Tensor

from .._base.groups import Group
from .._base.shards import own_part, sharded_like
from .._base.vectors import as_kind_of, as_real, local

_SIDES = ("left_", "right_", "rows_", "columns_", "exp_avg_sq_")
_RETIRED = {
    "clock", "mean_square", "row_squares", "travel", "velocity", "samples", "power", "settled",
}  # fmt: skip


def is_retired(name: Any) -> bool:
    return name in _RETIRED or (isinstance(name, str) and name.startswith(_SIDES))


def migrate_group(group: Group, version: int) -> None:
    if version < 3:
        group.update(precondition=None, total_steps=None, schedule_step=0)
        group.update(fused=None, capturable=False, state_dtype=None, stochastic_rounding=True)
    if group.get("rank") == 0:
        group.update(rank=None, precondition=False)
    if group.get("precondition") is False and group.get("eps") is None:
        group["eps"] = 1e-8  # That is what None meant there.
    group.update(peak_lr=None, scheduled_lr=None)  # Its lr was the peak.
    group.pop("outer_steps", None)


def migrate_slot(p: Tensor, slot: dict[str, Any], group: Group) -> None:
    """The momentum and the count stay. A weight that had no second moment gets an estimate.

    Any entry but those two may be missing, as after a partial load of a folder.
    """
    old = {name: slot.pop(name) for name in list(slot) if is_retired(name)}
    if "exp_avg" not in slot:
        return
    beta1, beta2 = map(float, group["betas"])
    momentum, step = as_real(own_part(p, slot["exp_avg"])), max(1.0, float(slot["step"]))
    samples = max(1.0, float(old.get("samples", step)))  # Format 2 had a count of its own for them.
    squares = slot.get("exp_avg_sq")
    squares = None if squares is None else as_real(own_part(p, squares)).to(momentum.device)
    had_bases = any(name.startswith(_SIDES) for name in old)
    if squares is None or had_bases or not squares.any():
        least = (momentum.double() / (1 - beta1**step)).square() * (1 + beta1) / (1 - beta1)
        mean = _mean_square(p, old, least) / (1 - beta2**samples)
        squares = least.maximum(mean).mul_(1 - beta2**step).to(torch.result_type(momentum, 1.0))
    elif samples != step:
        squares = squares.view_as(momentum) * ((1 - beta2**step) / (1 - beta2**samples))
    for name, part in (("exp_avg", momentum), ("exp_avg_sq", squares)):
        slot[name] = sharded_like(p, as_kind_of(p, part))


def _mean_square(p: Tensor, old: dict[str, Any], least: Tensor) -> Tensor:
    """Of the gradient of each matrix. By itself it would give a first step of ten times `lr`."""
    saved = old.get("mean_square", old.get("power"))
    if saved is None:
        return least.mean()
    own = own_part(p, saved, range(saved.ndim)) if saved.ndim else local(saved)
    return own.to(least).view(*own.shape, *[1] * (least.ndim - own.ndim))
