"""How many batches a snapshot takes, and how many updates follow it."""

from dataclasses import dataclass
from typing import Literal

from ..._base.checks import Count
from ..context import Context
from ..theory import count_batches

ONLINE_BATCHES = 16
# A growing epoch doubles while the variance ratio is under the first, and halves over the second.
_GROW, _SHRINK = 0.15, 0.35
_FEWEST = 4
_ONE_BATCH_STEPS = 6


@dataclass(kw_only=True)
class EpochOptions:
    """For an algorithm with snapshots.

    Args:
        snapshot_batches: The batches in a snapshot's gradient (B), or "all". The default is the
            whole objective, or 16 without one.
        inner_steps: The updates between two snapshots, which the papers call an epoch. By default
            it is the number of batches in a snapshot.
    """

    snapshot_batches: Count | Literal["all"] | None = None
    inner_steps: Count | None = None


@dataclass(kw_only=True)
class FiniteSumOptions(EpochOptions):
    """For an algorithm whose snapshots are exact.

    Args:
        snapshot_batches: Always the whole objective.
    """

    snapshot_batches: Literal["all"] | None = None


@dataclass
class Plan:
    """The options, with an algorithm's defaults for those that were not given.

    By default a snapshot takes the whole objective up to `max_batches`, or `online` batches without
    one. An epoch has as many updates and `extra` more, and at least `min_steps`.
    """

    context: Context
    options: EpochOptions
    online: int = ONLINE_BATCHES
    max_batches: int | None = None
    extra: int = 0
    min_steps: int = 2

    def __post_init__(self) -> None:
        if self.is_whole and self.context.oracle.length is None:
            raise ValueError(
                'snapshot_batches must be an integer >= 1 here: "all" needs an objective with a '
                "length. Pass objective=tn.Objective(batch_loss, loader)."
            )

    @property
    def is_whole(self) -> bool:
        return self.options.snapshot_batches == "all"

    def batches(self) -> int:
        """The paper's B."""
        given = self.options.snapshot_batches
        if given == "all":
            return count_batches(self.context.oracle.objective)
        return given or self._default_batches()

    def length(self) -> int:
        """The updates in an epoch, or their mean if the algorithm draws that number."""
        return self.options.inner_steps or max(2, self.min_steps, self.batches() + self.extra)

    def _default_batches(self) -> int:
        batches = self.context.oracle.length or self.online
        return min(batches, self.max_batches or batches)


@dataclass
class _Growth:
    batches: int = ONLINE_BATCHES


class GrowingPlan(Plan):
    """Sizes the default epoch by the variance that its corrections add. This is our own rule."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._growth = self.context.memory.keep("growth", _Growth())

    @property
    def is_one_batch(self) -> bool:
        return self.context.oracle.length == 1 and self.options.snapshot_batches is None

    def length(self) -> int:
        if self.is_one_batch and self.options.inner_steps is None:
            return max(_ONE_BATCH_STEPS, self.min_steps)
        return super().length()

    def grow_fully(self) -> None:
        self._growth.batches = super()._default_batches()

    def is_stunted(self, ratio: float) -> bool:
        """Whether default snapshots are of a sample, and their variance keeps them from growing."""
        is_default = self.options.snapshot_batches is None and self.options.inner_steps is None
        is_sample = not self.context.oracle.covers(max(self.batches(), ONLINE_BATCHES))
        return is_default and is_sample and ratio >= _GROW

    def adapt(self, ratio: float | None) -> None:
        """`ratio` is the variance that the last epoch's corrections added, over a gradient's."""
        if ratio is None or self.context.oracle.covers(ONLINE_BATCHES):
            return
        if ratio < _GROW:
            self._growth.batches = min(2 * self._growth.batches, super()._default_batches())
        elif ratio > _SHRINK:
            self._growth.batches = max(self._growth.batches // 2, _FEWEST)

    def _default_batches(self) -> int:
        return min(self._growth.batches, super()._default_batches())
