"""Updates on plain gradients, before an algorithm's own begin."""

from dataclasses import dataclass

from torch import Tensor

from .._replay import Batch
from .context import Context, Phase
from .estimators.average import Average
from .estimators.corrected import change
from .mover import Mover
from .options import Options

_PROBES = 8
_LEAST_WINDOW = 200  # Keeps the probes under 4% of the work.
_PAYS = 1 / 3  # An update costs three gradients, so it must cut the variance threefold.
_VECTORS = ("trial_snapshot", "trial_gradient")


@dataclass
class _Trial:
    age: int = 0
    squares: Tensor | float = 0.0
    ratio: float | None = None

    def reset(self) -> None:
        self.age, self.squares = 0, 0.0


class WarmStart:
    """With "auto" it plays at being SVRG, and measures the variance that an epoch would have."""

    def __init__(self, context: Context, options: Options, mover: Mover) -> None:
        self._context, self._options, self._mover = context, options, mover
        self._vectors, self._plain = _VECTORS, Average(context, "trial_gradient")
        self._trial = context.memory.keep("trial", _Trial())
        if options.warm_start == "auto":
            context.memory.declare(*_VECTORS)

    def borrow(self, mean: Average) -> None:
        """Hold trials in the vectors of an algorithm's snapshots, which rest meanwhile."""
        if self._options.warm_start != "auto":
            self._vectors, self._plain = ("snapshot", "snapshot_gradient"), mean

    def resume(self) -> None:
        """Go back to plain gradients, until variance reduction would pay."""
        self._context.memory.drop("snapshot", "snapshot_gradient")
        self._context.run.phase = Phase.WARM_START

    def consume(self, batch: Batch, epoch: int) -> None:
        """`epoch` is the number of updates that the algorithm would make from one snapshot."""
        run, length, gradient = self._context.run, self._options.warm_start, batch.gradient()
        if length == "auto" or run.snapshots:
            over = self._pays(batch, epoch)
            run.variance_ratio = self._trial.ratio
        else:
            over = run.warm_start_updates + 1 >= length
        self._mover.descend(gradient, self._context.oracle.screen(gradient.norm()), borrowed=True)
        run.warm_start_updates += 1
        if over:
            run.phase = Phase.START

    def _pays(self, batch: Batch, epoch: int) -> bool:
        """The trial's snapshot is a whole window old when the probes begin.

        A sampled snapshot's error is as large as the noise that its epoch removes, so the trial is
        of a long epoch: one that an exact snapshot could serve.
        """
        trial, memory, snapshot = self._trial, self._context.memory, self._vectors[0]
        if snapshot not in memory:
            memory.copy(snapshot, self._context.weights)
        if trial.age >= max(epoch, self._context.oracle.length or 0, _LEAST_WINDOW):
            square = change(batch, memory[snapshot]).norm().square()
            trial.squares = square.nan_to_num_(0.0, 0.0) + trial.squares
            self._plain.add(batch.gradient(), 1)
        trial.age += 1
        if self._plain.count < _PROBES:
            return False
        corrected, plain = float(trial.squares) / _PROBES, self._plain.finish()
        trial.reset()
        memory.drop(*self._vectors)
        if plain is None:
            return False
        trial.ratio = corrected / plain.variance if plain.variance else None
        return corrected <= _PAYS * plain.variance
