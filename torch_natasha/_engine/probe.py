"""The step by which `torch.distributed.checkpoint` asks an optimizer for its state's names."""

from __future__ import annotations

import torch

from .._groups import parameters
from .._rule.sharding import all_reduce_, splits_of
from .._vectors import local


def is_probe(opt: torch.optim.Optimizer) -> bool:
    """A first step with learning rates and gradients of zero. It must not count as a step."""
    if opt.state or not all(_is_zero(group["lr"]) for group in opt.param_groups):
        return False
    trainable = [p for p in parameters(opt.param_groups) if p.requires_grad]
    if any(p.grad is None or p.grad.layout is not torch.strided for p in trainable):
        return False
    return not any(all_reduce_(local(p.grad).any().float(), splits_of(p)) for p in trainable)


def _is_zero(lr: torch.Tensor | float) -> bool:
    """Torch makes a tensor's zero on the host, so one on a GPU need not be read."""
    return (lr.is_cpu and not lr.any().tolist()) if isinstance(lr, torch.Tensor) else lr == 0
