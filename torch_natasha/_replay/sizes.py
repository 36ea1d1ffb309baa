"""How many samples a batch holds, when the user has not said."""

from numbers import Number
from typing import Any

from torch.nn.utils.rnn import PackedSequence

from .contents import leaves, walk


def _rows(batch: Any) -> list[int]:
    """The first dimension of each array in it."""
    rows: list[int] = []
    packed: set[int] = set()
    for item in walk(batch):
        if isinstance(item, PackedSequence):
            rows.append(int(item.batch_sizes[0]))
            packed.update(map(id, item))
        elif getattr(item, "ndim", 0) and id(item) not in packed:
            rows.append(item.size(0) if getattr(item, "is_nested", False) else item.shape[0])
    return rows


def _is_samples(batch: Any) -> bool:
    """Whether it is a list of records whose fields share no batch dimension."""
    if not isinstance(batch, list) or len(set(map(type, batch))) != 1:
        return False
    if hasattr(batch[0], "ndim"):
        return False
    labelled = isinstance(batch[0], tuple) and any(
        isinstance(field, Number) or getattr(field, "ndim", None) == 0 for field in batch[0]
    )
    return labelled or all(len(set(_rows(record))) > 1 for record in batch)


def _counts(batch: Any) -> list[int]:
    """The candidates for its size, the likeliest first."""
    if _is_samples(batch):
        return [len(batch)]
    if rows := _rows(batch):
        return rows
    for item in walk(batch):
        if isinstance(item, slice) and item.stop is not None:
            return [len(range(item.start or 0, item.stop, item.step or 1))]
        if isinstance(item, (list, range)) and item:
            return [len(item)]
    # A number stands for one term of the user's own, such as an index.
    return [1] if all(leaf is None or isinstance(leaf, Number) for leaf in leaves(batch)) else []


def guess_size(batch: Any) -> int:
    return next(iter(_counts(batch)), 1)


class Sizes:
    """`guess_size`, which raises if the batches show that the guess may be wrong."""

    def __init__(self) -> None:
        self._first: list[int] | None = None

    def __call__(self, batch: Any) -> int:
        counts = _counts(batch)
        first = self._first = counts if self._first is None else self._first
        # An array of a constant length is shared by the samples. The others must agree.
        agree = len(counts) == len(first) and all(
            now == then or now * first[0] == then * counts[0]
            for now, then in zip(counts, first, strict=True)
        )
        if not (counts and agree):
            why = "its arrays' first dimensions disagree" if counts else "it holds no array"
            raise ValueError(
                f"The size of a batch ({type(batch).__name__}) cannot be told: {why}. It decides "
                "the batch's weight in a snapshot. Pass batch_size to tn.Objective, a function "
                "from a batch to the number of terms in its mean."
            )
        return counts[0]
