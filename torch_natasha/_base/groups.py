"""The parameter groups, as they bear on the parameters that are being optimized."""

from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor

Group = dict[str, Any]
CODE = {"prox", "minimizer"}  # The keys of a group that hold functions, which no checkpoint has.
HEADER = "torch_natasha"  # The key, in the first group, of a checkpoint's header.
_EVERY_STEP = ("params", "lr", "schedule_step", "scheduled_lr")


def parameters(groups: list[Group]) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def is_being_captured(groups: list[Group]) -> bool:
    """By a CUDA graph."""
    on_gpu = any(group["params"][0].is_cuda for group in groups if group["params"])
    return on_gpu and torch.cuda.is_current_stream_capturing()


def learning_rate(group: Group) -> float:
    return float(group["lr"])


class CheckedOptions:
    """Checks a group again whenever the user has edited it. The learning rate is left to them."""

    def __init__(self) -> None:
        self._passed: list[Group] = []

    def recheck(self, groups: list[Group], defaults: Group, check: Callable[[Group], None]) -> None:
        """A group that was put in by hand gets the `defaults` that it lacks."""
        now = [{k: v for k, v in group.items() if k not in _EVERY_STEP} for group in groups]
        if len(now) != len(self._passed) or not all(map(_is_same, now, self._passed)):
            for group in groups:
                check(defaults | group | {"lr": 0.0})
            # Torch adds "differentiable" to the defaults of any optimizer that it loads or copies.
            for group, key in product(groups, defaults.keys() - {"differentiable"}):
                group.setdefault(key, defaults[key])
            self._passed = now


def _is_same(first: Group, second: Group) -> bool:
    return len(first) == len(second) and all(second.get(k, second) is v for k, v in first.items())


def listed(params: Any) -> list[Any]:
    """Parameters or groups, in a form that can be iterated twice."""

    def group(item: dict[str, Any]) -> dict[str, Any]:
        members = item["params"]
        return {**item, "params": [members] if isinstance(members, Tensor) else list(members)}

    if isinstance(params, Tensor):
        raise TypeError("params must be an iterable of tensors or of groups, got one tensor")
    return [group(item) if isinstance(item, dict) else item for item in params]


def count_weights(params: Any) -> int:
    """The dimension d, for the result of `listed`."""
    members = [p for item in params for p in (item["params"] if isinstance(item, dict) else [item])]
    return sum((p[1] if isinstance(p, tuple) else p).numel() for p in members)
