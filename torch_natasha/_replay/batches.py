"""What an algorithm can ask of a batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor

from .._base.vectors import Vector
from .evaluator import Evaluator, Replay


class Batch(ABC):
    """One term f_i of the objective. `at` is a point; the default is the step's starting weights.

    Weight decay is left out of losses and gradients, since it is known exactly at any point.
    """

    size = 1

    @abstractmethod
    def gradient(self, at: Vector | None = None) -> Vector:
        """The caller may change the result only if it gave `at`."""

    @abstractmethod
    def loss(self, at: Vector | None = None) -> Tensor: ...

    @abstractmethod
    def product(self, direction: Vector) -> Vector:
        """The Hessian at the current weights times `direction`."""


class Replayed(Batch):
    """A batch that is evaluated by running the user's code again."""

    def __init__(
        self,
        evaluator: Evaluator,
        replay: Replay | None,
        size: int = 1,
        gradient: Vector | None = None,
        loss: Any = None,
    ) -> None:
        self.size = size
        self._evaluator = evaluator
        self._replay = replay
        self._gradient = gradient
        self._loss = loss

    @property
    def replay(self) -> Replay:
        assert self._replay is not None
        return self._replay

    def gradient(self, at: Vector | None = None) -> Vector:
        if at is not None:
            return self._evaluator.gradient(self.replay, at)[0]
        if self._gradient is None:
            self._gradient, self._loss = self._evaluator.gradient(self.replay, None)
        return self._gradient

    def loss(self, at: Vector | None = None) -> Tensor:
        if at is not None:
            return self._evaluator.shared(self._evaluator.loss(self.replay, at))
        if self._loss is None:
            self._loss = self._evaluator.loss(self.replay, None)
        return self._evaluator.shared(self._loss)

    def product(self, direction: Vector) -> Vector:
        return self._evaluator.product(self.replay, direction)


class Mean(Batch):
    """Several batches as one, weighted by size. `batches` yields the same ones on every call.

    A batch that `usable` rejects at the current weights is left out from then on, at every point.
    """

    def __init__(
        self,
        batches: Callable[[], Iterable[Batch]],
        usable: Callable[[Tensor], bool] | None = None,
    ) -> None:
        self._batches = batches
        self._usable = usable
        self._left_out: set[int] = set()

    def _terms(self, evaluate: Callable[[Batch], Any], here: bool) -> Iterator[tuple[Any, int]]:
        term, kept = None, False
        for index, batch in enumerate(self._batches()):
            if index in self._left_out:
                continue
            term = evaluate(batch)
            if here and self._usable and not self._usable(term.norm()):
                self._left_out.add(index)
                continue
            kept = True
            yield term, batch.size
        if term is None:
            raise ValueError("The objective has no batches. Pass a list or a DataLoader.")
        if not kept:  # The caller must see that nothing was finite.
            self._left_out.clear()
            yield term, 1

    def _average(self, evaluate: Callable[[Batch], Vector], here: bool) -> Vector:
        total: Any = None
        weight = 0
        for term, size in self._terms(evaluate, here):
            total = (total or term.space.zeros()).add_(term, size)
            weight += size
        return total.scale_(1 / weight)

    def gradient(self, at: Vector | None = None) -> Vector:
        return self._average(lambda batch: batch.gradient(at), at is None)

    def product(self, direction: Vector) -> Vector:
        return self._average(lambda batch: batch.product(direction), True)

    def loss(self, at: Vector | None = None) -> Tensor:
        first, *rest = terms = list(self._terms(lambda batch: batch.loss(at), at is None))
        total = sum((loss * size for loss, size in rest), first[0] * first[1])
        return total / sum(size for _, size in terms)


class Weighted(Batch):
    """A batch whose loss is multiplied by a constant."""

    def __init__(self, batch: Batch, weight: float) -> None:
        self.size = batch.size
        self._batch, self._weight = batch, weight
        self._gradient: Vector | None = None

    def gradient(self, at: Vector | None = None) -> Vector:
        if at is not None:
            return self._batch.gradient(at).scale_(self._weight)
        if self._gradient is None:
            self._gradient = self._batch.gradient().clone().scale_(self._weight)
        return self._gradient

    def loss(self, at: Vector | None = None) -> Tensor:
        return self._batch.loss(at) * self._weight

    def product(self, direction: Vector) -> Vector:
        return self._batch.product(direction).scale_(self._weight)
