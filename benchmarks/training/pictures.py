"""Networks on MNIST, Fashion-MNIST and CIFAR-10."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import BatchSampler, DataLoader, Dataset, RandomSampler

from ..shared import models
from ..shared.data import Images
from .problems import Split

Batch = tuple[Tensor, Tensor]


class _Batches(Dataset):
    """Indexed by a whole batch at once, which is far faster than by image."""

    def __init__(self, split: Batch, augment: bool) -> None:
        self.split, self.augment = split, augment

    def __len__(self) -> int:
        return len(self.split[1])

    def __getitem__(self, indices: list[int]) -> Batch:
        x, y = (
            part.index_select(0, torch.tensor(indices, device=part.device)) for part in self.split
        )
        return _shift_and_flip(x) if self.augment else x, y


def _shift_and_flip(x: Tensor) -> Tensor:
    count, side = len(x), x.shape[-1]
    line = torch.arange(side, device=x.device)
    rows, columns = torch.randint(9, (2, count, 1), device=x.device) + line
    columns = torch.where(torch.rand(count, 1, device=x.device) < 0.5, columns.flip(1), columns)
    images = torch.arange(count, device=x.device)[:, None, None]
    return F.pad(x, (4, 4, 4, 4))[images, :, rows[:, :, None], columns[:, None]].permute(0, 3, 1, 2)


class Pictures:
    """The last tenth of the training set is for validation. `images` caps the size of the rest.

    A classifier is scored by its error in percent, and the autoencoder by its loss.
    """

    def __init__(
        self,
        network: Callable[[models.Shape], nn.Module],
        train: Images,
        test: Images,
        device: torch.device,
        batch_size: int = 128,
        augment: bool = False,
        images: int | None = None,
    ) -> None:
        self._network, self._batch_size, self._augment = network, batch_size, augment
        cut = len(train.labels) * 9 // 10
        held = images // 2 if images else None
        parts = [
            (train, slice(min(cut, images or cut))),
            (train, slice(cut, held and cut + held)),
            (test, slice(held)),
        ]
        raw = [
            (data.pixels[part].to(device) / 255, data.labels[part].to(device))
            for data, part in parts
        ]
        reference = raw[0][0]
        self.train, self.validation, self.test = ((self._scaled(x, reference), y) for x, y in raw)

    def _scaled(self, x: Tensor, reference: Tensor) -> Tensor:
        if self._network is models.autoencoder:
            return x
        axes = (0, 2, 3)
        return (x - reference.mean(axes, keepdim=True)) / reference.std(axes, keepdim=True)

    def model(self) -> nn.Module:
        model = self._network(tuple(self.train[0].shape[1:])).to(self.train[0])
        return model.to(memory_format=torch.channels_last)

    def loader(self) -> DataLoader:
        data = _Batches(self.train, self._augment)
        sampler = BatchSampler(RandomSampler(data), self._batch_size, drop_last=False)
        return DataLoader(data, sampler=sampler, batch_size=None)

    def batches(self) -> Iterator[Batch]:
        while True:
            yield from self.loader()

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        x, y = batch
        if self._network is models.autoencoder:
            return F.binary_cross_entropy_with_logits(
                model(x), x.flatten(1), reduction="sum"
            ) / len(x)
        return F.cross_entropy(model(x), y)

    def _chunks(self, split: Batch) -> list[Batch]:
        return list(zip(*(part.split(256) for part in split), strict=True))

    def quality(self, model: nn.Module, split: Split) -> float:
        total, chunks = 0.0, self._chunks(getattr(self, split))
        with torch.no_grad():
            for x, y in chunks:
                if self._network is models.autoencoder:
                    total += float(self.loss(model, (x, y))) * len(y)
                else:
                    total += 100 * float((model(x).argmax(1) != y).sum())
        return total / sum(len(y) for _, y in chunks)
