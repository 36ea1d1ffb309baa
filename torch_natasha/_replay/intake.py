"""Turns what the user's loop did, or the closure that it passed, into a batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._base.memory import Memory
from .._base.vectors import nonfinite
from . import frameworks
from .admission import Admission
from .batches import Replayed
from .contents import ARRAYS, captured, walk
from .errors import ReplayError
from .evaluator import Replay, Term
from .forward_state import ForwardState
from .frameworks import Closure
from .ledger import Ledger
from .oracle import Oracle
from .saved import Guard, apart_from, entries
from .scaling import OwnScaling
from .watcher import Watcher

_MOST_CAPTURED = 2**24  # Entries. A larger value is the data set, not a batch.
_BOTH_LOOPS = """\
{name} evaluates each batch more than once, so step() needs a closure or an objective.

The closure loop:
    def closure():
        opt.zero_grad()
        loss = loss_fn(model(x), y)
        loss.backward()
        return loss
    opt.step(closure)

The objective loop:
    data = tn.Objective(batch_loss, loader)
    opt = tn.{name}(model.parameters(), lr=lr, objective=data)
    for batch in data:
        opt.zero_grad()
        batch_loss(batch).backward()
        opt.step()

{hints}"""


@dataclass(frozen=True)
class Needs:
    """What an algorithm asks of the user's loop."""

    replay: bool = True
    gradient: bool = True
    loss: bool = False
    # The algorithm can do without a replay. The closure then runs as under `torch.optim`, and
    # `receive` refuses nothing: `admit` does, once the user's own gradient and loss are there.
    optional: bool = False


@dataclass
class Arrival:
    """The user's own evaluation."""

    replay: Replay | None
    loss: Any = None
    refusal: ReplayError | None = None

    def refused(self, message: str) -> Arrival:
        self.refusal = ReplayError(message)
        return self


def _batch_like(value: Any) -> list[Any]:
    """The arrays and dicts in a captured value, if it may be a batch. Lists are mostly logs."""
    things = list(islice(walk(value, objects=False), 257))
    arrays = [thing for thing in things if isinstance(thing, ARRAYS)]
    if not arrays or len(things) > 256 or sum(map(entries, arrays)) > _MOST_CAPTURED:
        return []
    return arrays + [thing for thing in things if isinstance(thing, dict)]


