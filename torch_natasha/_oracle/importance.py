"""Batches drawn with unequal probabilities, and the weights that keep their mean right."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch

_PATIENCE = 8  # A loop may skip some batches.


class Importance:
    """Batch i comes with a probability p_i in proportion to its size times its importance."""

    def __init__(self, importance: Any, sizes: Sequence[int]) -> None:
        try:
            scores = torch.tensor([float(v) for v in importance], dtype=torch.float64, device="cpu")
        except (TypeError, ValueError):
            scores = torch.empty(0)
        if len(scores) != len(sizes) or not (scores.isfinite() & (scores > 0)).all():
            raise ValueError(
                f"importance must be {len(sizes)} finite numbers > 0, one for each batch"
            )
        shares = scores.new_tensor(sizes) / sum(sizes)
        self._chances = shares * scores / shares.dot(scores)
        self._weights = (shares / self._chances).tolist()
        self.uses = 0  # How often a weight has been asked for in this pass.

    def one_pass(self) -> Iterator[tuple[int, float]]:
        """As many independent draws as there are batches: each one's position and weight."""
        self.uses, count = 0, len(self._weights)
        for drawn, index in enumerate(torch.multinomial(self._chances, count, True).tolist(), 1):
            yield index, self._weights[index]
            if drawn >= min(count, _PATIENCE) and self.uses < drawn / 2:
                raise RuntimeError(
                    "This pass draws batches by importance, and nothing uses their weights, so "
                    "its gradients are biased. Give the objective to an optimizer that weighs its "
                    "batches, such as SVRG, or multiply each loss by objective.weight."
                )
