"""Loss scaling: the scale of the user's gradient, and that of the optimizer's own passes."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.amp import GradScaler

from .._base.private import scaler_record
from .._base.vectors import Vector, nonfinite

# As a GradScaler's defaults: the first scale, and the passes after which it doubles.
_FIRST_SCALE, _GROWTH_INTERVAL = 2.0**16, 2000
_EXPONENTS = (-8, 64)


@dataclass
class Ceiling:
    """The base-2 logarithm of the largest scale that the optimizer's own passes can take."""

    exponent: Tensor | None = None


class SharedScaling:
    """One step with a scaler that we were given. All passes use its scale, and report to it."""

    def __init__(self, scaler: GradScaler, optimizer: Any, device: torch.device) -> None:
        self._state = scaler_record(scaler, optimizer)
        self.scale = scaler.scale(torch.ones((), device=device, dtype=torch.float32))
        self._overflow = torch.zeros_like(self.scale)

    @property
    def given(self) -> Tensor | None:
        """The scale of the user's gradient. None once the user has unscaled it."""
        return None if self._state["stage"].name == "UNSCALED" else self.scale

    def note(self, overflow: Tensor) -> None:
        self._overflow = torch.maximum(self._overflow, overflow.to(self._overflow))

    def adapt(self, gradient: Vector) -> None:
        pass

    def report(self) -> None:
        """Replace the scaler's own check, which saw only the gradients from before the step."""
        self._state["found_inf_per_device"] = {self._overflow.device: self._overflow}


class OwnScaling:
    """One step inside `scaler.step`, which tells the scale but cannot be told of an overflow.

    So the optimizer's own passes have a scale of their own, which is at most the user's.
    """

    def __init__(self, ceiling: Ceiling, given: Tensor | None, device: torch.device) -> None:
        self._ceiling, self.given = ceiling, None if given is None else given.to(device)
        if ceiling.exponent is None:
            first = torch.full((), _FIRST_SCALE, dtype=torch.float32, device=device)
            ceiling.exponent = (first if self.given is None else self.given).log2()
        self._use(ceiling.exponent.to(device))

    def _use(self, exponent: Tensor) -> None:
        self._exponent = self._ceiling.exponent = exponent
        most = exponent.floor().exp2()
        self.scale = most if self.given is None else most.minimum(self.given)

    def note(self, overflow: Tensor) -> None:
        pass

    def adapt(self, gradient: Vector) -> None:
        """After each of the optimizer's own passes."""
        overflow = nonfinite(gradient.norm()).to(self.scale) > 0
        lower, higher = self.scale.log2() - 1, self._exponent + 1 / _GROWTH_INTERVAL
        self._use(torch.where(overflow, lower, higher).clamp(*_EXPONENTS))

    def report(self) -> None:
        pass


Scaling = SharedScaling | OwnScaling


def scaling_of(
    optimizer: Any, scaler: GradScaler | None, ceiling: Ceiling, device: torch.device
) -> Scaling | None:
    if scaler and scaler.is_enabled():
        return SharedScaling(scaler, optimizer, device)
    if "found_inf" in vars(optimizer):
        return OwnScaling(ceiling, optimizer.grad_scale, device)
    return None
