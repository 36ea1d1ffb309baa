"""Remembers what containers and arrays hold, and puts it back in place."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._base.private import version
from .._base.vectors import copies, copy_all_
from .contents import ARRAYS
from .errors import ReplayError

SMALL = 2**16  # Entries. Copying this many costs nothing beside a forward pass.
MUTABLE = (dict, list, set, deque, *ARRAYS)


def entries(thing: Any) -> int:
    if isinstance(thing, Tensor):
        return 0 if is_lazy(thing) else thing.numel()
    return thing.size if isinstance(thing, np.ndarray) else len(thing)


def is_writable(tensor: Tensor) -> bool:
    """An expanded or inference-mode constant cannot be written to, by us or by the user's code."""
    if tensor.layout is not torch.strided or tensor.is_nested:
        return False
    if type(tensor) is not Tensor and is_lazy(tensor):
        return False
    return not tensor.is_inference() and (tensor.is_contiguous() or 0 not in tensor.stride())


def _contents(thing: Any) -> list[Any]:
    return [*thing, *thing.values()] if isinstance(thing, dict) else list(thing)


def _refill(thing: Any, contents: list[Any]) -> None:
    if isinstance(thing, dict):
        half = len(contents) // 2
        thing.clear()
        for key, value in zip(contents[:half], contents[half:], strict=True):
            thing[key] = value
    else:
        thing.clear()
        (thing.update if isinstance(thing, set) else thing.extend)(contents)


def _holds(thing: Any, contents: list[Any]) -> bool:
    now = _contents(thing)
    return len(now) == len(contents) and all(map(is_, now, contents))


def _sample(array: np.ndarray) -> bytes:
    """NumPy counts no writes, so some entries stand for those of an array that gets no copy."""
    return array.flat[:: array.size // 1024 | 1].tobytes()


class Values:
    """The values of some tensors, copied and written back in a few batched calls."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._tensors = [t for t in tensors if is_writable(t)]
        self._copies = copies(self._tensors)

    def differing(self) -> list[Tensor]:
        """Synchronises with the GPU."""
        pairs = zip(self._tensors, self._copies, strict=True)
        return [t for t, held in pairs if not t.is_meta and not torch.equal(t, held)]

    def restore(self) -> None:
        for tensor, held in zip(self._tensors, self._copies, strict=True):
            if tensor.shape != held.shape:  # Quantization observers resize theirs.
                tensor.data = torch.empty_like(held)
        copy_all_(self._tensors, self._copies)


class Saved:
    """Only what has changed is written back, since the user's data may be read-only.

    Arrays and containers of over `most` entries get no copy.
    """

    def __init__(self, things: Iterable[Any], most: float = math.inf) -> None:
        self.things = [thing for thing in things if isinstance(thing, MUTABLE)]
        self.lost = False  # A change was found that could not be undone.
        self._held = {id(thing): self._hold(thing, most) for thing in self.things}

    @staticmethod
    def _hold(thing: Any, most: float) -> Any:
        if isinstance(thing, np.ndarray):
            if not thing.flags.writeable:
                return None
            return thing.copy() if thing.size <= most else _sample(thing)
        if not isinstance(thing, Tensor):
            return _contents(thing) if len(thing) <= most else None
        if not is_writable(thing) or not thing.is_leaf:
            return None
        copy = thing.clone() if thing.numel() <= most and not thing.requires_grad else None
        return [copy, version(thing), thing.grad]

    def _has_changed(self, thing: Any) -> bool:
        if (held := self._held[id(thing)]) is None:
            return False
        if isinstance(thing, Tensor):
            return version(thing) != held[1] or (thing.is_leaf and thing.grad is not held[2])
        if isinstance(thing, np.ndarray):
            return (
                _sample(thing) != held if type(held) is bytes else thing.tobytes() != held.tobytes()
            )
        return not _holds(thing, held)

    def changed(self) -> list[Any]:
        return list(filter(self._has_changed, self.things))

    def restore(self) -> None:
        for thing in self.changed() if self.things else ():
            held = self._held[id(thing)]
            if type(held) is bytes:
                self.lost = True
            elif isinstance(thing, np.ndarray):
                thing[...] = held
            elif not isinstance(thing, Tensor):
                _refill(thing, held)
            else:
                if version(thing) != held[1] and held[0] is not None:
                    if thing.shape != held[0].shape:  # As after `unsqueeze_`.
                        thing.data = torch.empty_like(held[0])
                    thing.detach().copy_(held[0])
                elif version(thing) != held[1] and not thing.requires_grad:
                    self.lost = True
                held[1], thing.grad = version(thing), held[2]


def apart_from(weights: Sequence[Tensor], things: Iterable[Any]) -> list[Any]:
    """Leave out the weights and their aliases: putting those back would undo the update."""

    def storage(thing: Any) -> torch.UntypedStorage | None:
        plain = isinstance(thing, Tensor) and not is_lazy(thing) and thing.layout is torch.strided
        return thing.untyped_storage() if plain else None

    things = list(things)
    if not any(isinstance(thing, Tensor) for thing in things):
        return things
    taken = set(map(storage, weights)) - {None}
    return [thing for thing in things if storage(thing) not in taken]


class Guard:
    """Lets each evaluation see a batch as it was handed out, and leaves the batch as it is now.

    Large arrays are copied for the first few batches, and after that only if one was written to.
    """

    def __init__(self) -> None:
        self._wary: float = 8

    def save(self, things: Iterable[Any]) -> Saved:
        self._wary -= 1
        return Saved(things, math.inf if self._wary >= 0 else SMALL)

    def rewind(self, before: Saved) -> Saved:
        """Returns what to `restore` after the evaluation."""
        now = before
        if before.changed():
            now = Saved(before.things, math.inf if self._wary >= 0 else SMALL)
            self.restore(before)
        for thing in before.things:  # A backward pass would add to it in place.
            if isinstance(thing, Tensor) and thing.requires_grad and thing.is_leaf:
                thing.grad = None
        return now

    def restore(self, saved: Saved) -> None:
        if not (changed := saved.changed()):
            return
        saved.restore()
        if any(entries(thing) > SMALL for thing in changed):
            self._wary = math.inf
        if saved.lost:
            raise ReplayError(
                "A large array of this batch was changed in place, which the first batches' were "
                "not, so no copy of it was kept for a second evaluation. Write x = x / 255 in "
                "place of x /= 255."
            )
