"""Gives each batch a fixed number, for a method that stores something per batch."""

import hashlib
from typing import Any

import numpy as np
import torch

from .._base.random import derive, seed_globals
from .batches import Batch
from .contents import leaves
from .draws import private
from .errors import ReplayError
from .oracle import Oracle

_CHANGING = (
    "SAGA stores a gradient per batch, so it needs the same batches on every pass, but {problem}. "
    "Turn off shuffling and random augmentation (shuffle once, into a list), or use SVRG."
)


def _digest(batch: Any) -> bytes:
    digest = hashlib.blake2b(digest_size=16)
    for leaf in leaves(batch):
        if isinstance(leaf, torch.Tensor):
            leaf = leaf.detach().to_dense().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
        # A long list of numbers is one leaf, and counts as its items would.
        for item in leaf if isinstance(leaf, (list, tuple)) else [leaf]:
            digest.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())
    return digest.digest()


class Catalogue:
    """Holds one pass of the data, and recognises a batch by identity or else by its content."""

    def __init__(self, oracle: Oracle, fingerprint: int | None) -> None:
        assert oracle.objective is not None
        self._oracle = oracle
        self._ledger, batches = oracle.objective.__ledger__, oracle.objective.batches
        self._ranks = oracle.evaluator.ranks
        oracle.evaluator.leave_home()
        seed_globals(0)
        self._batches = list(private(batches, 0))
        digests = [_digest(batch) for batch in self._batches]
        seed_globals(1)
        if self._ranks.any(sorted(map(_digest, private(batches, 1))) != sorted(digests)):
            raise ValueError(_CHANGING.format(problem="two passes over the objective differ"))
        self._by_content = {digest: index for index, digest in enumerate(digests)}
        self._by_identity = {id(batch): index for index, batch in enumerate(self._batches)}
        self.fingerprint = self._ranks.gather(derive(*digests))[0]
        if fingerprint not in (None, self.fingerprint):
            raise ValueError(
                _CHANGING.format(problem="they differ from the table's, in content or order")
                + " If you compute the batches, save them beside the checkpoint, because another "
                "processor may round them differently."
            )
        sizes = [sum(self._ranks.gather(self._ledger.size(batch))) for batch in self._batches]
        self.shares = [size / sum(sizes) for size in sizes]

    def batch(self, index: int) -> Batch:
        seed = derive(self._oracle.random.next_seed(), self._ranks.rank)
        return self._oracle.wrap(self._batches[index], seed)

    def current(self) -> int:
        """The number of the batch that the user's loop is at."""
        handouts = self._ledger.pending()
        if len(handouts) != 1:
            raise ReplayError(
                f"SAGA takes one batch of the objective per step, got {len(handouts)}. Iterate "
                "over the objective or call objective.mark(batch), and do not accumulate gradients."
            )
        index = self._by_identity.get(id(handouts[0].batch))
        if index is None:
            now = self._ledger.guard.rewind(handouts[0].inputs)
            index = self._by_content.get(_digest(handouts[0].batch), -1)
            self._ledger.guard.restore(now)
        if set(self._ranks.gather(index)) != {index} or index < 0:
            raise ReplayError(_CHANGING.format(problem="this batch was not in the first pass"))
        return index
