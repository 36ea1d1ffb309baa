"""The optimizer's own passes ("laps") over the data, which leave the user's pass alone."""

import copy
import itertools
import random
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

from .._base.random import derive, seed_globals
from .contents import ARRAYS, GENERATORS, SCALARS, moved
from .frameworks import unwrap
from .saved import entries

_END = object()
_MOST_COPIED = 2**26  # Entries of an array that an iterable might shuffle in place.


@dataclass
class Cursor:
    lap: int = 0
    position: int = 0


def _seeded(generator: Any, seed: int) -> Any:
    if isinstance(generator, torch.Generator):
        return torch.Generator(generator.device).manual_seed(seed)
    if isinstance(generator, np.random.Generator):
        return np.random.default_rng(seed)
    return type(generator)(seed % 2**32)


def private(source: Any, seed: int, data: Any = None, epochs: bool = False) -> Any:
    """A copy of a sampler or an iterable, whose iteration changes nothing in the original.

    Its generators are seeded anew, and with `epochs` so is its epoch. `data` is shared.
    """
    seen = {id(data): data}

    def own(value: Any, attribute: bool = False) -> Any:
        if isinstance(value, SCALARS):
            return value
        if id(value) not in seen:
            seen[id(value)] = value  # For a circle of references.
            seen[id(value)] = copied(value, attribute)
        return seen[id(value)]

    def copied(value: Any, attribute: bool) -> Any:
        if isinstance(value, GENERATORS):
            return _seeded(value, seed)
        if isinstance(value, ARRAYS):  # An order, or the data itself. Samples in a list are shared.
            order = value.ndim == 1 and "int" in str(value.dtype)
            small = entries(value) <= _MOST_COPIED and not isinstance(value, np.memmap)
            if small and (order or attribute) and not getattr(value, "requires_grad", False):
                return value.clone() if isinstance(value, torch.Tensor) else value.copy()
        elif type(value) in (list, tuple, set):
            return type(value)(map(own, value))
        elif type(value) in (dict, defaultdict, OrderedDict):
            value = copy.copy(value)
            value.update({key: own(item) for key, item in value.items()})
        elif isinstance(value, deque):
            return copy.copy(value)
        elif _keeps_an_order(value):
            original, value = value, object.__new__(type(value))
            (fields := vars(value)).update(vars(original))
            if isinstance(value, DataLoader):
                fields["_iterator"] = None  # Persistent workers hand every caller the same one.
                if not isinstance(value.dataset, IterableDataset):
                    seen[id(value.dataset)] = value.dataset
            fields.update({name: own(item, attribute=True) for name, item in fields.items()})
            if epochs and isinstance(fields.get("epoch"), int):
                fields["epoch"] = seed % 2**31
        return value

    return source if isinstance(source, (list, tuple)) else own(source)


def _keeps_an_order(value: Any) -> bool:
    # A copy of something with a finaliser would close the files that it shares with the original.
    kind = type(value)
    plain = kind.__new__ is object.__new__ and hasattr(value, "__dict__") and not callable(value)
    special = any(getattr(kind, name, None) for name in ("__del__", "__slots__", "fileno", "iloc"))
    return plain and hasattr(kind, "__iter__") and not special


def _unchanged(batch: Any) -> Any:
    return batch


@dataclass
class _SeededBatches(Dataset):
    """Batch `k` of a lap, augmented the same way in whichever process loads it."""

    dataset: Any
    collate: Any
    indices: list[Any]
    batched: bool
    noise: int

    def __getitem__(self, k: int) -> Any:
        seed_globals(derive(self.noise, k))
        if not self.batched:
            return self.collate(self.dataset[self.indices[k]])
        if getattr(self.dataset, "__getitems__", None):
            return self.collate(self.dataset.__getitems__(self.indices[k]))
        return self.collate([self.dataset[i] for i in self.indices[k]])


