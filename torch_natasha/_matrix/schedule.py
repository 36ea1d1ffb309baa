"""`total_steps`: a linear warm-up, and then a linear decay to zero.

As under torch's schedulers, a group's "lr" is that of its next step. "peak_lr" is the one that the
user gave, and "scheduled_lr" our copy of "lr", by which a write from outside is noticed. A group
counts its own "schedule_step", so that a weight without a gradient does not fall behind.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._base.groups import Group

_WARM_UP = 0.03
_GRACE = 0.01  # A loop that is off by a few steps may still end, and save its model.


def join(group: Group, groups: list[Group]) -> None:
    """A group that is added later starts where the others are."""
    if "schedule_step" not in group:
        group["schedule_step"] = max(int(each.get("schedule_step", 0)) for each in [group, *groups])
    if group.get("scheduled_lr") is None:
        group.setdefault("peak_lr", None)
        follow(group)


def follow(group: Group) -> None:
    """Write the learning rate for the group's place in its schedule."""
    if group["total_steps"] is None:
        if group["peak_lr"] is not None:
            group["lr"] = group["peak_lr"]
        group["peak_lr"] = group["scheduled_lr"] = None
        return
    if group["peak_lr"] is None:
        group["peak_lr"] = group["lr"]
    done = group["schedule_step"]
    if group["capturable"] and group["params"]:  # A graph counts on the device.
        done = group["schedule_step"] = torch.as_tensor(done, device=group["params"][0].device)
    else:
        done = group["schedule_step"] = int(done)
    lr = group["scheduled_lr"] = group["peak_lr"] * share_of_peak(done, group["total_steps"])
    own = group["lr"]
    if not isinstance(lr, Tensor):
        group["lr"] = lr
    elif isinstance(own, Tensor) and own is not group["peak_lr"] and own.device == lr.device:
        own.copy_(lr.view_as(own))  # A captured graph reads this very tensor.
    else:
        group["lr"] = lr.clone()


def share_of_peak(done: Any, total: int) -> Any:
    """For the step after `done` others, which is a number or a tensor. The last one's stays."""
    rise = math.ceil(_WARM_UP * total)
    fall = max(1, total - rise)
    if isinstance(done, Tensor):
        return torch.minimum((done + 1) / rise, (total - done).clamp_min(1) / fall)
    return min((done + 1) / rise, max(1, total - done) / fall)


def begin_step(groups: list[Group]) -> None:
    for group in groups:
        if group["total_steps"] is not None:
            _refuse_misuse(group)
    for group in groups:
        follow(group)


def end_step(groups: list[Group]) -> None:
    for group in groups:
        group["schedule_step"] += 1
        follow(group)


def _on_host(value: Tensor | float | None) -> float | None:
    """None for a value on a GPU, which is not read."""
    if isinstance(value, Tensor):
        return value.view(1).tolist()[0] if value.is_cpu else None
    return value


def _refuse_misuse(group: Group) -> None:
    if "initial_lr" in group:  # The mark of torch's schedulers.
        raise ValueError(
            "This optimizer has both total_steps and a learning rate scheduler. Leave out one of "
            "them. The transformers Trainer always adds a scheduler."
        )
    if group["scheduled_lr"] is not None and _on_host(group["lr"]) != _on_host(
        group["scheduled_lr"]
    ):
        raise ValueError(
            'A group\'s "lr" has been changed, but total_steps sets it at every step. Change the '
            'group\'s "peak_lr" instead, or leave out total_steps and use your own schedule.'
        )
    total = group["total_steps"]
    if (_on_host(group["schedule_step"]) or 0) >= total + int(_GRACE * total):
        raise RuntimeError(
            f"The run has gone past total_steps={total}, where the learning rate ends near zero. "
            "To train on, raise total_steps in each of opt.param_groups."
        )
