"""The user's loss and data."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.checks import CALLABLE, NONE, check
from .ledger import Importance, Ledger
from .sizes import Sizes


class Objective:
    """A loss and the batches that it is averaged over.

    Iterate over it in place of the loader. It remembers each batch until the next `step()`, so
    that the optimizer can evaluate that batch again, and it lets the optimizer draw batches of
    its own.

    Args:
        batch_loss: Maps a batch to its mean loss, a scalar tensor. It does not call `backward()`.
        batches: A list, a `DataLoader`, or anything else that can be iterated more than once.
        batch_size: Maps a batch to the number of terms in its mean. By default, the first
            dimension of the first array in it; it is an error if that looks wrong. A number counts
            as one.
        importance: One number per batch, such as its smoothness L_i, for batches in a list. A pass
            then hands out independent draws, each batch with a probability p_i in proportion to
            that number times its size, and the optimizer weighs its gradient by 1 / (n p_i), for
            batches of one size. Snapshots, searches and passes without gradients stay uniform.

    Example:
        >>> data = tn.Objective(batch_loss, batches)
        >>> opt = tn.Natasha2(model.parameters(), lr=0.05, objective=data)
        >>> for batch in data:
        ...     opt.zero_grad()
        ...     batch_loss(batch).backward()
        ...     opt.step()
    """

    def __init__(
        self,
        batch_loss: Callable[[Any], Tensor],
        batches: Iterable[Any],
        *,
        batch_size: Callable[[Any], int] | None = None,
        importance: Iterable[float] | None = None,
    ) -> None:
        check("batch_loss", batch_loss, CALLABLE)
        check("batch_size", batch_size, CALLABLE | NONE)
        if isinstance(batches, Iterator) or not (
            isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
        ):
            raise ValueError(
                f"batches must be re-iterable, got a {type(batches).__name__}: a one-shot iterator "
                "or generator would be drained by the optimizer. Pass a list or a DataLoader."
            )
        self.batch_loss = batch_loss
        self.batches = batches
        self.__ledger__ = Ledger(batch_size or Sizes())  # The library's protocol, not the user's.
        if length_of(self) == 0:
            raise ValueError(
                "batches is empty. Check the data set, and drop_last against the batch size."
            )
        if importance is not None:
            if not isinstance(batches, Sequence):
                raise ValueError("batches must be a list with importance, to be drawn by position")
            sizes = [self.__ledger__.size(batch) for batch in batches]
            self.__ledger__.importance = Importance(importance, sizes)

    @property
    def weight(self) -> float:
        """The latest batch's weight under `importance`, for a loop with another optimizer."""
        ledger = self.__ledger__
        if ledger.importance:
            ledger.importance.uses += 1
        return ledger.handouts[-1].weight if ledger.handouts else 1.0

    def __len__(self) -> int:
        return len(self.batches)  # type: ignore[arg-type]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Any]:
        ledger = self.__ledger__
        if torch.is_grad_enabled():
            ledger.forget(used=False)
            if ledger.importance:
                for index, weight in ledger.importance.one_pass():
                    ledger.hand_out(batch := self.batches[index], weight)  # type: ignore[index]
                    yield batch
                return
        for batch in self.batches:
            yield self.mark(batch)

    def mark(self, batch: Any) -> Any:
        """Announce a batch that came from elsewhere, right before its forward pass; returns it.

        Args:
            batch: What `batch_loss` is about to get.
        """
        self.__ledger__.hand_out(batch)
        return batch

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "__ledger__": copy.copy(self.__ledger__)}


def length_of(objective: Any) -> int | None:
    """The number of batches in an objective, if it is one and that is known."""
    try:
        return len(objective) if isinstance(objective, Objective) else None
    except TypeError:
        return None
