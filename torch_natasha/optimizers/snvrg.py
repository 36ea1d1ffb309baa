"""SNVRG."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import Counts, check_positive, require
from .._engine.context import Phase
from .._engine.epochs.plan import EpochOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.estimators.average import Average
from .._engine.estimators.corrected import Anchored, change
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._engine.theory import count_batches, sample_size
from .._replay import Batch


@dataclass(kw_only=True)
class Options(EpochOptions, RuleOptions):
    level_batches: Counts | None = None
    level_steps: Counts | None = None


@dataclass
class _Levels:
    due: int = 0  # The level that is being taken, or 0.
    fresh: list[int] = field(default_factory=list)  # Those taken since the ones over them were.

    def reset(self) -> None:
        self.due = 0

    def finest(self, above: float = math.inf) -> str:
        """The name of the finest fresh level's point. The others would add exactly zero."""
        fresh = [level for level in self.fresh if level < above]
        return f"level{fresh[-1]}" if fresh else "snapshot"


class SNVRG(Optimizer):
    """Nested snapshots: each level corrects the one above it, more often and with fewer batches.

    Level 0 is SVRG's snapshot. Every `level_steps[l - 1]` updates, level l moves its point x_l to
    the weights, and adds to the level above the mean of g(x_l) - g(x_(l-1)) over `level_batches[l -
    1]` batches. With mu_K the sum down to the last level:

        x <- x - lr * (g(x) - g(x_K) + mu_K)

    The default is one such level, with about the square roots of the snapshot's batches and steps.

    Cost: three gradients per update, and two more per level. Memory: 2 times the parameters, 2 more
    per level, and 1 while a level is taken.

    Args:
        level_batches: For each level, the batches in its correction.
        level_steps: For each level, the updates between two of its corrections.

    Example:
        >>> opt = tn.SNVRG(model.parameters(), lr=0.1, level_batches=[4], level_steps=[4])
        >>> loss = opt.step(closure)

    Reference: Zhou, Xu and Gu, "Stochastic Nested Variance Reduction for Nonconvex Optimization".
    """

    _options: Options

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if (depth := len(options.level_batches or [1])) != len(options.level_steps or [1]):
            raise ValueError(
                "level_batches and level_steps must have one entry each for every level"
            )
        self._estimator = Anchored(self._context)
        self._epochs = Epochs(Plan(self._context, options), self._estimator)
        self._correction = Average(self._context, "level_change")
        self._levels = self._memory.keep("levels", _Levels())
        for level in range(1, depth + 1):
            self._memory.declare("level_change", f"level{level}", f"level{level}_gradient")

    def _draw(self) -> Batch:
        return self._oracle.draw() if self._levels.due else self._epochs.draw()

    def _consume(self, batch: Batch) -> None:
        epochs, levels = self._epochs, self._levels
        if self._run.phase is Phase.UPDATE:
            self._mover.descend(*self._estimator.estimate(batch, level=levels.finest()))
            epochs.count_update()
            periods = self._options.level_steps or [round(math.sqrt(epochs.plan.length()))]
            due = [k for k, period in enumerate(periods, 1) if epochs.now.position % period == 0]
            if due and self._run.phase is Phase.UPDATE:
                levels.due, self._run.phase = due[0], Phase.SNAPSHOT
        elif levels.due:
            self._take_level(batch, levels.due)
        elif epochs.snapshot(batch):
            levels.fresh = []
            self._estimator.start()
            epochs.begin_updates()

    def _take_level(self, batch: Batch, level: int) -> None:
        memory, levels, above = self._memory, self._levels, self._levels.finest(above=level)
        sizes = self._options.level_batches or [round(math.sqrt(self._epochs.plan.batches()))]
        self._correction.add(change(batch, memory[above]), batch.size)
        if self._correction.count >= sizes[level - 1] and self._correction.finish():
            memory.copy(f"level{level}", self._weights)
            gradient = memory["level_change"].add_(memory[f"{above}_gradient"])
            memory[f"level{level}_gradient"] = gradient
            memory.drop("level_change")
            levels.fresh = [*(other for other in levels.fresh if other < level), level]
            levels.due, self._run.phase = 0, Phase.UPDATE

    @classmethod
    def from_theory(
        cls, params: ParamsT, *, smoothness: float, variance: float, grad_tol: float, **options: Any
    ) -> Self:
        """K = log log B levels for B = min(2 V / eps^2, n), and lr = 1 / (60 L).

        Level l loops T_l = 2^2^(l-2) times (T_1 = 2) on 6^(K-l+1) B / 2^2^(l-1) batches (6^K B for
        the first).
        """
        check_positive(smoothness=smoothness, variance=variance, grad_tol=grad_tol)
        size = sample_size(2 * variance / grad_tol**2, options)
        batches = count_batches(options["objective"]) if size == "all" else size
        require(batches >= 4, "K = log log B >= 1", "lower grad_tol, or use more batches")
        depth = int(math.log2(math.log2(batches)))
        loops = [2] + [2**2 ** (level - 2) for level in range(2, depth + 1)]
        sizes = [6**depth * batches] + [
            math.ceil(6 ** (depth - level + 1) * batches / 2**2 ** (level - 1))
            for level in range(2, depth + 1)
        ]
        theory: dict[str, Any] = {
            "lr": 1 / (60 * smoothness),
            "snapshot_batches": size,
            "inner_steps": math.prod(loops),
            "level_batches": sizes,
            "level_steps": [math.prod(loops[level:]) for level in range(1, depth + 1)],
        }
        return cls(params, **theory | options)
