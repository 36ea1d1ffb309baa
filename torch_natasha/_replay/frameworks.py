"""Where `integrations/` says how to see through other libraries' closures and loaders."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import nn

Closure = Callable[[], Any]


class Adapted(NamedTuple):
    """A closure, as the extra evaluations need it."""

    call: Closure
    batch: Any = None  # None: look among the values that `call` has captured.
    root: nn.Module | None = None  # A module that the closure uses without calling it.


# Each returns None for what it does not recognise. A closure's may raise ReplayError.
CLOSURES: list[Callable[[Closure], Adapted | None]] = []
LOADERS: list[Callable[[Any], tuple[Any, torch.device | None] | None]] = []
# Advice for a loop that passes neither a closure nor an objective.
HINTS: list[str] = []


def adapt(closure: Closure) -> Adapted:
    return next(filter(None, (adapter(closure) for adapter in CLOSURES)), None) or Adapted(closure)


def unwrap(batches: Any) -> tuple[Any, torch.device | None] | None:
    """The loader inside a wrapper, and the device that the wrapper sends its batches to."""
    return next(filter(None, (adapter(batches) for adapter in LOADERS)), None)
