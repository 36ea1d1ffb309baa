"""`total_steps`: a linear warm-up, and then a linear decay to zero.

A group counts its own "steps_taken", so that a weight without a gradient does not fall behind.
"""

from __future__ import annotations

import math
import warnings

from torch import Tensor

from .._groups import Group

_WARM_UP = 0.03


def learning_rate(group: Group) -> Tensor | float:
    """That of the step under way. After the schedule's end it stays at the last step's."""
    if (total := group["total_steps"]) is None:
        return group["lr"]
    done, rise = min(group["steps_taken"], total - 1), math.ceil(_WARM_UP * total)
    return group["lr"] * min((done + 1) / rise, (total - done) / max(1, total - rise))


def warn_if_over(groups: list[Group]) -> bool:
    """Call before a step. True if it has warned."""
    for group in groups:
        if (total := group["total_steps"]) is not None and group["steps_taken"] >= total:
            warnings.warn(
                f"The run has gone past total_steps={total}, so the learning rate stays at its "
                "last value, which is near zero. To train on, raise total_steps in each of "
                "opt.param_groups.",
                stacklevel=4,
            )
            return True
    return False


def count_step(groups: list[Group]) -> None:
    for group in groups:
        group["steps_taken"] += group["total_steps"] is not None
