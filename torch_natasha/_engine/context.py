"""What the parts of one optimizer share."""

from dataclasses import dataclass, field
from enum import Enum

from torch import Tensor

from .._base.memory import Memory
from .._base.vectors import Vector
from .._replay import Oracle
from .groups import Groups


class Phase(Enum):
    """What the next batch is for. START, between two epochs, needs no batch."""

    WARM_START = "warm_start"
    START = "start"
    SEARCH = "search"
    SNAPSHOT = "snapshot"
    UPDATE = "update"


@dataclass
class Progress:
    """A count that is a tensor is kept on the device, so that an update need not read it."""

    phase: Phase
    active: list[int] = field(default_factory=list)  # Positions among all the parameters.
    held: int = 0  # The entries in their state, to notice when the user has cleared it.
    steps: int = 0
    moves: int = 0  # Updates and escapes.
    updates: int = 0
    masked: Tensor | float = 0  # Updates that a non-finite batch cancelled.
    warm_start_updates: int = 0
    snapshots: int = 0
    escapes: Tensor | int = 0
    searches: int = 0
    grad_norm: float | None = None
    min_curvature: float | None = None
    variance_ratio: float | None = None

    def count_update(self, bad: Tensor | float | None = None) -> None:
        self.moves += 1
        self.updates += 1
        if bad is not None:
            self.masked = bad + self.masked


@dataclass(frozen=True)
class Context:
    memory: Memory
    oracle: Oracle
    groups: Groups
    run: Progress

    @property
    def weights(self) -> Vector:
        return self.oracle.space.weights()

    def snapshot_gradient(self) -> Vector:
        """A copy, with the weight decay's gradient added."""
        return self.oracle.decayed(self.memory["snapshot_gradient"].clone())

    def jump(self, step: Vector) -> None:
        """Move apart from the update rule. That ends the epoch."""
        self.weights.add_(step)
        self.run.moves += 1
        self.run.phase = Phase.START