def _is_plain_loader(batches: Any) -> bool:
    plain = isinstance(batches, DataLoader) and type(batches).__iter__ is DataLoader.__iter__
    return plain and not isinstance(batches.dataset, IterableDataset)


def _loader_lap(loader: DataLoader, order: int, noise: int, start: int) -> Iterator[Any]:
    batched = loader.batch_sampler is not None
    seed_globals(order)
    sampler: Any = loader.batch_sampler if batched else loader.sampler
    indices = list(private(sampler, order, loader.dataset, epochs=True))
    random.Random(order).shuffle(indices)
    batches = _SeededBatches(loader.dataset, loader.collate_fn, indices, batched, noise)
    positions = range(start, len(indices))
    if loader.num_workers == 0:
        return map(batches.__getitem__, positions)
    workers: DataLoader = DataLoader(
        batches,
        batch_size=None,
        sampler=positions,
        collate_fn=_unchanged,
        num_workers=loader.num_workers,
        pin_memory=loader.pin_memory,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )
    return iter(workers)


def _stream_lap(batches: Any, order: int, noise: int, start: int) -> Iterator[Any]:
    seed_globals(noise)
    iterator = iter(private(batches, order))
    for position in itertools.count():
        seed_globals(derive(noise, position))
        if (batch := next(iterator, _END)) is _END:
            return
        if position >= start:
            yield batch


def lap(batches: Any, order: int, noise: int, start: int = 0) -> Iterator[Any]:
    """One pass, from position `start`. Reseeds the global generators; the caller restores them."""
    if isinstance(batches, Sequence):
        positions = list(range(len(batches)))
        random.Random(order).shuffle(positions)
        for position in positions[start:]:
            if not isinstance(batches, (list, tuple)):
                seed_globals(derive(noise, position))
            yield batches[position]
    elif wrapped := unwrap(batches):
        inner, device = wrapped
        for batch in lap(inner, order, noise, start):
            yield batch if device is None else moved(batch, device)
    elif _is_plain_loader(batches):
        yield from _loader_lap(batches, order, noise, start)
    else:
        yield from _stream_lap(batches, order, noise, start)


class Draws:
    """An endless run of laps. Its position is two integers in a record, so it resumes exactly."""

    def __init__(self, batches: Any, record: Cursor, seed: int, rank: int) -> None:
        self._batches = batches
        self._record = record
        self._seed = seed
        self._rank = rank
        self._iterator: Iterator[Any] = iter(())
        self._iterator_at: tuple[int, int] | None = None

    def start_lap(self) -> None:
        if self._record.position:
            self._record.lap += 1
            self._record.position = 0

    def whole_lap(self, number: int) -> Iterator[tuple[Any, int]]:
        """A lap that leaves the position alone."""
        for position, batch in enumerate(self._lap(number, 0)):
            yield batch, self._noise(number, position)

    def next(self) -> tuple[Any, int]:
        """The next batch, and a seed for the randomness in its loss."""
        record = self._record
        if self._iterator_at != (record.lap, record.position):
            self._iterator = self._lap(record.lap, record.position)
        self._iterator_at = None
        if (batch := next(self._iterator, _END)) is _END:
            if record.position == 0:
                raise ValueError(
                    "The objective's batches are empty on a new pass. They must be re-iterable: "
                    "pass a list or a DataLoader, not a wrapper around a one-shot generator."
                )
            self.start_lap()
            return self.next()
        record.position += 1
        self._iterator_at = (record.lap, record.position)
        return batch, self._noise(record.lap, record.position - 1)

    def _lap(self, number: int, start: int) -> Iterator[Any]:
        # The ranks share the order, since samplers split one shuffle among them, but no noise.
        order = derive(self._seed, "order", number)
        return lap(self._batches, order, self._noise(number, -1), start)

    def _noise(self, number: int, position: int) -> int:
        return derive(self._seed, self._rank, number, position)
