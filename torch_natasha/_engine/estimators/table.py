"""SAGA's estimator: a stored gradient for every batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..._base.precision import product
from ..._base.vectors import Vector, local, nonfinite, wide
from ..._replay import Batch
from ..._replay.catalogue import Catalogue
from ..context import Context
from ..theory import count_batches
from .corrected import Estimator


@dataclass
class _Contents:
    fingerprint: int | None = None  # Of the batches that the rows belong to.

    def reset(self) -> None:
        self.fingerprint = None


class Table(Estimator):
    """The rows are in the vector "table", and their weighted mean in "snapshot_gradient"."""

    catalogue: Catalogue
    current: int  # The row of the user's batch.

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._contents = context.memory.keep("table", _Contents())

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "catalogue"}

    @property
    def is_started(self) -> bool:
        return self._contents.fingerprint is not None

    def check_size(self, params: Sequence[Tensor], limit: float) -> None:
        rows = count_batches(self._oracle.objective)
        row = sum(local(p).numel() * wide(p.dtype).itemsize for p in params if p.requires_grad)
        if self._oracle.anywhere(rows * row > limit):
            raise ValueError(
                f"SAGA's table of {rows} gradients needs {rows * row:,} bytes of memory, over "
                f"max_table_bytes={limit:,.0f}. Use larger batches, raise the limit, or use SVRG."
            )
        self._memory.declare("table", rows=rows)

    def read_data(self) -> None:
        if self._oracle.objective and self._oracle.objective.__ledger__.importance:
            raise ValueError("SAGA's table takes no importance weights. Drop them, or use SVRG.")
        self.catalogue = Catalogue(self._oracle, self._contents.fingerprint)

    def find_current(self) -> None:
        self.current = self.catalogue.current()

    def fill(self, gradient: Vector, index: int) -> None:
        """Set a row in the first pass. It stays zero if the gradient is not finite."""
        if index == 0:
            space, rows = self._memory.space, len(self.catalogue.shares)
            parts = [w.new_zeros((rows, *w.shape), dtype=wide(w.dtype)) for w in space.weights()]
            self._memory["table"] = Vector(space, parts)
            self._contents.fingerprint = self.catalogue.fingerprint
        self._row(index).copy_(gradient, unless=nonfinite(gradient.norm()))

    def estimate(self, batch: Batch) -> tuple[Vector, Tensor]:
        correction = batch.gradient().minus(self._row(self.current))
        bad = self._screen(correction)
        return correction.add_(self._memory["snapshot_gradient"]), bad

    def store(self, gradient: Vector, index: int) -> None:
        """Replace a row and its share of the mean, unless the gradient is not finite."""
        row = self._row(index)
        difference = gradient.minus(row)
        bad = nonfinite(difference.norm())
        self._memory["snapshot_gradient"].add_(difference, self.catalogue.shares[index], unless=bad)
        row.copy_(gradient, unless=bad)

    def refresh_mean(self) -> None:
        """Sum the rows again, since the running mean gathers rounding errors for ever."""
        for mean, rows in zip(
            self._memory["snapshot_gradient"], self._memory["table"], strict=True
        ):
            shares = rows.new_tensor(self.catalogue.shares)
            mean.copy_(product(shares, rows.reshape(len(rows), mean.numel())).view(mean.shape))

    def _row(self, index: int) -> Vector:
        return Vector(self._memory.space, [part[index] for part in self._memory["table"]])
