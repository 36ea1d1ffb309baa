"""The numbers that one step of a batch of weights goes by."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .numerics import once

Number = Tensor | float


class Numbers(NamedTuple):
    """A group's options that may change at every step. Compiled code gets them as tensors."""

    lr: Number
    beta1: Number
    beta2: Number
    eps: Number
    weight_decay: Number


class Settings:
    """A step is skipped on the device, by a `live` of 0 in place of 1.

    On the host a step that gets this far is not skipped. Then whatever can be a number is one,
    which saves a third of the operations.

    Attributes:
        step: Each weight's count of steps, this one included. It is at least 1.
    """

    def __init__(self, numbers: Numbers, eps: Number, step: Tensor, live: Number) -> None:
        self.beta1, self.beta2 = numbers.beta1, numbers.beta2
        self.eps, self.live, self.may_read = eps, live, not isinstance(live, Tensor)
        self.step = step if self.may_read else step.clamp_min(1)
        self._count: Number = self.step
        if self.may_read and len(counts := set(step.view(-1).tolist())) == 1:
            self._count = counts.pop()
        self.bias_correction1 = once(1 - self.beta1**self._count)
        self.bias_correction2 = once(1 - self.beta2**self._count)

    def last_bias_correction2(self) -> Number:
        """That of the step before. The first step has its own."""
        return 1 - self.beta2 ** (self._count - (self._count > 1) * 1)

    def share(self, memory: Number) -> Number:
        """The weight of this step's sample in a running mean."""
        return once(self.live * (1 - memory))
