"""Notices backward passes, and later changes to the gradient, without a GPU synchronisation."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import ClassVar

import torch
from torch import Tensor

from .._base.private import after_backward, version


class Watcher:
    """Hooks on the first and the last parameter stand for all."""

    _muted: ClassVar[int] = 0

    def __init__(self, params: Sequence[Tensor], on_backward: Callable[[], None]) -> None:
        self._on_backward = weakref.WeakMethod(on_backward)
        self._params, self._stale = list(params), False
        self._left: list[tuple[Tensor, Tensor, int]] = []
        trainable = [p for p in params if p.requires_grad and not torch.nn.parameter.is_lazy(p)]
        self._ends = trainable[:1] + trainable[1:][-1:]
        self.thorough = True  # Look at every gradient, and not only at those two.
        notice = weakref.WeakMethod(self._notice)

        def hook(_: Tensor) -> None:
            if not Watcher.is_muted() and (method := notice()) is not None:
                method()

        for p in self._ends:
            weakref.finalize(self, p.register_post_accumulate_grad_hook(hook).remove)

    def _notice(self) -> None:
        if (on_backward := self._on_backward()) is not None:
            on_backward()
        self._stale = True
        after_backward(self._remember)

    def _remember(self) -> None:
        if self._stale:  # Both hooks ask.
            params = self._params if self.thorough else self._ends
            self._left = [(p, g, version(g)) for p in params if (g := p.grad) is not None]
            self._stale = False

    def reset(self) -> None:
        self._left = []

    def edited(self) -> bool:
        """Whether a gradient was changed or replaced since the last backward pass."""
        return any(
            (now := p.grad) is not None and (now is not g or version(g) != mark)
            for p, g, mark in self._left
        )

    def untouched(self) -> list[tuple[Tensor, Tensor]]:
        """The gradients that backward passes have left and nobody has cleared."""
        return [(p, g) for p, g, mark in self._left if p.grad is g and version(g) == mark]

    @classmethod
    def is_muted(cls) -> bool:
        return cls._muted > 0

    @classmethod
    @contextmanager
    def muted(cls) -> Iterator[None]:
        """Hide the library's own passes, also from other optimizers on the same parameters."""
        cls._muted += 1
        try:
            yield
        finally:
            cls._muted -= 1
