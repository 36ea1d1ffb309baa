"""The options of a parameter group that both optimizers have."""

from collections.abc import Sized
from typing import Annotated

import torch

from .._base.checks import BELOW_ONE, COUNT, FLAG, LEARNING_RATE, NONE, NONNEGATIVE, Range, check
from .._base.groups import Group

_BETAS = Range(
    "a pair of numbers in [0, 1)",
    lambda v: isinstance(v, Sized) and len(v) == 2 and all(BELOW_ONE.holds(v[i]) for i in (0, 1)),  # type: ignore[index]
    lambda v: (float(v[0]), float(v[1])),
)
# A group holds its name, since torch.distributed.checkpoint refuses a dtype.
_STATE_DTYPE = Range(
    "torch.bfloat16 or torch.float32",
    lambda v: v in (torch.bfloat16, torch.float32, "bfloat16", "float32"),
    lambda v: str(v).removeprefix("torch."),
)
_RANK = COUNT._replace(text="an integer >= 1 (for AdamW's update, pass precondition=False)")
Betas = Annotated[tuple[float, float], _BETAS]
StateDtype = Annotated[torch.dtype, _STATE_DTYPE]
Rank = Annotated[int, _RANK]
_RANGES = {
    "lr": LEARNING_RATE,
    "betas": _BETAS,
    "eps": NONNEGATIVE | NONE,
    "weight_decay": NONNEGATIVE,
    "maximize": FLAG,
    "precondition": FLAG | NONE,
    "rank": _RANK | NONE,
    "total_steps": COUNT | NONE,
    "fused": FLAG | NONE,
    "capturable": FLAG,
    "state_dtype": _STATE_DTYPE | NONE,
    "stochastic_rounding": FLAG,
}


def check_group(group: Group) -> None:
    group.update({key: check(key, group[key], allowed) for key, allowed in _RANGES.items()})
