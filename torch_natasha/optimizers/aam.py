"""Accelerated alternating minimization."""

from dataclasses import dataclass

from torch import Tensor

from .._base.checks import CALLABLE, NONE, Count, check
from .._base.groups import Group, learning_rate
from .._base.vectors import Vector
from .._engine.options import takes
from .._replay.line_search import Line, conjugate
from . import agmsdr


@dataclass(kw_only=True)
class Options(agmsdr.Options):
    block_steps: Count = 4


class AAM(agmsdr.AGMsDR):
    """`AGMsDR` whose x minimises f, from y, over the one block with the largest gradient.

    The blocks are the parameter groups. A group may hold a "minimizer": a function without
    arguments that is called with the weights at y, and returns the block's best values, a tensor
    for each of its parameters, or sets them in place. It must take the weight decay into account.
    Without one, `block_steps` of conjugate gradients stand in for the paper's exact minimum.

    Cost: a line search as in `AGMsDR`, and the minimizer or `block_steps` more. Memory: as much as
    the parameters.

    Args:
        lr: The first guess of a line search.
        search_steps: The most gradients in one line search.
        block_steps: The steps of conjugate gradients on a block that has no "minimizer".

    Example:
        >>> opt = tn.AAM([{"params": p} for p in model.parameters()])
        >>> loss = opt.step(closure)

    Reference: Danilova et al., "Recent Theoretical Advances in Non-Convex Optimization", Algorithm
    2, after Guminov, Dvurechensky, Tupitsa and Gasnikov.
    """

    _options: Options

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)  # type: ignore[arg-type]

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            check("minimizer", param_group.get("minimizer"), CALLABLE | NONE)
        super().add_param_group(param_group)

    def _improve(self, line: Line, gradient: Vector) -> tuple[Vector, float]:
        groups = self._groups
        block = max(groups.all, key=lambda g: -float(groups.only(g, line.direction).dot(gradient)))
        if block.get("minimizer") is None:
            return self._descend_block(block, line, gradient)
        landing = self._call_minimizer(block, line.start)
        value = self._oracle.value(line.batch, landing)
        return (landing, value) if value <= line.value else (line.start, line.value)

    def _call_minimizer(self, block: Group, point: Vector) -> Vector:
        weights = self._weights
        before = weights.clone()
        try:
            weights.copy_(point)
            best = block["minimizer"]()
            best = [best] if isinstance(best, Tensor) else best
            if best is not None:
                if [value.shape for value in best] != [p.shape for p in block["params"]]:
                    raise ValueError(
                        "minimizer must return None, or one tensor of each parameter's shape"
                    )
                for p, value in zip(block["params"], best, strict=True):
                    if p.requires_grad:
                        p.copy_(value)
            return weights.widened()
        finally:
            weights.copy_(before)

    def _descend_block(self, block: Group, line: Line, gradient: Vector) -> tuple[Vector, float]:
        """Polak and Ribiere's conjugate gradients."""
        oracle, point, value = self._oracle, line.start, line.value
        direction, last = self._space.zeros(), None
        for _ in range(self._options.block_steps):
            if last is not None:
                gradient = oracle.decayed(line.batch.gradient(point), point)
            gradient = self._groups.only(block, gradient)
            direction = conjugate(direction, gradient, last)
            along = Line(
                oracle, line.batch, point, direction, value, float(direction.dot(gradient))
            )
            length, value = along.minimum(learning_rate(block), self._options.search_steps)
            point, last = along.point(length), gradient
            if not length:
                break
        return point, value
