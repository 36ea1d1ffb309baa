"""What a weight is taken for, by its shape alone.

A wrong reading costs some of the gain over AdamW, and never memory or correctness.
"""

import math
from collections.abc import Sequence
from enum import Enum

_THIN = 4  # A side this short holds coordinates or channels, and has no spectrum worth flattening.
_LONGEST_KERNEL = 16
_ROWS_OF_A_TABLE = 16  # At least this many times its first dimension.


class Reading(Enum):
    ENTRIES = "AdamW"
    MATRIX = "matrix"
    KERNEL = "kernel"
    STACK = "stacked matrices"


def reading(shape: Sequence[int], precondition: bool | None) -> Reading:
    if precondition is False or len(shape) < 2:
        return Reading.ENTRIES
    if len(shape) == 3 and min(shape[1:]) > _LONGEST_KERNEL:
        return Reading.STACK if precondition or shape[0] > 1 else Reading.ENTRIES
    is_thin = min(shape[0], math.prod(shape[1:])) <= _THIN
    has_tuples = len(shape) == 3 and shape[2] <= _THIN and shape[1] >= _ROWS_OF_A_TABLE * shape[0]
    if (is_thin or has_tuples) and not precondition:
        return Reading.ENTRIES
    return Reading.MATRIX if len(shape) == 2 else Reading.KERNEL
