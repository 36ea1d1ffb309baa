"""What the harness asks of a problem."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, Protocol

from torch import Tensor, nn

Split = Literal["validation", "test"]


class Problem(Protocol):
    """`batches` is endless. A finite sum also has a `loader`."""

    def model(self) -> nn.Module: ...
    def batches(self) -> Iterator[Any]: ...
    def loss(self, model: nn.Module, batch: Any) -> Tensor: ...
    def quality(self, model: nn.Module, split: Split) -> float:
        """Lower is better."""
