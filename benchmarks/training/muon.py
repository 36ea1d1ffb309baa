"""Muon for any model, and the groups that set embeddings and the output layer apart."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn


def _embeddings(model: nn.Module) -> set[Tensor]:
    return {m.weight for m in model.modules() if isinstance(m, nn.Embedding)}


def _matrices(model: nn.Module) -> list[Tensor]:
    tables = _embeddings(model)
    return [p for p in model.parameters() if p.ndim > 1 and p not in tables]


def _output_layer(model: nn.Module) -> Tensor:
    head = getattr(model, "get_output_embeddings", lambda: None)()
    return _matrices(model)[-1] if head is None else head.weight


def groups(
    model: nn.Module, embedding_lr: float | None, plain_output: bool = False
) -> list[dict[str, Any]]:
    """With `plain_output`, NatashaW gives the output layer AdamW's update."""
    params = [p for p in model.parameters() if p.requires_grad]
    apart: list[dict[str, Any]] = []
    if embedding_lr is not None:
        tables = _embeddings(model)
        apart.append({"params": [p for p in params if p in tables], "lr": embedding_lr})
    if plain_output:
        apart.append({"params": [_output_layer(model)], "precondition": False})
    taken = {p for group in apart for p in group["params"]}
    return [{"params": [p for p in params if p not in taken]}, *apart]


class Muon(torch.optim.AdamW):
    """The rule of `torch.optim.Muon` with "match_rms_adamw", so that one rate serves all weights.

    Torch's own refuses kernels, and iterates in bfloat16, which is many times slower on a CPU.
    The output layer and vectors get AdamW, and so do embeddings, at `embedding_lr` if it is given.
    """

    def __init__(
        self,
        model: nn.Module,
        lr: float,
        decay: float,
        embedding_lr: float | None = None,
        momentum: float = 0.95,
    ) -> None:
        matrices, last = _matrices(model), _output_layer(model)
        self._hidden = [p for p in matrices if p.requires_grad and p is not last]
        self._momentum, self._momenta = momentum, [torch.zeros_like(p) for p in self._hidden]
        on_meta = matrices[0].is_meta  # There the kernels are counted, and none is fused.
        super().__init__(
            groups(model, embedding_lr), lr, (0.9, 0.99), weight_decay=decay,
            fused=not on_meta, foreach=on_meta,
        )  # fmt: skip

    @torch.no_grad()
    def step(self) -> None:
        lr, decay = (self.param_groups[0][key] for key in ("lr", "weight_decay"))
        for p, momentum in zip(self._hidden, self._momenta, strict=True):
            momentum.lerp_(p.grad, 1 - self._momentum)
            update = _orthogonal(p.grad.lerp_(momentum, self._momentum).flatten(1))
            rate = lr * 0.2 * max(update.shape) ** 0.5
            p.mul_(1 - lr * decay).sub_(update.reshape(p.shape), alpha=rate)
            p.grad = None
        super().step()


def _orthogonal(matrix: Tensor) -> Tensor:
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / matrix.norm().clamp_min(1e-7)
    x = x if x.device.type == "cpu" else x.bfloat16()
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x
