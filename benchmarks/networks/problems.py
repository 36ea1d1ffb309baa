"""The kinds of problem: each has a model, an endless stream of batches, a loss and a score."""

from __future__ import annotations

import math
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import models, tasks

Split = Literal["validation", "test"]


class Problem(Protocol):
    def model(self) -> nn.Module: ...
    def batches(self) -> Iterator[Any]: ...
    def loss(self, model: nn.Module, batch: Any) -> Tensor: ...
    def quality(self, model: nn.Module, split: Split) -> float:
        """Lower is better."""


class Pictures(tasks.Problem):
    """Scored by the error in percent, or for the autoencoder by the loss."""

    def batches(self) -> Iterator[Any]:
        while True:
            yield from self.loader()

    def quality(self, model: nn.Module, split: Split) -> float:
        score = self.score(model, getattr(self, split))[self.task.goal]
        return 100 * score if self.task.goal == "error" else score


def standard_library(letters: int) -> str:
    """The text of Python's own modules, which every machine has. It differs between versions."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    text = "".join(file.read_text(encoding="utf-8", errors="ignore") for file in files)
    return text.encode("ascii", "ignore").decode()[:letters]


def byte_pairs(text: str, vocabulary: int) -> Tensor:
    """The text as subword tokens, from a byte-pair encoding that is fitted to it."""
    from tokenizers import ByteLevelBPETokenizer

    tokenizer = ByteLevelBPETokenizer()
    tokenizer.train_from_iterator([text], vocabulary, show_progress=False)
    return torch.tensor(tokenizer.encode(text).ids)


class Text:
    """Next-token prediction. Every twentieth stretch is for validation, and the next for tests."""

    def __init__(
        self,
        model: Callable[[], nn.Module],
        tokens: Tensor,
        shape: tuple[int, int],
        held_rows: int,
        device: torch.device,
    ) -> None:
        self._model, self.device = model, device
        self.rows, length = shape
        rows = tokens[: len(tokens) // (20 * (length + 1)) * 20 * (length + 1)].to(device)
        rows = rows.view(-1, 20, length + 1)
        self.train = rows[:, 2:].flatten(0, 1)
        every = max(1, len(rows) // held_rows)
        self.validation, self.test = (rows[::every, k][:held_rows] for k in (0, 1))

    def model(self) -> nn.Module:
        return self._model().to(self.device)

    def batches(self) -> Iterator[Tensor]:
        while True:
            yield self.train[torch.randint(len(self.train), (self.rows,), device=self.device)]

    def loss(self, model: nn.Module, batch: Tensor) -> Tensor:
        output = model(batch[:, :-1])
        logits = getattr(output, "logits", output)
        return F.cross_entropy(logits.flatten(0, 1), batch[:, 1:].flatten())

    @torch.no_grad()
    def quality(self, model: nn.Module, split: Split) -> float:
        rows = getattr(self, split)
        total = sum(float(self.loss(model, part)) * len(part) for part in rows.split(self.rows))
        return total / len(rows)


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
