"""Weights shaped as GPT-2's, and the optimizers whose steps are compared on them."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ..training.methods import METHODS

Size = tuple[int, int, int]  # Width, blocks and vocabulary.
GPT2 = (768, 12, 50257)
OPTIMIZERS: dict[str, tuple[str, dict[str, Any]]] = {
    "AdamW": ("adamw", {}),
    "Muon": ("muon", {}),
    "NatashaW": ("natashaw", {}),
    "`rank=32`": ("natashaw", {"rank": 32}),
}


def weights(width: int, blocks: int, vocabulary: int) -> nn.Module:
    """With no forward pass. The last layer is tiny, since Muon leaves that one to AdamW."""
    tables = [nn.Embedding(rows, width) for rows in (vocabulary, 1024) if vocabulary]
    shapes = [(1, 3), (1, 1), (1, 4), (4, 1)] * blocks
    layers = [nn.Linear(a * width, b * width) for a, b in shapes]
    norms = [nn.LayerNorm(width) for _ in range(2 * blocks + 1)]
    return nn.ModuleList([*tables, *layers, *norms, nn.Linear(1, 1)])


class Stepper:
    """An optimizer on fixed random gradients."""

    def __init__(self, model: nn.Module, method: str, **options: Any) -> None:
        self._gradients = {p: torch.empty_like(p).uniform_(-1, 1) for p in model.parameters()}
        self.opt = METHODS[method].build(model, 1e-4, 0.01, **options)
        self.advance(2)

    def advance(self, steps: int) -> int:
        for _ in range(steps):
            for p, gradient in self._gradients.items():
                p.grad = gradient
            self.opt.step()
        return steps


def state_bytes(opt: Any) -> int:
    held = tree_leaves([dict(opt.state), getattr(opt, "_momenta", [])])
    return sum(getattr(t, "_local_tensor", t).nbytes for t in held if isinstance(t, Tensor))
