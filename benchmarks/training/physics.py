"""A physics-informed network."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..shared import models
from .problems import Split


class Poisson:
    """-u'' = f on the unit square, with u = sin(pi x) sin(2 pi y), from 256 new points a step.

    The boundary is a penalty. It is scored by the relative error of u, on two different grids.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def model(self) -> nn.Module:
        return models.tanh_network(2, 32, 32, 32, 1).to(self.device)

    def batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        while True:
            edge = torch.rand(4, 16, 2, device=self.device)
            edge[0, :, 0], edge[1, :, 0], edge[2, :, 1], edge[3, :, 1] = 0, 1, 0, 1
            yield torch.rand(256, 2, device=self.device), edge.flatten(0, 1)

    @staticmethod
    def _solution(points: Tensor) -> Tensor:
        return (math.pi * points[:, 0]).sin() * (2 * math.pi * points[:, 1]).sin()

    def loss(self, model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
        inside = batch[0].clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(inside).sum(), inside, create_graph=True)
        laplacian = sum(
            torch.autograd.grad(slope[:, k].sum(), inside, create_graph=True)[0][:, k]
            for k in (0, 1)
        )
        residual = laplacian + 5 * math.pi**2 * self._solution(batch[0])
        return residual.square().mean() + 100 * model(batch[1]).square().mean()

    @torch.no_grad()
    def quality(self, model: nn.Module, split: Split) -> float:
        line = torch.linspace(0, 1, 64 if split == "test" else 47, device=self.device)
        points = torch.cartesian_prod(line, line)
        exact = self._solution(points)
        return float((model(points)[:, 0] - exact).norm() / exact.norm())
