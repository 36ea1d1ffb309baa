"""A problem whose data is a table of examples, and whose measure is its loss."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from ..training.problems import Split

Columns = dict[str, Tensor]
Loss = Callable[[nn.Module, Columns], Tensor]

_HELD_BATCHES = 24


def own_loss(model: nn.Module, batch: Columns) -> Tensor:
    return model(**batch).loss


def _rows(columns: Columns, chosen: Tensor) -> Columns:
    return {name: column[chosen] for name, column in columns.items()}


class Examples:
    """Rows are drawn at random for the validation and test splits, the same ones for every seed."""

    def __init__(
        self,
        model: Callable[[], nn.Module],
        columns: Columns,
        batch_size: int,
        device: torch.device,
        loss: Loss = own_loss,
    ) -> None:
        self._model, self._batch_size, self._device, self.loss = model, batch_size, device, loss
        count = len(next(iter(columns.values())))
        order = torch.randperm(count, generator=torch.Generator().manual_seed(0)).to(device)
        held = min(_HELD_BATCHES * batch_size, count // 10)
        self._columns = {name: column.to(device) for name, column in columns.items()}
        self._held = {"validation": order[:held], "test": order[held : 2 * held]}
        self._train = order[2 * held :]

    def model(self) -> nn.Module:
        return self._model().to(self._device)

    def batches(self) -> Iterator[Columns]:
        while True:
            shuffled = self._train[torch.randperm(len(self._train), device=self._device)]
            for chosen in shuffled.split(self._batch_size)[:-1]:
                yield _rows(self._columns, chosen)

    @torch.no_grad()
    def quality(self, model: nn.Module, split: Split) -> float:
        parts = self._held[split].split(self._batch_size)
        losses = [self.loss(model, _rows(self._columns, part)) * len(part) for part in parts]
        return float(sum(losses)) / len(self._held[split])
