"""`total_steps`: a linear warm-up, and then a linear decay to zero.

A group counts its own "schedule_step", so that a weight without a gradient does not fall behind.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from .._groups import Group

_WARM_UP = 0.03


def learning_rate(group: Group) -> Tensor | float:
    """That of the step under way. After the schedule's end it stays at the last step's."""
    if (total := group["total_steps"]) is None:
        return group["lr"]
    rise, done = math.ceil(_WARM_UP * total), group["schedule_step"]
    if group["capturable"]:  # A graph counts on the device.
        group["schedule_step"] = torch.as_tensor(done, device=group["params"][0].device)
        done = group["schedule_step"].clamp_max(total - 1)
        return group["lr"] * torch.minimum((done + 1) / rise, (total - done) / max(1, total - rise))
    group["schedule_step"] = int(done)
    done = min(int(done), total - 1)
    return group["lr"] * min((done + 1) / rise, (total - done) / max(1, total - rise))


def warn_if_misused(groups: list[Group], said: set[str]) -> None:
    """Call before a step. What is in `said` is not said again."""
    for group in groups:
        for problem in _problems(group):
            if problem not in said:
                said.add(problem)
                warnings.warn(problem, stacklevel=4)


def _problems(group: Group) -> Iterator[str]:
    if (total := group["total_steps"]) is None:
        return
    if "initial_lr" in group:  # The mark of torch's schedulers.
        yield (
            "This optimizer has both total_steps and a learning rate scheduler, so the two "
            "schedules are multiplied. Leave out one of them."
        )
    done = group["schedule_step"]
    if isinstance(done, Tensor):  # A GPU's count is not read.
        done = done.tolist() if done.is_cpu else 0
    if done >= total:
        yield (
            f"The run has gone past total_steps={total}, so the learning rate stays at its last "
            "value, which is near zero. To train on, raise total_steps in each of opt.param_groups."
        )


def count_step(groups: list[Group]) -> None:
    for group in groups:
        group["schedule_step"] += group["total_steps"] is not None
