"""What the checkpoints of all our optimizers have in common."""

from typing import Any

import torch
from torch import Tensor

from .groups import parameters
from .shards import all_reduce_, splits_of
from .vectors import local

FORMAT = 4
Saved = dict[str, Any]


def check_version(version: Any) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT:
        raise ValueError(
            f"This checkpoint has format version {version}, and this release reads up to "
            f"{FORMAT}: it is from a newer one. Upgrade torch-natasha."
        )


def indexed(saved: Saved, opt: torch.optim.Optimizer) -> dict[Any, Tensor]:
    """The parameter that each of a checkpoint's keys stands for."""
    keys = [key for group in saved["param_groups"] for key in group["params"]]
    return dict(zip(keys, parameters(opt.param_groups), strict=True))


def is_probe(opt: torch.optim.Optimizer) -> bool:
    """Whether this is a first step with learning rates and gradients of zero.

    That is how `torch.distributed.checkpoint` asks for the state's names. It must not count.
    """
    if opt.state or not all(_is_zero(group["lr"]) for group in opt.param_groups):
        return False
    gradients = {p: p.grad for p in parameters(opt.param_groups) if p.grad is not None}
    if not gradients or any(g.layout is not torch.strided for g in gradients.values()):
        return False
    return not any(all_reduce_(local(g).any().float(), splits_of(p)) for p, g in gradients.items())


def _is_zero(lr: Tensor | float) -> bool:
    """Torch makes a tensor's zero on the host, so one on a GPU need not be read."""
    return (lr.is_cpu and not lr.any().tolist()) if isinstance(lr, Tensor) else lr == 0
