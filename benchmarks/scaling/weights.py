"""Weights shaped as GPT-2's, and the optimizers whose steps are compared on them."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ..training.methods import METHODS

Size = tuple[int, int, int]  # Width, blocks and vocabulary.
GPT2, BLOCKS = (768, 12, 50257), (768, 12, 0)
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


def llama(width: int = 2048, blocks: int = 16, vocabulary: int = 128_256) -> nn.Module:
    """By default the weights of Llama 3.2 1B, whose table is tied."""
    sides = [(4, 4), (4, 1), (4, 1), (4, 4), (4, 16), (4, 16), (16, 4)] * blocks
    layers = [nn.Linear(a * width // 4, b * width // 4, bias=False) for a, b in sides]
    norms = [nn.RMSNorm(width) for _ in range(2 * blocks + 1)]
    return nn.ModuleList([nn.Embedding(vocabulary, width), *layers, *norms, nn.Linear(1, 1)])


class Stepper:
    """An optimizer on fixed random gradients."""

    def __init__(self, model: nn.Module, method: str, **options: Any) -> None:
        for p in model.parameters():
            p.grad = torch.empty_like(p).uniform_(-1, 1)
        self.opt = METHODS[method].build(model, 1e-4, 0.01, **options)
        self.advance(2)

    def advance(self, steps: int) -> int:
        for _ in range(steps):
            self.opt.step()
        return steps


def state_bytes(opt: Any) -> int:
    held = tree_leaves(dict(opt.state))
    return sum(getattr(t, "_local_tensor", t).nbytes for t in held if isinstance(t, Tensor))
