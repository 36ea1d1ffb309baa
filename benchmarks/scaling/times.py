"""The optimizer's own time, and its share of a whole step."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..shared.timing import seconds_per_step
from .weights import GPT2, OPTIMIZERS, Size, Stepper, weights

_STEPS = 8


def own_time(size: Size, device: torch.device, fused: bool) -> dict[str, Any]:
    chosen = OPTIMIZERS | ({"`fused`": ("natashaw", {"fused": True})} if fused else {})
    runs = {
        name: Stepper(weights(*size).to(device), method, **options).advance
        for name, (method, options) in chosen.items()
    }
    seconds = seconds_per_step(runs, _STEPS, 1, device)
    count = sum(p.numel() for p in weights(*size).parameters())
    ours = min(seconds["NatashaW"], seconds.get("`fused`", torch.inf))
    return (
        {"Width": size[0]}
        | {name: f"{1e9 * value / count:.1f}" for name, value in seconds.items()}
        | {"NatashaW over Muon": f"{ours / seconds['Muon']:.2f}"}
        | {"`rank=32` over Muon": f"{seconds['`rank=32`'] / seconds['Muon']:.2f}"}
    )


def host_time(fused: bool) -> dict[str, Any]:
    """At a width of 8 the arithmetic takes no time."""
    chosen = {"AdamW, `foreach`": ("adamw", {"fused": False, "foreach": True})}
    chosen |= {"NatashaW": ("natashaw", {})}
    chosen |= {"`fused`": ("natashaw", {"fused": True})} if fused else {}
    runs = {
        name: Stepper(weights(8, GPT2[1], 0), method, **options).advance
        for name, (method, options) in chosen.items()
    }
    seconds = seconds_per_step(runs, 10 * _STEPS, 1, torch.device("cpu"))
    return {name: f"{1000 * value:.1f}" for name, value in seconds.items()}


def _resnet18(side: int) -> tuple[nn.Module, Callable[[nn.Module], Tensor]]:
    import torchvision

    def loss(model: nn.Module) -> Tensor:
        with torch.device(model.fc.weight.device):
            return F.cross_entropy(model(torch.randn(32, 3, side, side)), torch.randint(10, (32,)))

    return torchvision.models.resnet18().to(memory_format=torch.channels_last), loss


def _distilgpt2(rows: int) -> tuple[nn.Module, Callable[[nn.Module], Tensor]]:
    import transformers

    def loss(model: nn.Module) -> Tensor:
        tokens = torch.randint(50257, (rows, 256), device=model.device)
        return model(tokens, labels=tokens).loss

    return transformers.GPT2LMHeadModel(transformers.GPT2Config(n_layer=6)), loss


WHOLE_STEPS = {
    "ResNet-18, 32 images of 224 x 224": partial(_resnet18, 224),
    "distilgpt2's architecture, 2,048 tokens": partial(_distilgpt2, 8),
}


def whole_step(name: str, device: torch.device) -> dict[str, Any]:
    model, loss = WHOLE_STEPS[name]()
    model.to(device)

    def backward(steps: int) -> int:
        for _ in range(steps):
            model.zero_grad()
            loss(model).backward()
        return steps

    passes = seconds_per_step({"passes": backward}, 2, 1, device)["passes"]
    runs = {method: Stepper(model, method).advance for method in ("adamw", "natashaw")}
    adamw, ours = seconds_per_step(runs, _STEPS, 1, device).values()
    return {
        "Model": name,
        "Forward and backward": f"{passes:.3g}",
        "AdamW": f"{adamw:.2g}",
        "NatashaW": f"{ours:.2g}",
        "Whole step over AdamW's": f"{(passes + ours) / (passes + adamw):.3f}",
    }
