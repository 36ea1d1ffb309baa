"""The parameter groups, as they bear on the parameters that are being optimized."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from .._base.groups import Group, learning_rate
from .._base.shards import sharded_like
from .._base.vectors import Space, Vector, local


def proximal(
    group: Group, p: Any, point: Tensor, step: float, origin: Tensor | None = None
) -> Tensor:
    """Where a step to `point` lands. An operator with a `mirror` step also needs its `origin`."""
    if origin is not None and is_mirror(group):
        start, move = (sharded_like(p, part.to(p.dtype)) for part in (origin, origin - point))
        result = group["prox"].mirror(start, move)
    else:
        result = group["prox"](sharded_like(p, point.to(p.dtype)), step)
    if not isinstance(result, Tensor) or result.shape != p.shape:
        raise ValueError("prox must return a tensor of the parameter's shape: prox(x, step) -> y")
    if hasattr(p, "device_mesh"):
        result = result.redistribute(p.device_mesh, p.placements)  # type: ignore[attr-defined]
    return local(result)


def is_mirror(group: Group) -> bool:
    return hasattr(group["prox"], "mirror")


def effective_lr(group: Group) -> float:
    """How far a steady gradient of 1 moves a weight in one update."""
    return learning_rate(group) / (1 - group.get("momentum", 0.0))


class Groups:
    """An index is a position among the active parameters, as in a vector.

    Attributes:
        is_sgd: The update rule is our SGD, so that `effective_lr` is the size of its step.
        absent: The parameters that the batch at hand gave no gradient. An update leaves them alone.
    """

    def __init__(self, is_sgd: bool) -> None:
        self.is_sgd = is_sgd
        self.all: list[Group] = []
        self.absent: set[int] = set()
        self._members: list[list[int]] = []
        self._chunks: list[list[list[int]]] = []

    def bind(self, space: Space) -> None:
        index = {id(p): i for i, p in enumerate(space.params)}
        self._members = [[index[id(p)] for p in g["params"] if id(p) in index] for g in self.all]
        self._chunks = [
            [chunk for bucket in space.buckets if (chunk := sorted({*members} & {*bucket}))]
            for members in self._members
        ]
        for group, i in self.with_prox():  # Fail before any move.
            proximal(group, space.params[i], space.weights().parts[i].clone(), 0.0)

    def each(self, value: Callable[[Group], float]) -> list[float]:
        """A group's value for each of its active parameters."""
        pairs = zip(self.all, self._members, strict=True)
        return [v for group, members in pairs for v in [value(group)] * len(members)]

    def learning_rates(self) -> list[float]:
        return self.each(learning_rate)

    def chunks(self) -> Iterator[tuple[Group, list[int]]]:
        """The parameters to update, in runs of one group, device and dtype."""
        for group, chunks in zip(self.all, self._chunks, strict=True):
            for chunk in chunks:
                if indices := [i for i in chunk if i not in self.absent] if self.absent else chunk:
                    yield group, indices

    def with_prox(self) -> Iterator[tuple[Group, int]]:
        for group, members in zip(self.all, self._members, strict=True):
            if group.get("prox") is not None:
                yield from ((group, i) for i in members)

    def largest_lr(self) -> float:
        return max(self.each(effective_lr))

    def descend_(self, point: Vector, gradient: Vector) -> Vector:
        """Subtract lr * gradient in place, at each group's learning rate."""
        return point.add_each_(gradient, [-lr for lr in self.learning_rates()])

    def plain_step(self, gradient: Vector) -> Vector:
        """-lr * gradient."""
        return self.descend_(gradient.space.zeros(), gradient)

    def only(self, block: Group, vector: Vector) -> Vector:
        """A copy that is zero outside one group."""
        return vector.space.zeros().add_each_(vector, self.each(lambda g: float(g is block)))

    def movable(self, direction: Vector) -> Vector:
        """Zero, in place, the parts of a direction whose group has a learning rate of zero."""
        for part, lr in zip(direction, self.learning_rates(), strict=True):
            if not lr:
                part.zero_()
        return direction

    def mapping(self, gradient: Vector) -> Vector:
        """Turn a gradient into the gradient mapping, in place."""
        params, weights = gradient.space.params, gradient.space.weights().parts
        for group, i in self.with_prox():
            if step := effective_lr(group):
                point = weights[i] - step * gradient.parts[i]
                landing = proximal(group, params[i], point, step, weights[i])
                gradient.parts[i].copy_((weights[i] - landing) / step)
        return gradient
