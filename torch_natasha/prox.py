"""Proximal operators, for the `prox` argument of an optimizer or of a parameter group.

An operator is any callable `prox(x, step)` that takes one parameter tensor and returns
argmin_y psi(y) + |y - x|^2 / (2 step), without changing `x`. One that also has a method
`mirror(x, move)`, as `Entropy` does, replaces the whole step from x to x - move.

Example:
    >>> opt = tn.SVRG(model.parameters(), lr=0.1, prox=tn.prox.L1(1e-3))
    >>> tn.prox.L1(0.5)(torch.tensor([2.0, 0.25]), 1.0).tolist()
    [1.5, 0.0]
"""

import math
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from ._base import checks as _checks

__all__ = ["L1", "Ball", "Box", "ElasticNet", "Entropy", "GroupLasso"]


def _shrink(x: Tensor, threshold: float) -> Tensor:
    return x - x.clamp(-threshold, threshold)


@dataclass(frozen=True)
class L1:
    """psi(x) = strength * sum |x_j|. Sets small weights to exactly zero.

    Args:
        strength: The weight of the penalty.
    """

    strength: float

    def __post_init__(self) -> None:
        _checks.check("strength", self.strength, _checks.NONNEGATIVE)

    def __call__(self, x: Tensor, step: float) -> Tensor:
        return _shrink(x, step * self.strength)


@dataclass(frozen=True)
class ElasticNet:
    """psi(x) = l1 * sum |x_j| + l2 / 2 * sum x_j^2.

    Args:
        l1, l2: The weights of the two penalties.
    """

    l1: float
    l2: float

    def __post_init__(self) -> None:
        _checks.check("l1", self.l1, _checks.NONNEGATIVE)
        _checks.check("l2", self.l2, _checks.NONNEGATIVE)

    def __call__(self, x: Tensor, step: float) -> Tensor:
        return _shrink(x, step * self.l1) / (1 + step * self.l2)


@dataclass(frozen=True)
class GroupLasso:
    """psi(x) = strength * the sum of the norms of x's slices along `dim`.

    For a linear or convolutional weight, `dim=0` removes whole outputs and `dim=1` whole inputs.
    Each element of a vector is a group of its own.

    Args:
        strength: The weight of the penalty.
        dim: The axis that indexes the groups.
    """

    strength: float
    dim: int = 0

    def __post_init__(self) -> None:
        _checks.check("strength", self.strength, _checks.NONNEGATIVE)
        _checks.check("dim", self.dim, _checks.integer(0))

    def __call__(self, x: Tensor, step: float) -> Tensor:
        if x.ndim <= 1:
            return _shrink(x, step * self.strength)
        if self.dim >= x.ndim:
            raise ValueError(
                f"dim must be below {x.ndim} for a parameter of shape {tuple(x.shape)}"
            )
        others = [axis for axis in range(x.ndim) if axis != self.dim]
        norms = x.square().sum(others, keepdim=True).sqrt()
        return x * torch.where(norms > step * self.strength, 1 - step * self.strength / norms, 0.0)


@dataclass(frozen=True)
class Box:
    """The constraint lower <= x_j <= upper.

    Args:
        lower, upper: The bounds on every entry.
    """

    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        numbers = isinstance(self.lower, Real) and isinstance(self.upper, Real)
        if not (numbers and self.lower <= self.upper):
            raise ValueError(
                f"lower and upper must be numbers with lower <= upper, got {self.lower!r} and "
                f"{self.upper!r}"
            )

    def __call__(self, x: Tensor, step: float) -> Tensor:
        return x.clamp(self.lower, self.upper)


@dataclass(frozen=True)
class Ball:
    """The constraint that each parameter tensor has a Euclidean norm of at most `radius`.

    Args:
        radius: The largest norm.
    """

    radius: float

    def __post_init__(self) -> None:
        _checks.check("radius", self.radius, _checks.POSITIVE)

    def __call__(self, x: Tensor, step: float) -> Tensor:
        return x * (self.radius / x.square().sum().sqrt()).clamp(max=1.0)


@dataclass(frozen=True)
class Entropy:
    """The constraint that x's slices along `dim` are probability vectors, kept by a mirror step.

    With the entropy's Bregman divergence in place of the squared distance, an update is
    x <- x * exp(-lr * g) / (its sum). The weights must start positive.

    Args:
        dim: The axis along which the entries sum to 1.
    """

    dim: int = -1

    def __post_init__(self) -> None:
        _checks.check("dim", self.dim, _checks.integer(-64))

    def __call__(self, x: Tensor, step: float) -> Tensor:
        """The Bregman projection onto the simplex."""
        if not -x.ndim <= self.dim < x.ndim:
            raise ValueError(f"dim must be an axis of a parameter of shape {tuple(x.shape)}")
        if (x < 0).any() or not (x.sum(self.dim) > 0).all():
            raise ValueError("Entropy needs weights that start positive, such as all equal")
        return x / x.sum(self.dim, keepdim=True)

    def mirror(self, x: Tensor, move: Tensor) -> Tensor:
        """Where x goes in place of x - move."""
        return (x.clamp_min(torch.finfo(x.dtype).tiny).log() - move).softmax(self.dim)