class Intake:
    """Each step that uses it calls `receive`, `admit` and `finish`. Other steps may come between.

    Every refusal is a `ReplayError`.
    """

    def __init__(self, memory: Memory, oracle: Oracle, name: str) -> None:
        self._oracle = oracle
        self._name = name
        self._admission = Admission(memory, oracle)
        self._watcher: Watcher | None = None
        self._guard = Guard()
        self._zeroed = 0
        self.check_replay = True
        self.absent: set[int] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_watcher": None}

    @property
    def _ledger(self) -> Ledger | None:
        return self._oracle.objective.__ledger__ if self._oracle.objective else None

    def watch(self, params: Sequence[Tensor]) -> None:
        self._watcher = Watcher(params, self._on_backward)
        self._admission.lazy |= any(map(is_lazy, params))

    def inform_objective(self) -> None:
        """Tell it what to save with each batch that it hands out."""
        if ledger := self._ledger:
            ledger.modules = self._oracle.evaluator.modules

    def _on_backward(self) -> None:
        for handout in self._ledger.handouts if self._ledger else ():
            handout.used = True

    def on_zero_grad(self) -> None:
        if Watcher.is_muted():  # A replay of the closure, not the user's loop.
            return
        self._zeroed += 1
        if self._watcher:
            self._watcher.reset()
        if ledger := self._ledger:
            ledger.forget(used=True)

    def finish(self, succeeded: bool) -> None:
        if ledger := self._ledger:
            ledger.close(succeeded)

    def receive(self, closure: Closure | None, needs: Needs) -> Arrival:
        arrival = self._look(needs) if closure is None else self._call(closure, needs)
        if arrival.refusal and not needs.optional:
            raise arrival.refusal
        if self._watcher:
            self._watcher.reset()
        return arrival

    def _look(self, needs: Needs) -> Arrival:
        """The objective loop has run its passes already."""
        objective, arrival = self._oracle.objective, Arrival(None)
        if not needs.replay:
            return arrival
        if objective is None:
            return arrival.refused(
                _BOTH_LOOPS.format(name=self._name, hints=" ".join(frameworks.HINTS))
            )
        ledger = objective.__ledger__
        if not (handouts := ledger.pending()):
            return arrival.refused(
                "The objective has handed out no batch since the last step. Iterate over the "
                "objective, not the loader, or call objective.mark(batch) before the forward pass. "
                "Each optimizer needs an objective of its own."
            )
        if needs.gradient and not ledger.edits_allowed and self._edited():
            return arrival.refused(
                "The gradients were changed between backward() and step(), which the optimizer "
                "cannot reproduce at another point. Clip with max_grad_norm, scale the loss rather "
                "than the gradients, and measure them with torch.nn.utils.get_total_norm."
            )
        self._oracle.evaluator.notice_reuse()
        terms = [
            Term(objective.batch_loss, (h.batch,), h.start, h.inputs, 1 / len(handouts))
            for h in handouts
        ]
        arrival.replay = Replay(terms, ledger.guard)
        return arrival

    def _edited(self) -> bool:
        return self._watcher is not None and self._watcher.edited()

    def _prepare(self, closure: Closure) -> Replay:
        """Save what the closure is about to start from."""
        call, batch, root = frameworks.adapt(closure)
        modules = self._oracle.evaluator.modules
        things: Any = modules.inputs(batch)
        if batch is None:
            things = [thing for value in captured(call) for thing in _batch_like(value)]
            things = apart_from(modules.params, things)
        term = Term(call, (), ForwardState(modules), self._guard.save(things))
        return Replay([term], self._guard, closure=True, root=root)

    def _call(self, closure: Closure, needs: Needs) -> Arrival:
        evaluator, arrival = self._oracle.evaluator, Arrival(None)
        if isinstance(evaluator.scaling, OwnScaling):
            raise ReplayError(
                "A GradScaler checks the gradients before the closure has run, so the optimizer "
                "must report overflows to it. Pass it to the constructor as grad_scaler."
            )
        try:
            arrival.replay = self._prepare(closure) if needs.replay else None
        except ReplayError as refusal:
            if not needs.optional:
                raise
            arrival.refusal = refusal
        strict = needs.replay and not needs.optional
        # Gradients from backward passes outside the closure stay, to see whether it clears them.
        earlier = self._watcher.untouched() if self._watcher and strict else []
        for p in evaluator.params if strict and not earlier else ():
            p.grad = None
        if self._watcher:
            self._watcher.thorough = False  # A closure's own changes are replayed with it.
        zeroed, scaling = self._zeroed, evaluator.scaling
        unscaled = scaling and scaling.given is None
        torch.clear_autocast_cache()
        with torch.enable_grad():
            loss = closure()
            evaluator.notice_reuse()
            arrival.loss = evaluator.kept(loss)
        if self._zeroed == zeroed and any(p.grad is grad for p, grad in earlier):
            return arrival.refused(
                "Gradients from a backward() outside the closure would be added to the closure's, "
                "and cannot be evaluated again. Put every micro-batch inside the closure, or begin "
                "the closure with opt.zero_grad(). For CUDA graphs, use make_graphed_callables."
            )
        if scaling and scaling.given is None and not unscaled:
            return arrival.refused(
                "scaler.unscale_() cannot be called in a closure that runs more than once. Remove "
                "it: the optimizer unscales the gradients, and max_grad_norm clips them."
            )
        if strict and self.check_replay and self._edited():
            return arrival.refused(
                "The closure changes the gradients after backward(). Clipping there would bias the "
                "estimate, and Hessian-vector products would miss the change. Clip with "
                "max_grad_norm, and put factors and penalties into the loss. If the change is "
                "harmless, as a fixed mask is, pass check_replay=False."
            )
        return arrival

    def active(self, arrival: Arrival, needs: Needs, before: list[int]) -> list[int]:
        """The parameters to optimize: trainable, and with a gradient now or earlier."""
        params = self._oracle.evaluator.params
        trainable = [i for i, p in enumerate(params) if p.requires_grad]
        if not needs.gradient:
            return trainable
        present = [i for i in trainable if params[i].grad is not None]
        self.absent = set()
        if present and present != before:
            active = sorted({*present} | {*before} & {*trainable})
            self.absent = {k for k, i in enumerate(active) if params[i].grad is None}
            return active
        replay = None if needs.optional else arrival.replay
        if trainable and not present and replay and not (replay.closure and arrival.loss is None):
            raise ReplayError(
                "No parameter has a gradient. Call backward() on the loss, inside the closure or "
                "before step(), and check that the optimizer holds this model's parameters."
            )
        return present

    def overflowed(self, batch: Replayed, needs: Needs) -> bool:
        """Whether the loss scale is too high just now to draw batches with it."""
        scaled = self._oracle.evaluator.scaling is not None and needs.gradient
        return scaled and not self._oracle.usable(batch.gradient().norm())

    def weight(self) -> float:
        """That of the user's batch, which differs from 1 if it was drawn by importance."""
        if (ledger := self._ledger) is None or ledger.importance is None:
            return 1.0
        ledger.importance.uses += 1
        weights = {handout.weight for handout in ledger.pending()} or {1.0}
        if len(weights) > 1 or self._oracle.evaluator.ranks.count > 1:
            raise ReplayError(
                "Batches drawn by importance have different weights, so their gradients cannot be "
                "summed before step(), by accumulation or across ranks. Take one batch per step, "
                "in one process, or drop importance."
            )
        return weights.pop()

    def discover(self) -> None:
        """Find the modules, when no step of the user's has."""
        self._admission.discover()

    def admit(self, arrival: Arrival, needs: Needs, step: int, may_read: bool) -> Replayed:
        """The batch, once it is known that a replay reproduces it. The space must be active."""
        evaluator, replay = self._oracle.evaluator, arrival.replay
        if arrival.refusal:
            raise arrival.refusal
        if needs.loss and replay and replay.closure and arrival.loss is None:
            raise ReplayError(f"{self._name} compares losses: the closure must return its loss.")
        self._oracle.agree()
        evaluator.differentiable = needs.gradient
        scale = evaluator.scaling.given if evaluator.scaling else None
        gradient = evaluator.collect(scale) if needs.gradient else None
        if gradient is not None and evaluator.scaling:
            evaluator.scaling.note(nonfinite(gradient.norm()))
        batch = Replayed(evaluator, replay, gradient=gradient, loss=arrival.loss)
        if replay and not self._admission.admit(
            batch, step, self.check_replay, may_read, needs.optional
        ):
            batch = Replayed(evaluator, replay)
        passes = len(replay.terms) if replay else 1
        self._oracle.counts.gradients += passes * (needs.gradient or not replay or replay.closure)
        return batch
