"""Loss scaling: learn the scale of the gradients, and tell the scaler about overflows."""

from __future__ import annotations

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.amp import GradScaler

from .._private import scaler_record


def _calling_scaler() -> GradScaler | None:
    # `scaler.step` tells an optimizer the scale, but gives it no way to report an overflow.
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is GradScaler.step.__code__:
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


class Scaling:
    """The loss scale during one step."""

    def __init__(self, scaler: GradScaler, optimizer: Any, device: torch.device) -> None:
        self._state = scaler_record(scaler, optimizer)
        # `scaler.step` passes no scale for gradients that it knows to be unscaled.
        self._came_unscaled = vars(optimizer).get("grad_scale", 1.0) is None
        self.scale = scaler.scale(torch.ones((), device=device, dtype=torch.float32))
        self._overflow = torch.zeros_like(self.scale)

    @classmethod
    def find(
        cls, scaler: GradScaler | None, optimizer: Any, device: torch.device
    ) -> Scaling | None:
        if "found_inf" in vars(optimizer):
            scaler = _calling_scaler() or scaler
        return cls(scaler, optimizer, device) if scaler and scaler.is_enabled() else None

    @property
    def unscaled_by_user(self) -> bool:
        stage = self._state.get("stage")
        return self._came_unscaled if stage is None else stage.name == "UNSCALED"

    def note(self, overflow: Tensor) -> None:
        self._overflow = torch.maximum(self._overflow, overflow.to(self._overflow))

    def report(self) -> None:
        """Replace the scaler's own check, which saw only the gradients from before the step."""
        self._state["found_inf_per_device"] = {self._overflow.device: self._overflow}
