"""The networks. Those with a `shape` take images of any of the data sets."""

from __future__ import annotations

import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Shape = tuple[int, ...]


def mlp(shape: Shape) -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(shape), 128), nn.ReLU(), nn.Linear(128, 10)
    )


def narrow_mlp(shape: Shape, layers: int, scale: float) -> nn.Module:
    """It has `layers` hidden ones, and starts at `scale` times torch's usual weights."""
    model = nn.Sequential(nn.Flatten(), *tanh_network(math.prod(shape), *[32] * layers, 10))
    for p in model.parameters():
        p.detach().mul_(scale)
    return model


def lenet(shape: Shape) -> nn.Module:
    side = (shape[1] - 12) // 4
    return nn.Sequential(
        *(nn.Conv2d(shape[0], 6, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(6, 16, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(16 * side**2, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU()),
        nn.Linear(84, 10),
    )


def autoencoder(shape: Shape) -> nn.Module:
    size = math.prod(shape)
    return nn.Sequential(nn.Flatten(), *tanh_network(size, 128, 64, 32, 16, 32, 64, 128, size))


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.added = outputs - inputs
        self.body = nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, stride=2 if self.added else 1, padding=1, bias=False),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
            nn.Conv2d(outputs, outputs, 3, padding=1, bias=False),
            nn.BatchNorm2d(outputs),
        )

    def forward(self, x: Tensor) -> Tensor:
        shortcut = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, 0, self.added)) if self.added else x
        return F.relu(self.body(x) + shortcut)


def _resnet(shape: Shape, blocks: int) -> nn.Module:
    widths = [16] * (blocks + 1) + [32] * blocks + [64] * blocks
    return nn.Sequential(
        *(nn.Conv2d(shape[0], 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()),
        *(_Block(*pair) for pair in itertools.pairwise(widths)),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)),
    )


def resnet8(shape: Shape) -> nn.Module:
    return _resnet(shape, 1)


def resnet20(shape: Shape) -> nn.Module:
    return _resnet(shape, 3)


class _Attention(nn.Module):
    """A pre-norm transformer block with four heads."""

    def __init__(self, width: int, causal: bool) -> None:
        super().__init__()
        self.causal = causal
        self.mix = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.out = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        heads = self.mix(x).unflatten(-1, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        mixed = F.scaled_dot_product_attention(*heads, is_causal=self.causal)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class LanguageModel(nn.Module):
    """A transformer with four heads."""

    def __init__(
        self, vocabulary: int = 128, length: int = 64, width: int = 64, blocks: int = 2
    ) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(vocabulary, width), nn.Embedding(length, width)
        self.blocks = nn.Sequential(*(_Attention(width, causal=True) for _ in range(blocks)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, vocabulary))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.blocks(self.tokens(x) + self.places.weight))


class CharacterLSTM(nn.Module):
    def __init__(self, letters: int = 128, width: int = 128) -> None:
        super().__init__()
        self.letters = nn.Embedding(letters, 32)
        self.cell = nn.LSTM(32, width, batch_first=True)
        self.head = nn.Linear(width, letters)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.cell(self.letters(x))[0])


class VisionTransformer(nn.Module):
    """Two blocks on 4 x 4 patches."""

    def __init__(self, shape: Shape, width: int = 48) -> None:
        super().__init__()
        self.patches = nn.Conv2d(shape[0], width, shape[1] // 4, stride=shape[1] // 4)
        self.places = nn.Embedding(16, width, _weight=0.1 * torch.randn(16, width))
        self.blocks = nn.Sequential(*(_Attention(width, causal=False) for _ in range(2)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.blocks(self.patches(x).flatten(2).mT + self.places.weight).mean(1))


def tanh_network(*widths: int) -> nn.Sequential:
    layers = [
        layer for pair in itertools.pairwise(widths) for layer in (nn.Linear(*pair), nn.Tanh())
    ]
    return nn.Sequential(*layers[:-1])
