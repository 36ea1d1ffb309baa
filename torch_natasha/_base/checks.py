"""Argument checks. Each error names the argument and what it may be."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Integral, Real
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from torch import Tensor


class Range(NamedTuple):
    text: str
    holds: Callable[[Any], bool]
    convert: Callable[[Any], Any] = lambda value: value

    def __or__(self, other: Range) -> Range:
        return Range(
            f"{self.text} or {other.text}",
            lambda value: self.holds(value) or other.holds(value),
            lambda value: (self if self.holds(value) else other).convert(value),
        )


def _real(text: str, holds: Callable[[float], bool]) -> Range:
    def valid(value: Any) -> bool:
        if isinstance(value, Tensor) and value.numel() == 1:
            value = value.item()
        number = isinstance(value, Real) and not isinstance(value, bool)
        return number and math.isfinite(value) and holds(value)

    # NumPy scalars are converted, since a checkpoint with one fails under `weights_only`.
    return Range(f"a finite number {text}", valid, float)


def integer(least: int) -> Range:
    return Range(
        f"an integer >= {least}",
        lambda v: isinstance(v, Integral) and not isinstance(v, bool) and int(v) >= least,
        int,
    )


def one_of(*names: str) -> Range:
    return Range(" or ".join(map(repr, names)), lambda v: isinstance(v, str) and v in names)


POSITIVE = _real("> 0", lambda v: v > 0)
NONNEGATIVE = _real(">= 0", lambda v: v >= 0)
BELOW_ONE = _real("in [0, 1)", lambda v: 0 <= v < 1)
UP_TO_ONE = _real("in [0, 1]", lambda v: 0 <= v <= 1)
PROBABILITY = _real("in (0, 1]", lambda v: 0 < v <= 1)
FRACTION = _real("in (0, 1)", lambda v: 0 < v < 1)
FINITE = _real("of either sign", lambda v: True)
COUNT = integer(1)
COUNTS = Range(
    "a non-empty sequence of integers >= 1",
    lambda v: isinstance(v, (list, tuple)) and len(v) > 0 and all(map(COUNT.holds, v)),
    lambda v: [int(item) for item in v],
)
FLAG = Range("True or False", lambda v: isinstance(v, bool))
CALLABLE = Range("a callable", callable)
NONE = Range("None", lambda v: v is None)
# A tensor stays one, since its owner may change it in place.
LEARNING_RATE = NONNEGATIVE._replace(convert=lambda v: v if isinstance(v, Tensor) else float(v))

# Annotations that carry their range, for the fields of an optimizer's options.
Positive = Annotated[float, POSITIVE]
NonNegative = Annotated[float, NONNEGATIVE]
BelowOne = Annotated[float, BELOW_ONE]
UpToOne = Annotated[float, UP_TO_ONE]
Probability = Annotated[float, PROBABILITY]
Fraction = Annotated[float, FRACTION]
Finite = Annotated[float, FINITE]
LearningRate = Annotated[float | Tensor, LEARNING_RATE]
Natural = Annotated[int, integer(0)]
Count = Annotated[int, COUNT]
Counts = Annotated[Sequence[int], COUNTS]


def range_of(hint: Any) -> Range:
    """The values that an annotation allows: one of the above, a Literal, a flag, or a union."""
    origin, members = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return members[1]
    if origin is Literal:
        return one_of(*members)
    if members:
        return reduce(Range.__or__, map(range_of, members))
    return {bool: FLAG, type(None): NONE}[hint]


def check(name: str, value: Any, allowed: Range) -> Any:
    if not allowed.holds(value):
        several = isinstance(value, Tensor) and value.numel() != 1
        hint = f". A Tensor {name} must be 1-element." if several else ""
        raise ValueError(f"{name} must be {allowed.text}, got {reprlib.repr(value)}{hint}")
    return allowed.convert(value)


def check_positive(**values: Any) -> None:
    for name, value in values.items():
        check(name, value, POSITIVE)


def require(holds: bool, condition: str, fix: str) -> None:
    """Refuse constants that break a condition of a theorem."""
    if not holds:
        raise ValueError(f"The theorem needs {condition}, which these constants break: {fix}.")
