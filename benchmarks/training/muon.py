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
    model: nn.Module,
    embedding_lr: float | None = None,
    embedding_decay: float | None = None,
    output_lr: float | None = None,
) -> list[dict[str, Any]]:
    params = [p for p in model.parameters() if p.requires_grad]
    apart: list[dict[str, Any]] = []
    if embedding_lr is not None:
        tables = _embeddings(model)
        decay = {} if embedding_decay is None else {"weight_decay": embedding_decay}
        apart.append({"params": [p for p in params if p in tables], "lr": embedding_lr, **decay})
    if output_lr is not None:
        output = _output_layer(model)
        apart.append({"params": [p for p in params if p is output], "lr": output_lr})
    taken = {p for group in apart for p in group["params"]}
    return [{"params": [p for p in params if p not in taken]}, *apart]


class Muon:
    """Muon with "match_rms_adamw" for the hidden weights, and AdamW for all the others.

    It is `torch.optim.Muon` wherever that serves. That one refuses kernels, and iterates in
    bfloat16, which is many times slower on most CPUs. There `PlainMuon` stands in.
    """

    def __init__(
        self, model: nn.Module, lr: float, decay: float, momentum: float = 0.95, **apart: Any
    ) -> None:
        output = _output_layer(model)
        hidden = [p for p in _matrices(model) if p.requires_grad and p is not output]
        torchs = [p for p in hidden if p.ndim == 2 and not p.is_cpu]
        plain = [p for p in hidden if p.ndim != 2 or p.is_cpu]
        options = {"lr": lr, "weight_decay": decay, "momentum": momentum}
        self.parts: list[Any] = [PlainMuon(plain, options)] if plain else []
        if torchs:
            self.parts.append(torch.optim.Muon(torchs, **options, adjust_lr_fn="match_rms_adamw"))
        others, taken = groups(model, **apart), set(hidden)
        for group in others:
            group["params"] = [p for p in group["params"] if p not in taken]
        # On the meta device kernels are counted, and it has no fused one.
        how = {"foreach": True} if output.is_meta else {"fused": True, "capturable": output.is_cuda}
        self.parts.append(torch.optim.AdamW(others, lr, (0.9, 0.99), weight_decay=decay, **how))
        self.param_groups = [group for part in self.parts for group in part.param_groups]

    @property
    def state(self) -> dict[Tensor, Any]:
        return {p: slot for part in self.parts for p, slot in part.state.items()}

    def zero_grad(self) -> None:
        for part in self.parts:
            part.zero_grad()

    def step(self) -> None:
        for part in self.parts:
            part.step()


class PlainMuon(torch.optim.Optimizer):
    """`torch.optim.Muon`'s rule, in the weights' precision on a CPU, with kernels as matrices."""

    @torch.no_grad()
    def step(self) -> None:
        (group,) = self.param_groups
        lr, beta = group["lr"], group["momentum"]
        for p in [p for p in group["params"] if p.grad is not None]:
            if not (slot := self.state[p]):
                slot["momentum"] = torch.zeros_like(p)
            slot["momentum"].lerp_(p.grad, 1 - beta)
            update = _orthogonal(p.grad.lerp(slot["momentum"], beta).flatten(1))
            rate = lr * 0.2 * max(update.shape) ** 0.5
            p.mul_(1 - lr * group["weight_decay"]).sub_(update.reshape(p.shape), alpha=rate)


def _orthogonal(matrix: Tensor) -> Tensor:
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / matrix.norm().clamp_min(1e-7)
    x = x if x.is_cpu else x.bfloat16()
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x
