"""Weights of one shape as a single stack of matrices, so that they share every kernel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .rounding import round_stochastically_
from .settings import Number, Numbers
from .sharding import Axis, Sums


class Form(NamedTuple):
    """All that decides which operations a batch's step runs.

    Attributes:
        shape: Of the stack of this process's parts: (matrices, rows, columns).
        rank: 0 for the weights that get AdamW's update.
        width_factor: NatashaK's. A table's follows its entries, and this is the least.
        scale_free: `eps` is None.
    """

    shape: tuple[int, int, int]
    members: int
    dtype: torch.dtype
    rank: int
    longer: Axis
    refresh: bool
    capturable: bool
    width_factor: float | None
    is_table: bool
    scale_free: bool
    maximize: bool
    decays: bool
    outer_steps: int
    stochastic_rounding: bool


@dataclass
class Batch:
    """Each list has a tensor for each weight: this process's part, dense and real.

    Attributes:
        state: The entries that the step uses, and `shapes` those of their stacks.
    """

    form: Form
    numbers: Numbers
    sums: Sums
    weights: list[Tensor]
    gradients: list[Tensor]
    corrected: list[Tensor] | None
    state: dict[str, list[Tensor]]
    shapes: dict[str, tuple[int, int, int]]

    def stack(self, tensors: list[Tensor], shape: tuple[int, ...]) -> Tensor:
        """A lone tensor is viewed, and several are copied."""
        if self.is_viewed(tensors):
            return tensors[0].view(shape)
        return torch.stack(tensors).to(self.form.dtype).contiguous().view(shape)

    def scaled(self, gradients: list[Tensor], factors: Number) -> Tensor:
        """A stacked copy, times one factor for each weight."""
        stack = self.stack(gradients, self.form.shape)
        factors = self.each_matrix(factors) if isinstance(factors, Tensor) else factors
        return stack * factors if self.is_viewed(gradients) else stack.mul_(factors)

    def each_matrix(self, values: Tensor) -> Tensor:
        """One value for each weight, as one for each of its matrices."""
        values, matrices = values.view(-1, 1, 1), self.form.shape[0] // self.form.members
        return (
            values if matrices == 1 or len(values) == 1 else values.repeat_interleave(matrices, 0)
        )

    def unstack_(self, tensors: list[Tensor], stack: Tensor, step: Tensor, stream: int) -> None:
        """Write a changed stack back. It may be overwritten. Each `stream` rounds otherwise."""
        if self.is_viewed(tensors):
            return
        if self.form.stochastic_rounding and tensors[0].dtype.itemsize == 2:
            round_stochastically_(stack, tensors[0].dtype, 2 * step.long() + stream, self.sums)
        parts = stack.view(len(tensors), *tensors[0].shape).unbind()
        torch._foreach_copy_(tensors, list(parts))

    def is_viewed(self, tensors: list[Tensor]) -> bool:
        first = tensors[0]
        return len(tensors) == 1 and first.dtype == self.form.dtype and first.is_contiguous()
