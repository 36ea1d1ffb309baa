"""Problems with a strict saddle at zero and a known minimum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass
class Saddle:
    """`loss` takes the flat weights and a batch. It is solved when `error` is at most `target`."""

    device: torch.device | str
    size: int
    loss: Callable[[Tensor, Any], Tensor]
    batches: list[Any]
    error: Callable[[Tensor], Tensor]
    target: float = 1e-4


def _normal(device: torch.device | str, *shapes: tuple[int, ...]) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    return [
        torch.randn(shape, generator=generator, dtype=torch.float64).to(device) for shape in shapes
    ]


def matrix_completion(device: torch.device | str = "cpu") -> Saddle:
    """Rank 2, 100 x 80, half observed, in batches of 400. The error is over all entries."""
    left, right, order = _normal(device, (100, 2), (80, 2), (8000,))
    truth = (left @ right.T).flatten()

    def predict(x: Tensor) -> Tensor:
        return (x[:200].view(100, 2) @ x[200:].view(80, 2).T).flatten()

    return Saddle(
        device,
        360,
        lambda x, entries: (predict(x) - truth)[entries].square().mean(),
        list(order.argsort()[:4000].split(400)),
        lambda x: (predict(x) - truth).norm() / truth.norm(),
    )


def phase_retrieval(device: torch.device | str = "cpu") -> Saddle:
    """A unit vector in 50 dimensions from 1,000 squared Gaussian projections, in batches of 100."""
    signal, sensors = _normal(device, (50,), (1000, 50))
    signal = signal / signal.norm()
    return Saddle(
        device,
        50,
        lambda x, rows: ((rows @ x).square() - (rows @ signal).square()).square().mean() / 4,
        list(sensors.split(100)),
        lambda x: torch.minimum((x - signal).norm(), (x + signal).norm()),
    )


def w_shaped(device: torch.device | str = "cpu") -> Saddle:
    """Tripuraneni et al.'s w(x1) + 10 x2^2, noise-free. The error is the way to a minimum."""

    def loss(x: Tensor, _batch: Any) -> Tensor:
        a = x[0].abs()
        near = -0.1 * x[0] ** 2 + a**3 / 3  # Through abs(), autograd would find no curvature at 0.
        far = 0.1 * (a - 0.6) ** 2 + (a - 0.6) ** 3 / 3 - 0.016 / 3
        return (
            torch.where(a <= 0.1, near, torch.where(a <= 0.5, 0.001 / 3 - 0.01 * a, far))
            + 10 * x[1] ** 2
        )

    return Saddle(device, 2, loss, [None], lambda x: torch.hypot(x[0].abs() - 0.6, x[1]))


def octopus(device: torch.device | str = "cpu", size: int = 5) -> Saddle:
    """Du et al.'s chain of saddles, with L = e, gamma = 1 and tau = e. The minima are at +-4 tau.

    Coordinate i turns from a well into a hill only once coordinate i - 1 has passed tau. The paper
    defines the function on those tubes; multiplying the gates extends it to the whole space.
    """
    big_l, gamma, tau = math.e, 1.0, math.e

    def bridge(t: Any) -> Any:
        cubic = (10 * gamma - 14 * big_l) / (3 * tau) * t**3
        return -gamma * (t + tau) ** 2 + cubic + (5 * big_l - 3 * gamma) / (2 * tau**2) * t**4

    drop = 4 * big_l * tau**2 - bridge(tau)

    def loss(x: Tensor, _batch: Any) -> Tensor:
        a = x.abs()
        t = (a - tau).clamp(0, tau)
        well = big_l * (a - 4 * tau) ** 2 - drop
        hill = torch.where(a <= tau, -gamma * x**2, torch.where(a <= 2 * tau, bridge(t), well))
        opened = (t / tau) ** 3 * (10 - 15 * t / tau + 6 * (t / tau) ** 2)
        gates = [torch.ones_like(x[0])]
        for step in opened[:-1]:
            gates.append(gates[-1] * step)
        gate = torch.stack(gates)
        return (gate * hill + (1 - gate) * big_l * x**2).sum()

    return Saddle(
        device, size, loss, [None], lambda x: (x.abs() - 4 * tau).norm() / (4 * tau * size**0.5)
    )


def two_layer(device: torch.device | str = "cpu") -> Saddle:
    """An 8-6-3 tanh network without biases fits a teacher with two units, in 8 batches of 64.

    The error is the loss over the loss at zero.
    """
    inputs, first, second = _normal(device, (512, 8), (8, 2), (2, 3))
    targets = torch.tanh(inputs @ first / 8**0.5) @ second

    def loss(x: Tensor, batch: Any) -> Tensor:
        return (
            (torch.tanh(batch[0] @ x[:48].view(8, 6)) @ x[48:].view(6, 3) - batch[1])
            .square()
            .mean()
        )

    batches = list(zip(inputs.split(64), targets.split(64), strict=True))
    return Saddle(
        device,
        66,
        loss,
        batches,
        lambda x: loss(x, (inputs, targets)) / targets.square().mean(),
        1e-3,
    )


PROBLEMS = {
    "matrix completion": matrix_completion,
    "phase retrieval": phase_retrieval,
    "W-shaped": w_shaped,
    "octopus": octopus,
    "two-layer": two_layer,
}
