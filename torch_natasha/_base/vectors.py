"""Arithmetic on one tensor per parameter, treated as a single vector."""

# The private names here are torch's foreach operations.
# ruff: noqa: SLF001
from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .private import fused_sgd_, unseen

_FUSED_DEVICES = ("cpu", "cuda")
_FUSED_DTYPES = (torch.float32, torch.float64)


def wide(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which sums and differences of `dtype` values are kept."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def real_shape(p: Tensor) -> tuple[int, ...]:
    return (*p.shape, 2) if p.is_complex() else tuple(p.shape)


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor that may be sharded."""
    if not hasattr(tensor, "to_local"):
        return tensor
    with torch.no_grad():
        return tensor.to_local()


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor as a view with pairs of real entries."""
    return torch.view_as_real(tensor.detach().resolve_conj()) if tensor.is_complex() else tensor


def as_kind_of(p: Tensor, part: Tensor) -> Tensor:
    """The inverse of `as_real`, for a part of a vector."""
    return torch.view_as_complex(part.contiguous()) if p.is_complex() else part


def nonfinite(value: Tensor) -> Tensor:
    """1.0 if the scalar is NaN or infinite and 0.0 if not, without leaving its device."""
    return (value * 0).nan_to_num_(1.0).float()


def _indices_by(keys: Iterable[Any]) -> dict[Any, list[int]]:
    found: dict[Any, list[int]] = {}
    for index, key in enumerate(keys):
        found.setdefault(key, []).append(index)
    return found


_IS_CPU = attrgetter("is_cpu")


def copy_all_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """It counts no version, so that a graph of the user's stays valid once the values are back."""
    if not targets:
        return
    with unseen():
        if all(map(_IS_CPU, targets)):
            torch._foreach_copy_(list(targets), list(sources))
            return
        # CUDA's kernels count a version themselves, and older ones corrupt a mixed list.
        aliases = [target.data for target in targets]
        keys = ((t.device, t.dtype, s.dtype) for t, s in zip(targets, sources, strict=True))
        for indices in _indices_by(keys).values():
            torch._foreach_copy_([aliases[i] for i in indices], [sources[i] for i in indices])


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    with unseen():
        if all(map(_IS_CPU, tensors)) or any(t.is_sparse for t in tensors):
            return [t.clone() for t in tensors]
        result = [torch.empty_like(t) for t in tensors]
    copy_all_(result, tensors)
    return result


class Space:
    """The parameters that vectors are shaped after.

    `total` sums a tensor over the processes that hold the other shards, if there are any.
    """

    def __init__(
        self, params: Sequence[Tensor], total: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        self.params = list(params)
        self.sharded = total is not None
        self._total = total
        self.device = self.params[0].device
        self._is_plain = not self.sharded and not any(p.is_complex() for p in self.params)
        dtypes = {p.dtype.to_real() for p in self.params}
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        # Of the computation: the oracle raises it on finding a coarser dtype in the forward pass.
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.numel = sum(p.numel() * (1 + p.is_complex()) for p in self.params)
        self.buckets = list(_indices_by((p.device, p.dtype) for p in self.params).values())

    def total(self, value: Tensor) -> Tensor:
        return value if self._total is None else self._total(value)

    def weights(self) -> Vector:
        """The parameters themselves: changing this vector moves the model."""
        parts = self.params if self._is_plain else [as_real(local(p)) for p in self.params]
        return Vector(self, parts)

    def by_parameter(self, vector: Vector, params: Sequence[Tensor]) -> list[Tensor]:
        """A tensor like each of `params`. It is zero for those that are not in this space."""
        parts = dict(zip(self.params, vector, strict=True))
        return [as_kind_of(p, parts[p]) if p in parts else p.new_zeros(p.shape) for p in params]

    def zeros(self) -> Vector:
        return Vector(self, [torch.zeros_like(w, dtype=wide(w.dtype)) for w in self.weights()])

    def scalar(self, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value.detach().to(self.device, self.dtype)
        return torch.full((), value, device=self.device, dtype=self.dtype)

    def norm(self, parts: Sequence[Tensor]) -> Tensor:
        """It overflows only if the norm itself does, and not if its square does."""
        if self.device.type != "cpu":
            exact = None if self.device.type == "mps" else torch.float64
            return self._norm(parts, exact).to(self.dtype)
        norm = self._norm(parts, None)
        if norm.isinf().tolist():  # Looking is free on the host, and a second try is rare.
            shrink = torch.finfo(self.dtype).max ** -0.75
            return self._norm([self.scalar(part) * shrink for part in parts], None) / shrink
        return norm

    def _norm(self, parts: Sequence[Tensor], dtype: torch.dtype | None) -> Tensor:
        norms = list(torch._foreach_norm(list(parts), dtype=dtype))
        if len(self.buckets) > 1:
            norms = [norm.to(self.device, dtype or self.dtype) for norm in norms]
        norm = torch.linalg.vector_norm(torch.stack(norms))
        return self.total(norm.square()).sqrt() if self.sharded else norm

    def extent(self) -> float:
        """The length against which a move counts as small."""
        return max(1.0, float(self.weights().widened().norm()))

    def unflatten(self, flat: Tensor) -> Vector:
        vector = self.zeros()
        pieces = flat.split([part.numel() for part in vector])
        shaped = [piece.view(part.shape) for piece, part in zip(pieces, vector, strict=True)]
        return vector.copy_(Vector(self, shaped))


class Vector:
    """A point or a direction. Methods that end in `_` work in place and return the vector."""

    __slots__ = ("parts", "space")

    def __init__(self, space: Space, parts: list[Tensor]) -> None:
        self.space = space
        self.parts = parts

    def __iter__(self) -> Any:
        return iter(self.parts)

    def pick(self, indices: Sequence[int]) -> list[Tensor]:
        return self.parts if len(indices) == len(self.parts) else [self.parts[i] for i in indices]

    def clone(self) -> Vector:
        return Vector(self.space, copies(self.parts))

    def widened(self) -> Vector:
        """A copy in at least float32."""
        return Vector(self.space, [part.detach().to(wide(part.dtype), copy=True) for part in self])

    def flatten(self) -> Tensor:
        return torch.cat([self.space.scalar(part).reshape(-1) for part in self])

    def zero_(self) -> Vector:
        torch._foreach_zero_(self.parts)
        return self

    def copy_(self, other: Vector, unless: Tensor | None = None) -> Vector:
        if unless is not None:
            return self.scale_(unless).add_(other, unless=unless)
        for indices in self.space.buckets:  # See `copy_all_`.
            torch._foreach_copy_(self.pick(indices), other.pick(indices))
        return self

    def scale_(self, factor: float | Tensor) -> Vector:
        if isinstance(factor, Tensor):
            for indices in self.space.buckets:
                parts = self.pick(indices)
                torch._foreach_mul_(parts, factor.to(parts[0].device, wide(parts[0].dtype)))
        else:
            torch._foreach_mul_(self.parts, factor)
        return self

    def add_(self, other: Vector, alpha: float = 1.0, unless: Tensor | None = None) -> Vector:
        """Add `alpha * other`. Where the flag `unless` is 1, add nothing, not even a NaN."""
        if unless is None:
            torch._foreach_add_(self.parts, other.parts, alpha=alpha)
        else:
            for indices in self.space.buckets:
                descend_(self.pick(indices), other.pick(indices), lr=-alpha, unless=unless)
        return self

    def add_each_(self, other: Vector, alphas: Sequence[float]) -> Vector:
        """Add `other` with one factor per parameter."""
        for alpha, indices in _indices_by(alphas).items():
            if alpha:
                torch._foreach_add_(self.pick(indices), other.pick(indices), alpha=alpha)
        return self

    def mask_(self, support: Vector | None) -> Vector:
        if support is not None:
            torch._foreach_mul_(self.parts, support.parts)
        return self

    def support(self, other: Vector | None = None) -> Vector:
        """1 where this vector or `other` is not zero, and 0 elsewhere."""
        pairs = zip(self, other or self, strict=True)
        return Vector(self.space, [a.logical_or(b).to(wide(a.dtype)) for a, b in pairs])

    def has_zero(self) -> bool:
        """Synchronises with the GPU."""
        found = self._stack([self.space.scalar(part.all().logical_not()) for part in self])
        return bool(self.space.total(found.sum()))

    def minus(self, other: Vector) -> Vector:
        return self.widened().add_(other, -1.0)

    def dot(self, other: Vector) -> Tensor:
        products = torch._foreach_mul(self.parts, other.parts)
        return self.space.total(self._stack([product.sum() for product in products]).sum())

    def norm(self) -> Tensor:
        return self.space.norm(self.parts)

    def normalise_(self) -> Vector:
        return self.scale_(self.norm().clamp_min(torch.finfo(self.space.dtype).tiny).reciprocal())

    def clip_(self, limit: float) -> Vector:
        return self.scale_(self.clipping(limit))

    def clipping(self, limit: float) -> Tensor:
        """The factor that brings the norm down to `limit`."""
        return (limit / self.norm()).nan_to_num_(1.0).clamp_max_(1.0)

    def _stack(self, scalars: Sequence[Tensor]) -> Tensor:
        if len(self.space.buckets) > 1:
            scalars = [self.space.scalar(value) for value in scalars]
        return torch.stack(list(scalars))


def _fusable(*columns: list[Tensor]) -> bool:
    first = columns[0][0]
    if first.device.type not in _FUSED_DEVICES or first.dtype not in _FUSED_DTYPES:
        return False
    if any(column[0].dtype is not first.dtype for column in columns):
        return False
    if all(all(map(Tensor.is_contiguous, column)) for column in columns):
        return True
    # The kernel walks raw memory, so the tensors of one parameter must share a dense layout.
    return all(
        all(t.is_contiguous() for t in row)
        or all(t.is_contiguous(memory_format=torch.channels_last) for t in row)
        for row in zip(*columns, strict=True)
    )


def descend_(
    weights: list[Tensor],
    gradients: list[Tensor],
    *,
    lr: float,
    unless: Tensor,
    buffers: list[Tensor] | None = None,
    momentum: float = 0.0,
    decay: float = 0.0,
) -> None:
    """The update of `torch.optim.SGD`, masked on the device. Takes one device and dtype."""
    unless = unless.to(weights[0].device)
    if _fusable(weights, gradients, *([buffers] if buffers else [])):
        fused_sgd_(
            weights,
            gradients,
            buffers or [],
            weight_decay=decay,
            momentum=momentum,
            lr=lr,
            dampening=0.0,
            nesterov=False,
            maximize=False,
            is_first_step=False,
            found_inf=unless,
        )
        return
    skip = unless.bool()
    steps = [torch.where(skip, 0.0, g).to(wide(g.dtype)) for g in gradients]
    keep = (1 - unless).to(steps[0].dtype)
    if decay:
        torch._foreach_add_(steps, weights, alpha=decay)
        torch._foreach_mul_(steps, keep)
    if buffers:
        torch._foreach_mul_(buffers, keep * momentum + unless)
        torch._foreach_add_(buffers, steps)
        steps = list(torch._foreach_mul(buffers, keep))
    torch._foreach_add_(weights, steps, alpha=-lr)
