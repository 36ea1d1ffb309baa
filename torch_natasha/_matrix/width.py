"""NatashaK's factor on each weight's update, by which one learning rate serves any width."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .shapes import Reading

_FLATTENED = 0.44
_BASE_WIDTH = 128
_MOST_INPUTS_FOR_AN_OUTPUT = 4  # More are often sparse, as counts of words are.
_LEAST_FOR_A_KERNEL = 0.2
_TABLE_GAIN, _LEAST_MEAN_SQUARE_OF_A_TABLE = 8.0, 0.5


class Width(NamedTuple):
    """`of_a_table` replaces the `factor` if a matrix's entries start near 1."""

    factor: float
    of_a_table: float | None


def width_of(shape: Sequence[int], reading: Reading) -> Width:
    """A step changes an output by a sum over the inputs, so wide layers and kernels go slower."""
    shape = shape[:2] if tuple(shape[2:]) == (2,) else shape  # Those may be complex numbers.
    of_a_table = _TABLE_GAIN if len(shape) == 2 else None
    if reading is Reading.ENTRIES:
        return Width(1.0, of_a_table)
    if reading is Reading.KERNEL and len(shape) > 2:
        inputs, spread = shape[1], max(_LEAST_FOR_A_KERNEL, math.prod(shape[2:]) ** -0.5)
    else:
        inputs, spread = min(shape[-1], _MOST_INPUTS_FOR_AN_OUTPUT * shape[-2]), 1.0
    return Width(_FLATTENED * spread * min(1.0, _BASE_WIDTH / max(1, inputs)), of_a_table)


def first_factors(width: Width, mean_squares: Tensor) -> Tensor:
    """A lookup sums no inputs, so a table with entries near 1, as torch starts them, moves fast.

    One with small entries is pretrained or serves as the output layer too, and moves as a matrix.
    """
    assert width.of_a_table is not None
    is_table = mean_squares >= _LEAST_MEAN_SQUARE_OF_A_TABLE
    return torch.where(is_table, width.of_a_table * mean_squares.clamp_max(1.0), width.factor)
