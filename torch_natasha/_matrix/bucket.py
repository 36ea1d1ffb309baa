"""Weights of one shape, which are stepped as a single stack of matrices and share every kernel."""

# The private names here are torch's foreach operations.
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .geometry import COLUMNS, ROWS, STACK, Geometry
from .rounding import round_stochastically_
from .width import Width

Number = Tensor | float


class Numbers(NamedTuple):
    """A group's options that may change at every step. Compiled code gets them as tensors."""

    lr: Number
    beta1: Number
    beta2: Number
    eps: Number
    weight_decay: Number


class Window(NamedTuple):
    """Some matrices of each weight, and some lines of those, as a start and a count."""

    matrices: tuple[int, int]
    lines: tuple[int, int]


class Role:
    WEIGHTS, MOMENTUM, SQUARES = range(3)


class Term(NamedTuple):
    """x becomes kept * x + factor * addend. `steps` and `role` seed the rounding of a 16-bit x."""

    kept: Number
    factor: Number
    addend: Tensor
    steps: Tensor
    role: int


class Form(NamedTuple):
    """All that decides which operations a bucket's step runs.

    Attributes:
        dtype: That of the step, and `iteration_dtype` that of the polar factor.
        scratch_dtype: That of Adam's divisor, and of products that are only summed.
        rank: Of the cheap path, or None.
        width: NatashaK's factor.
        windows: For each set of matrices that is stepped at once, its chunks.
        streamed: A matrix may have several chunks, so that no process ever holds it whole.
    """

    dtype: torch.dtype
    iteration_dtype: torch.dtype
    scratch_dtype: torch.dtype
    flattens: bool
    rank: int | None
    stochastic_rounding: bool
    width: Width | None
    windows: tuple[tuple[Window, ...], ...]
    streamed: bool


@dataclass
class Bucket:
    """Each list has a tensor for each weight: this process's part, dense and real.

    Attributes:
        corrected: Variance-reduced gradients, for the momentum.
        positions: The indices of this process's rows and columns, by axis, where they are needed.
    """

    form: Form
    geometry: Geometry
    weights: list[Tensor]
    gradients: list[Tensor]
    corrected: list[Tensor] | None
    state: dict[str, list[Tensor]]
    positions: dict[int, Tensor]

    def shape_in(self, window: Window) -> list[int]:
        shape = list(self.geometry.own_lengths)
        shape[STACK] = len(self.weights) * window.matrices[1]
        shape[self.geometry.long] = window.lines[1]
        return shape

    def read(self, tensors: list[Tensor], window: Window) -> Tensor:
        """A copy, as a stack of matrices."""
        stack = torch.stack(self._parts(tensors, window))
        return stack.to(self.form.dtype).contiguous().view(self.shape_in(window))

    def accumulate_(self, tensors: list[Tensor], window: Window, term: Term) -> None:
        """In place, where the tensors lie, unless they are of another dtype than the step."""
        parts, (kept, factor, addend, *_) = self._parts(tensors, window), term
        if isinstance(factor, Tensor):
            addend, factor = addend * factor, 1.0
        if parts[0].dtype is self.form.dtype:
            if isinstance(kept, Tensor) and kept.ndim:  # Only compiled code has one for each.
                kept = kept.view(len(parts), -1)[:, 0].unbind()  # type: ignore[assignment]
            if not isinstance(kept, float) or kept != 1:
                torch._foreach_mul_(parts, kept)
            torch._foreach_add_(parts, _unstacked(addend, parts), alpha=factor)
        else:
            stack = self.read(tensors, window).mul_(kept).add_(addend, alpha=factor)
            if self.form.stochastic_rounding and parts[0].dtype.itemsize == 2:
                stack = stack.float()
                self._round_(stack, parts[0].dtype, window, 3 * term.steps.long() + term.role)
            torch._foreach_copy_(parts, _unstacked(stack, parts))
        if term.role != Role.WEIGHTS and parts[0].is_cpu:
            _flush_(parts)

    def _round_(self, stack: Tensor, dtype: torch.dtype, window: Window, seed: Tensor) -> None:
        long = self.geometry.long
        positions = self.positions | {long: self.positions[long].narrow(0, *window.lines)}
        round_stochastically_(stack, dtype, seed, positions[ROWS], positions[COLUMNS])

    def _parts(self, tensors: list[Tensor], window: Window) -> list[Tensor]:
        geometry, parts = self.geometry, tensors
        for axis, (start, count) in ((STACK, window.matrices), (geometry.long, window.lines)):
            if count < geometry.own_lengths[axis]:
                dim = geometry.dims[axis][0]
                unit = geometry.own_lengths[axis] // parts[0].shape[dim]
                parts = [part.narrow(dim, start // unit, count // unit) for part in parts]
        return parts


@dataclass
class Cohort:
    """The buckets of one group, device, dtype and sharding, which share the work on scalars.

    Attributes:
        steps: Each weight's count.
        scale_free: `eps` is None.
        present: 1 for each weight that has a gradient, and 0 for one with zeros in its place.
    """

    buckets: list[Bucket]
    steps: list[Tensor]
    numbers: Numbers
    scale_free: bool
    maximize: bool
    decays: bool
    present: Tensor | None = None

    @property
    def gradients(self) -> list[Tensor]:
        return [gradient for bucket in self.buckets for gradient in bucket.gradients]


def _unstacked(stack: Tensor, parts: list[Tensor]) -> tuple[Tensor, ...]:
    return stack.view(len(parts), *parts[0].shape).unbind()


def _flush_(parts: list[Tensor]) -> None:
    """Zero what is about to decay into denormal numbers, which slow a CPU."""
    floor = 1000 * torch.finfo(parts[0].dtype).tiny
    for part in parts:
        if torch.compiler.is_compiling():
            part.copy_(torch.hardshrink(part, floor))
        else:
            torch.hardshrink(part, floor, out=part)
