"""The numbers that one step of a batch of weights goes by."""

from __future__ import annotations

from torch import Tensor


class Settings:
    """A step is skipped on the device, by a `live` of 0 in place of 1.

    Attributes:
        step: Each weight's count of steps, this one included. It is at least 1.
    """

    def __init__(
        self, betas: tuple[float, float], eps: Tensor | float, step: Tensor, live: Tensor
    ) -> None:
        self.beta1, self.beta2 = betas
        self.eps, self.live, self.step = eps, live, step.clamp_min(1)
        self.bias_correction1 = 1 - self.beta1**self.step
        self.bias_correction2 = 1 - self.beta2**self.step

    def share(self, memory: float) -> Tensor:
        """The weight of this step's sample in a running mean."""
        return self.live * (1 - memory)
