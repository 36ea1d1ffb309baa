"""A box of weights, for the global searches."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from .._replay import Oracle


class Box:
    """Bounds on the trainable weights, flattened and joined in their order."""

    def __init__(self, oracle: Oracle, lower: Any, upper: Any) -> None:
        self._oracle, self._space = oracle, oracle.space
        if self._space.sharded:
            raise ValueError("A search over a box needs whole parameters, and these are sharded.")
        self.lower, self.upper = self._bound("lower", lower), self._bound("upper", upper)
        if not (self.lower <= self.upper).all():
            raise ValueError("lower must be at most upper, for every weight")

    def _bound(self, name: str, value: Any) -> np.ndarray:
        size = self._space.numel
        try:
            flat = torch.as_tensor(value, dtype=torch.float64).detach().cpu().numpy().ravel()
        except (TypeError, ValueError, RuntimeError):
            flat = np.array([math.nan])
        if len(flat) not in (1, size) or not np.isfinite(flat).all():
            raise ValueError(f"{name} must be a finite number, or one for each of {size} weights")
        return np.broadcast_to(flat, size).copy()

    def loss(self, point: np.ndarray) -> float:
        """The whole objective's, with the weight decay."""
        at = self._space.unflatten(self._space.scalar(torch.from_numpy(point)))
        return self._oracle.value(self._oracle.whole(), at)

    def weights(self) -> np.ndarray:
        return self._space.weights().flatten().cpu().numpy()

    @torch.no_grad()
    def move_to(self, point: np.ndarray) -> None:
        flat = self._space.scalar(torch.from_numpy(point))
        self._space.weights().copy_(self._space.unflatten(flat))

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        start = self.weights()
        try:
            yield
        except BaseException:
            self.move_to(start)
            raise
