"""The batches that an objective has handed out since the last step."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from .forward_state import ForwardState
from .modules import Modules
from .saved import Guard, Saved

_PATIENCE = 8  # A loop may skip some batches.


class Importance:
    """Batch i comes with a probability p_i in proportion to its size times its importance."""

    def __init__(self, importance: Any, sizes: Sequence[int]) -> None:
        try:
            scores = torch.tensor([float(v) for v in importance], dtype=torch.float64, device="cpu")
        except (TypeError, ValueError):
            scores = torch.empty(0)
        if len(scores) != len(sizes) or not (scores.isfinite() & (scores > 0)).all():
            raise ValueError(
                f"importance must be {len(sizes)} finite numbers > 0, one for each batch"
            )
        shares = scores.new_tensor(sizes) / sum(sizes)
        self._chances = shares * scores / shares.dot(scores)
        self._weights = (shares / self._chances).tolist()
        self.uses = 0  # How often a weight has been asked for in this pass.

    def one_pass(self) -> Iterator[tuple[int, float]]:
        """As many independent draws as there are batches: each one's position and weight."""
        self.uses, count = 0, len(self._weights)
        for drawn, index in enumerate(torch.multinomial(self._chances, count, True).tolist(), 1):
            yield index, self._weights[index]
            if drawn >= min(count, _PATIENCE) and self.uses < drawn / 2:
                raise RuntimeError(
                    "This pass draws batches by importance, and nothing uses their weights, so "
                    "its gradients are biased. Give the objective to an optimizer that weighs its "
                    "batches, such as SVRG, or multiply each loss by objective.weight."
                )


@dataclass
class Handout:
    batch: Any
    start: ForwardState
    inputs: Saved
    idle: bool  # Handed out with gradients off, so most likely for an evaluation.
    weight: float = 1.0  # Of a batch drawn by importance.
    used: bool = False  # A backward pass has run since.


class Ledger:
    """The side of an `Objective` that the library sees."""

    def __init__(self, batch_size: Callable[[Any], int]) -> None:
        self.modules = Modules([])  # Whose state is saved with each batch.
        self.guard = Guard()
        self.edits_allowed = False  # The loop touches the gradients without changing them.
        self.handouts: list[Handout] = []
        self.importance: Importance | None = None
        self._batch_size = batch_size
        self._spent = False

    def hand_out(self, batch: Any, weight: float = 1.0) -> None:
        kept = [] if self._spent else [h for h in self.handouts if not h.idle]
        if kept and kept[-1].batch is batch and not kept[-1].used:
            kept.pop()
        start, inputs = ForwardState(self.modules), self.guard.save(self.modules.inputs(batch))
        self.handouts = [*kept, Handout(batch, start, inputs, not torch.is_grad_enabled(), weight)]
        self._spent = False

    def pending(self) -> list[Handout]:
        return [handout for handout in self.handouts if not handout.idle] or self.handouts

    def forget(self, *, used: bool) -> None:
        self.handouts = [handout for handout in self.handouts if handout.used != used]

    def close(self, succeeded: bool) -> None:
        """After a failure the batches stay for another try, until the next one is handed out."""
        self._spent = True
        if succeeded:
            self.handouts = []

    def size(self, batch: Any) -> int:
        size = int(self._batch_size(batch))
        if size < 1:
            raise ValueError(
                f"A batch has size {size}. Leave empty batches out, or correct batch_size."
            )
        return size

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "handouts": [], "modules": self.modules.params}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, modules=Modules(state["modules"]))
