"""A preconditioner from the covariance of sample gradients, in Kronecker factors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.precision import product
from .._base.vectors import Space, real_shape

RANK = 128
_COPIES = 4  # Of its directions, that a Kronecker factor holds while it is fitted.


class _Factor:
    """A Kronecker factor: the top eigenvectors of a second moment, and one value for the rest.

    `values` has one entry for each direction, and then one for the rest if there is any.
    """

    def __init__(self, length: int, rank: int, like: Tensor) -> None:
        self.whole = length <= 2 * rank
        count = length if self.whole else rank
        self.directions = torch.eye(length, count, dtype=like.dtype, device=like.device)
        self.values = like.new_zeros(count + (not self.whole))
        self.repeats = torch.ones_like(self.values)
        self.repeats[count:] = length - count
        self.trace = like.new_zeros(())

    def fit(self, columns: Tensor, keep: float) -> None:
        """Take `keep` of the moment so far, and add that of `columns`."""
        length, count = self.directions.shape
        old = self.directions * (keep * self.values[:count]).sqrt()
        factor = torch.cat([old, columns], dim=1)
        self.trace = keep * self.trace + columns.square().sum()
        if self.whole:
            values, self.directions = torch.linalg.eigh(product(factor, factor.T))
            self.values = values.clamp_min(0)
            return
        # A block step of the power method, from the old directions and a sketch of the new ones.
        generator = torch.Generator(factor.device).manual_seed(0)
        mixing = factor.new_empty((factor.shape[1], count)).normal_(generator=generator)
        basis = torch.linalg.qr(product(factor, product(factor.T, product(factor, mixing)))).Q
        projected = product(basis.T, factor)
        values, rotation = torch.linalg.eigh(product(projected, projected.T))
        self.directions = product(basis, rotation)
        rest = (self.trace - values.sum()) / (length - count)
        self.values = torch.cat([values, rest[None]]).clamp_min(0)

    def scaled(self, rows: Tensor, gains: Tensor) -> Tensor:
        """Multiply each row's coordinates by that row of `gains`, which is laid out as `values`."""
        coordinates = product(rows, self.directions)
        if self.whole:
            return product(coordinates.mul_(gains), self.directions.T)
        rest = gains[:, -1:]
        return product(coordinates.mul_(gains[:, :-1] - rest), self.directions.T).addcmul_(
            rows, rest
        )


def _as_matrix(shape: Sequence[int]) -> tuple[int, int]:
    """The first axis by the others. A vector is one row."""
    rows = shape[0] if len(shape) > 1 else 1
    return rows, math.prod(shape) // rows


class _Block:
    """One weight's two factors."""

    def __init__(self, shape: torch.Size, rank: int, like: Tensor) -> None:
        self.shape = _as_matrix(shape)
        self.left, self.right = (_Factor(length, rank, like) for length in self.shape)

    def fit(self, samples: Tensor, keep: float) -> None:
        matrices = samples.reshape(-1, *self.shape)
        self.left.fit(matrices.transpose(0, 1).flatten(1), keep)
        self.right.fit(matrices.flatten(0, 1).T, keep)

    def variances(self) -> Tensor:
        trace = self.left.trace.clamp_min(torch.finfo(self.left.trace.dtype).tiny)
        return torch.outer(self.left.values / trace, self.right.values)

    def scaled(self, flat: Tensor, gains: Tensor) -> Tensor:
        matrix, directions = flat.view(self.shape), self.left.directions
        if len(matrix) == 1 and self.left.whole:
            return self.right.scaled(matrix, gains).view(-1)
        top = product(directions.T, matrix)
        result = product(directions, self.right.scaled(top, gains[: len(top)]))
        if not self.left.whole:
            result += self.right.scaled(matrix - product(directions, top), gains[-1:])
        return result.view(-1)


def affordable_rank(space: Space, limit: float) -> int:
    """The highest rank, up to `RANK`, at which the factors fit in `limit` bytes."""
    shapes = [real_shape(p) for p in space.params if p.numel()]
    lengths = [length for shape in shapes for length in _as_matrix(shape)]

    def size(rank: int) -> int:
        entries = sum(length * (length if length <= 2 * rank else rank) for length in lengths)
        return _COPIES * space.dtype.itemsize * entries

    rank = RANK
    while rank and size(rank) > limit:
        rank //= 2
    return rank


class Kronecker:
    """Maps flat vectors by a power of (covariance + damping), the covariance having a trace of 1.

    Each process fits the shards that it holds, so that applying it needs no communication.
    """

    def __init__(self, space: Space, rank: int) -> None:
        self._space = space
        like = space.scalar(0.0)
        weights = [w for w in space.weights() if w.numel()]
        self._sizes = [w.numel() for w in weights]
        self._blocks = [_Block(w.shape, rank, like) for w in weights]
        self._gains: list[Tensor] = []
        self.fits = 0

    def fit(self, samples: Tensor) -> None:
        """Blend in the rows of `samples`, whatever their scale. They may be changed."""
        size = float(self._space.total(samples.abs().sum()))
        if not 0 < size < math.inf:
            return
        keep = min(0.5, self.fits / (self.fits + 2))
        samples /= size / samples.shape[0] / self._space.numel  # The squares must not underflow.
        samples *= ((1 - keep) / self._space.total(samples.square().sum())).sqrt()
        for block, part in zip(self._blocks, samples.split(self._sizes, dim=1), strict=True):
            block.fit(part, keep)
        self.fits += 1

    def largest(self) -> float:
        """The covariance's largest eigenvalue, or the sum of the shards' largest."""
        found = [self._space.scalar(0.0), *(block.variances().max() for block in self._blocks)]
        return float(self._space.total(torch.stack(found).max()))

    def dimension(self, damping: float) -> float:
        """The effective number of directions whose variance is above `damping`."""
        total = self._space.scalar(0.0)
        for block in self._blocks:
            variances = block.variances()
            shares = variances / (variances + damping)
            total += (block.left.repeats[:, None] * shares * block.right.repeats).sum()
        return float(self._space.total(total))

    def use(self, damping: float, power: float) -> None:
        """From now on, multiply by (1 + covariance / damping) to the `power`."""
        self._gains = [(1 + block.variances() / damping) ** power for block in self._blocks]

    def __call__(self, flat: Tensor) -> Tensor:
        parts = zip(self._blocks, flat.split(self._sizes), self._gains, strict=True)
        scaled = [block.scaled(part, gains) for block, part, gains in parts]
        return torch.cat([flat[:0], *scaled])
