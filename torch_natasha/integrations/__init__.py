"""Glue for other libraries. A public module imports the library that it is named after."""

from typing import Any

from .._replay import frameworks as _frameworks
from . import _lightning


def _accelerate(batches: Any) -> Any:
    # Iterating Accelerate's wrapper would disturb its gradient accumulation.
    inner = getattr(batches, "base_dataloader", None)
    return None if inner is None else (inner, getattr(batches, "device", None))


_frameworks.CLOSURES.append(_lightning.adapt)
_frameworks.LOADERS.append(_accelerate)
_frameworks.HINTS += [
    _lightning.HINT,
    "In the transformers Trainer, use torch_natasha.integrations.transformers.Trainer.",
]
