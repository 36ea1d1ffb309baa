"""What the oracle raises."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


class ReplayError(RuntimeError):
    """This loop's batch cannot be evaluated again. Weights, gradients and state are intact."""


class ShardingError(ReplayError, ValueError):
    """The processes share the parameters or the data in a way that is not supported."""


class NonFiniteError(RuntimeError):
    """Too many batches were NaN or infinite."""


_MARK = "raised_in_a_replay"
_NUMERICAL = re.compile(
    r"\b(nans?|infs?)\b|finite|singular|converge|(over|under)flow|domain error|constraint"
    r"|within the support|between 0 and 1|NotPSD|NanError"
    # The `math` module's words for a value outside a function's domain.
    r"|expected (a (positive|nonnegative) input"
    r"|a number (in range|between)|a noninteger|argument value)",
    re.IGNORECASE,
)


@contextmanager
def users_code() -> Iterator[None]:
    """Errors inside are raised as they are, with a mark."""
    try:
        yield
    except Exception as error:
        vars(error)[_MARK] = True
        raise


def is_out_of_memory(error: Exception) -> bool:
    on_host = isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    return on_host or isinstance(error, (torch.OutOfMemoryError, MemoryError))


def prevents_replay(error: Exception) -> bool:
    """Whether it says that the loop's batches cannot be evaluated again."""
    theirs = _MARK in vars(error) and not is_out_of_memory(error)
    return theirs or isinstance(error, (ReplayError, NonFiniteError))


def is_numerical(error: Exception) -> bool:
    """Whether it says that the loss does not exist at these weights."""
    if is_out_of_memory(error) or _MARK not in vars(error):
        return False
    if isinstance(error, (ArithmeticError, torch.linalg.LinAlgError, np.linalg.LinAlgError)):
        return True
    told = _NUMERICAL.search(f"{type(error).__name__} {error}")
    return bool(told) and isinstance(error, (ValueError, RuntimeError, AssertionError))
