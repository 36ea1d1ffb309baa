"""Gradients from differences of the loss."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from torch import Tensor

from ..._base.random import derive, gaussian
from ..._base.vectors import Vector
from ..._replay import Batch, Oracle


class Scheme(NamedTuple):
    """Random directions are uniform on the sphere unless `normal`. `span` has orthonormal rows."""

    directions: int | Literal["coordinates"]
    central: bool = False
    normal: bool = False
    smoothing: float | None = None
    span: Tensor | None = None


class Differenced(Batch):
    """A batch whose gradient is estimated, along the same directions at every point."""

    ahead: Tensor  # The latest loss at x + h u.

    def __init__(self, batch: Batch, oracle: Oracle, scheme: Scheme) -> None:
        self.size = batch.size
        self._batch, self._oracle, self._scheme = batch, oracle, scheme
        self._seed = derive(oracle.random.next_seed(), oracle.random.shard)
        self._here: Vector | None = None

    def loss(self, at: Vector | None = None) -> Tensor:
        return self._batch.loss(at)

    def product(self, direction: Vector) -> Vector:
        return self._batch.product(direction)

    def gradient(self, at: Vector | None = None) -> Vector:
        if at is None and self._here is not None:
            return self._here
        estimate = self.estimate(at, None if self._scheme.central else self.loss(at))
        if at is None:
            self._here = estimate
        return estimate

    def estimate(self, at: Vector | None, centre: Tensor | None) -> Vector:
        """From forward differences against the loss `centre`, or without it from central ones."""
        space, scheme = self._oracle.space, self._scheme
        step = scheme.smoothing or space.eps ** (1 / 3 if scheme.central else 1 / 2)
        point, total = at or space.weights(), space.zeros()
        for direction in self._directions():
            self.ahead = self.loss(point.widened().add_(direction, step))
            if centre is None:
                slope = (self.ahead - self.loss(point.widened().add_(direction, -step))) / (
                    2 * step
                )
            else:
                slope = (self.ahead - centre) / step
            total.add_(direction.scale_(slope))
        if scheme.directions == "coordinates":
            return total
        size = space.numel if scheme.span is None else len(scheme.span)
        return total.scale_((1 if scheme.normal else size) / scheme.directions)

    def _directions(self) -> Iterator[Vector]:
        space, count = self._oracle.space, self._scheme.directions
        span = None if self._scheme.span is None else space.scalar(self._scheme.span)
        if count != "coordinates":
            for index in range(count):
                direction = gaussian(space, derive(self._seed, index))
                if span is not None:  # Sums, since autocast would round a product of matrices.
                    shares = (span * direction.flatten()).sum(1, keepdim=True)
                    direction = space.unflatten((shares * span).sum(0))
                yield direction if self._scheme.normal else direction.normalise_()
        elif span is not None:
            yield from map(space.unflatten, span)
        else:
            ranks, flat = self._oracle.evaluator.ranks, space.zeros().flatten()
            for shard, length in enumerate(ranks.shard_lengths(len(flat))):
                for index in range(length):
                    flat.zero_()
                    if shard == ranks.shard:
                        flat[index] = 1
                    yield space.unflatten(flat)
