"""Small, precise problems, of the kinds on which Muon's users report losses to AdamW."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..shared import cli
from ..training.problems import Split
from .examples import Columns, Examples


def _mlp(*widths: int) -> nn.Sequential:
    layers = [(nn.Linear(*pair), nn.ReLU()) for pair in itertools.pairwise(widths)]
    return nn.Sequential(*itertools.chain(*layers))[:-1]


def _squared_error(model: nn.Module, batch: Columns) -> Tensor:
    return F.mse_loss(model(batch["inputs"]), batch["targets"])


class _Siren(nn.Module):
    """With the frequency of 30 and the initial weights of Sitzmann et al."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(_mlp(2, 64, 64, 64, 3)[::2])
        for index, layer in enumerate(self.layers):
            bound = math.sqrt(6 / layer.in_features) / 30 if index else 1 / layer.in_features
            nn.init.uniform_(layer.weight, -bound, bound)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers[:-1]:
            x = torch.sin(30 * layer(x))
        return self.layers[-1](x)


class Siren:
    """All of a photograph's pixels in every step. The measure is the error of that fit."""

    loss = staticmethod(_squared_error)

    def __init__(self, args: Any) -> None:
        from sklearn.datasets import load_sample_image

        photo = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1) / 127.5 - 1
        colours, line = F.adaptive_avg_pool2d(photo, 64).flatten(1).T, torch.linspace(-1, 1, 64)
        places = torch.cartesian_prod(line, line)
        self._all = {"inputs": places.to(args.device), "targets": colours.to(args.device)}
        self._device = args.device

    def model(self) -> nn.Module:
        return _Siren().to(self._device)

    def batches(self) -> Iterator[Columns]:
        return itertools.repeat(self._all)

    @torch.no_grad()
    def quality(self, model: nn.Module, _split: Split) -> float:
        return float(self.loss(model, self._all))


class QLearning:
    """A grid with a wall and one goal. The measure is the distance from the exact values."""

    SIDE, DISCOUNT = 8, 0.9

    def __init__(self, args: Any) -> None:
        line = torch.arange(self.SIDE, device=args.device)
        cells = torch.cartesian_prod(line, line)
        moves = cells.new_tensor([[0, 1], [1, 0], [0, -1], [-1, 0]])
        reached = (cells[:, None] + moves).clamp(0, self.SIDE - 1)
        in_wall = (reached[..., 0] == self.SIDE // 2) & (reached[..., 1] > 1)
        reached = torch.where(in_wall[..., None], cells[:, None], reached)
        self._next = reached[..., 0] * self.SIDE + reached[..., 1]
        self._inputs = F.one_hot(cells, self.SIDE).flatten(1).float()
        self._exact = torch.zeros(self._next.shape, device=args.device)
        for _ in range(200):
            self._exact = self._target(self._next, self._exact[self._next])

    def _target(self, reached: Tensor, values_there: Tensor) -> Tensor:
        is_goal = reached == self.SIDE**2 - 1
        return torch.where(is_goal, 1.0, self.DISCOUNT * values_there.amax(-1))

    def model(self) -> nn.Module:
        return _mlp(2 * self.SIDE, 64, 64, 4).to(self._next.device)

    def batches(self) -> Iterator[Tensor]:
        while True:
            yield torch.randint(self._next.numel(), (64,), device=self._next.device)

    def loss(self, model: nn.Module, batch: Tensor) -> Tensor:
        values, reached = model(self._inputs), self._next.flatten()[batch]
        return F.mse_loss(values.flatten()[batch], self._target(reached, values.detach()[reached]))

    @torch.no_grad()
    def quality(self, model: nn.Module, _split: Split) -> float:
        return float(F.mse_loss(model(self._inputs), self._exact).sqrt())


class Gan:
    """Eight Gaussians on a ring, with both players stepping at once.

    `penalty` is the weight of Mescheder et al.'s R1 term, without which the game need not settle.
    The measure is the sliced Wasserstein distance from the true samples to the generated ones.
    """

    def __init__(self, args: Any, penalty: float = 0.0) -> None:
        self._device, self._penalty = args.device, penalty

    def _samples(self, count: int) -> tuple[Tensor, Tensor]:
        angles = torch.arange(count, device=self._device) * math.pi / 4
        centres = torch.stack([angles.cos(), angles.sin()], dim=1)
        real = 2 * centres + 0.1 * torch.randn_like(centres)
        return real, torch.randn(count, 8, device=self._device)

    def model(self) -> nn.Module:
        return nn.ModuleList([_mlp(8, 64, 64, 2), _mlp(2, 64, 64, 1)]).to(self._device)

    def batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        while True:
            yield self._samples(128)

    def loss(self, model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
        (generator, critic), (real, noise) = model, batch
        fake = generator(noise)
        frozen = {name: p.detach() for name, p in critic.named_parameters()}
        fooling = F.softplus(-torch.func.functional_call(critic, frozen, fake))
        score = critic(real.requires_grad_())
        (slope,) = torch.autograd.grad(score.sum(), real, create_graph=True)
        telling = F.softplus(-score) + F.softplus(critic(fake.detach()))
        return (telling + fooling).mean() + self._penalty * slope.square().sum(1).mean()

    @torch.no_grad()
    def quality(self, model: nn.Module, _split: Split) -> float:
        real, noise = self._samples(16_384)
        angles = torch.arange(32, device=self._device) * math.pi / 32
        lines = torch.stack([angles.cos(), angles.sin()])
        true, made = ((points @ lines).sort(0).values for points in (real, model[0](noise)))
        return float((true - made).abs().mean())


class _CleanlyMeasured(Examples):
    """It trains on noisy targets, and is measured against the true ones."""

    def batches(self) -> Iterator[Columns]:
        return (batch | {"targets": batch["noisy"]} for batch in super().batches())


def linear_regression(args: Any) -> Examples:
    """From 64 correlated inputs, whose covariance has a condition number of 1,000, to 16."""
    generator = torch.Generator().manual_seed(0)
    rotation, _ = torch.linalg.qr(torch.randn(64, 64, generator=generator))
    inputs = torch.randn(80_000, 64, generator=generator) * torch.logspace(0, -1.5, 64) @ rotation
    targets = inputs @ torch.randn(64, 16, generator=generator) / 8
    noisy = targets + 0.1 * torch.randn(targets.shape, generator=generator)
    columns = {"inputs": inputs, "targets": targets, "noisy": noisy}
    return _CleanlyMeasured(lambda: nn.Linear(64, 16), columns, 64, args.device, _squared_error)


def noisy_labels(args: Any) -> Examples:
    """A fifth of 16,000 digits have a random label. A run makes ten passes over them."""
    pixels, labels = (part[:16_000] for part in cli.images(args, "mnist")[0])
    generator = torch.Generator().manual_seed(0)
    is_wrong = torch.rand(labels.shape, generator=generator) < 0.2
    noisy = torch.where(is_wrong, torch.randint(10, labels.shape, generator=generator), labels)
    columns = {"inputs": pixels.flatten(1) / 255, "targets": labels, "noisy": noisy}

    def loss(model: nn.Module, batch: Columns) -> Tensor:
        return F.cross_entropy(model(batch["inputs"]), batch["targets"])

    return _CleanlyMeasured(lambda: _mlp(784, 128, 128, 10), columns, 128, args.device, loss)
