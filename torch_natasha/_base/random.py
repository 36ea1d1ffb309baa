"""The optimizer's own random numbers, apart from every global generator."""

import hashlib
import math
import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .vectors import Space, Vector


def derive(*keys: object) -> int:
    """A 63-bit seed that depends on every key."""
    digest = hashlib.blake2b(repr(keys).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "big") >> 1


def gaussian(space: Space, seed: int) -> Vector:
    generators = {
        device: torch.Generator(device).manual_seed(derive(seed, index))
        for index, device in enumerate(dict.fromkeys(p.device for p in space.params))
    }
    vector = space.zeros()
    for part in vector:
        # Drawn in index order, so that the memory format does not change the run.
        part.copy_(part.contiguous().normal_(generator=generators[part.device]))
    return vector


@dataclass
class Seeds:
    seed: int
    drawn: int = 0


class Generator:
    """Counter-based, so that its whole state is two integers and is the same on every rank."""

    def __init__(self, record: Seeds) -> None:
        self._record = record
        self.shard = 0

    def next_seed(self) -> int:
        self._record.drawn += 1
        return derive(self._record.seed, self._record.drawn)

    def uniform(self) -> float:
        """A number in [0, 1)."""
        return (self.next_seed() >> 10) / 2**53

    def index(self, count: int) -> int:
        return self.next_seed() % count

    def failures(self, success: float) -> int:
        """How many trials fail before the first success."""
        draw = math.log1p(-self.uniform())
        return 0 if success >= 1 else int(draw / math.log1p(-success))

    def gaussian(self, space: Space) -> Vector:
        return gaussian(space, derive(self.next_seed(), self.shard))

    def sphere(self, space: Space) -> Vector:
        return self.gaussian(space).normalise_()

    def ball(self, space: Space, radius: float) -> Vector:
        return self.sphere(space).scale_(radius * self.uniform() ** (1 / space.numel))


def seed_globals(seed: int, params: Sequence[Tensor] = ()) -> None:
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    random.seed(seed)
    for device in accelerators(params):
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)


def accelerators(params: Sequence[Tensor]) -> set[torch.device]:
    # Asked anew each time, since the model may be moved after the optimizer is built.
    found = {p.device for p in params if not (p.is_cpu or p.is_meta)}
    if torch.cuda.is_initialized():  # Offloaded weights rest on the host.
        found.add(torch.device("cuda", torch.cuda.current_device()))
    return found


@contextmanager
def seeded(seed: int, loader: Any) -> Iterator[None]:
    """Seeds the global generators, and those that a `DataLoader` or its sampler owns."""
    owners = loader, getattr(loader, "sampler", None)
    own = {getattr(owner, "generator", None) for owner in owners} - {None}
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng(list(gpus)))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        for generator in own:
            if isinstance(generator, torch.Generator):
                stack.callback(generator.set_state, generator.get_state())
                generator.manual_seed(seed)
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        yield
