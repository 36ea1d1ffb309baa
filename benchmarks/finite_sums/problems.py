"""Smooth classification losses in float64, as `minimize` and its rivals see them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..shared.data import Images

Batch = tuple[Tensor, Tensor]


@dataclass
class FiniteSum:
    """The mean cross-entropy, plus `decay` / 2 times the squares of the weights but not the biases.

    `hidden` adds a tanh layer, and decays the biases too. `bounded` is the training suite's softmax
    regression: no bias, and a non-convex penalty in place of the decay.
    """

    x: Tensor
    y: Tensor
    decay: float
    hidden: int = 0
    bounded: bool = False

    @property
    def outputs(self) -> int:
        classes = int(self.y.max()) + 1
        return 1 if classes == 2 else classes

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        inputs, hidden = self.x.shape[1], self.hidden
        if hidden:
            layers = nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, self.outputs)
            return nn.Sequential(*layers).to(self.x)
        model = nn.Linear(inputs, self.outputs, bias=not self.bounded).to(self.x)
        for p in model.parameters():
            nn.init.zeros_(p)
        return model

    def groups(self, model: nn.Module) -> list[dict]:
        return [
            {"params": [p], "weight_decay": self.decay if self.hidden or p.ndim > 1 else 0.0}
            for p in model.parameters()
        ]

    def batches(self, size: int) -> list[Batch]:
        return list(zip(self.x.split(size), self.y.split(size), strict=True))

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """Without the decay."""
        scores = model(batch[0])
        if scores.shape[1] == 1:
            return F.binary_cross_entropy_with_logits(scores[:, 0], batch[1].to(scores))
        loss = F.cross_entropy(scores, batch[1])
        if self.bounded:
            squares = model.weight.square()
            loss = loss + 5e-5 * (squares / (1 + 0.01 * squares)).sum()
        return loss

    def evaluate(self, model: nn.Module, batches: list[Batch]) -> tuple[float, float]:
        """The objective and its gradient's norm. The gradient is left in `grad`."""
        model.zero_grad()
        decay = sum(
            g["weight_decay"] / 2 * g["params"][0].square().sum() for g in self.groups(model)
        )
        decay.backward()
        total = decay.detach()
        for batch in batches:
            loss = self.loss(model, batch) * (len(batch[1]) / len(self.y))
            loss.backward()
            total = total + loss.detach()
        norm = torch.nn.utils.get_total_norm([p.grad for p in model.parameters()])
        return float(total), float(norm)


def _pixels(images: Images, pool: int = 1) -> Tensor:
    pixels = images.pixels if pool == 1 else F.avg_pool2d(images.pixels.float(), pool)
    return pixels.flatten(1).double().div_(255)


def _normalised(images: Images) -> FiniteSum:
    count = len(images.labels) * 9 // 10
    x = _pixels(images)[:count]
    return FiniteSum(F.normalize(x - x.mean(0)), images.labels[:count], 0.0, bounded=True)


def _shirts(images: Images) -> FiniteSum:
    chosen = (images.labels == 0) | (images.labels == 6)
    pair = Images(images.pixels[chosen], images.labels[chosen] // 6)
    return FiniteSum(_pixels(pair), pair.labels, 1e-4)


@dataclass(frozen=True)
class Entry:
    """`solvers` are scikit-learn's, where it has the same objective."""

    title: str
    data: str
    make: Callable[[Images], FiniteSum]
    solvers: tuple[str, ...] = ()


PROBLEMS = {
    "softmax": Entry("Softmax, normalised MNIST", "mnist", _normalised),
    "raw": Entry(
        "Softmax, raw MNIST",
        "mnist",
        lambda images: FiniteSum(_pixels(images), images.labels, 1e-4),
        ("newton-cg",),  # One Hessian for "newton-cholesky" takes longer than any whole run.
    ),
    "network": Entry(
        "196-16-10 tanh, MNIST",
        "mnist",
        lambda images: FiniteSum(_pixels(images, 2), images.labels, 1e-3, hidden=16),
    ),
    "shirts": Entry(
        "Logistic, Fashion-MNIST's shirts", "fashion", _shirts, ("newton-cg", "newton-cholesky")
    ),
    "cifar": Entry(
        "Softmax, CIFAR-10 at 8 x 8",
        "cifar10",
        lambda images: FiniteSum(_pixels(images, 4), images.labels, 1e-4),
        ("newton-cg", "newton-cholesky"),
    ),
}
