"""Feeds an algorithm: the user's batch, and with an objective its own until the weights move."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import torch
from torch.amp import GradScaler

from .._base.groups import is_being_captured, parameters
from .._replay import Batch
from .._replay.batches import Replayed, Weighted
from .._replay.intake import Arrival, Intake, Needs
from .._replay.scaling import scaling_of
from .context import Context, Phase
from .edits import Edits
from .rules import Rule
from .skips import Skips

Closure = Callable[[], Any]

_READ_EVERY = 50  # Without snapshots, how often a run of non-finite batches is looked for.
_RESTLESS = 20  # Changes to the set of parameters, with no update between them, that are refused.
_USERS = (Phase.UPDATE, Phase.WARM_START)  # The phases that always take the user's batch.


class Machine(NamedTuple):
    """An algorithm as the driver sees it. `Optimizer` describes each method."""

    optimizer: torch.optim.Optimizer
    needs: Needs
    has_snapshots: bool
    admit: Callable[[bool], None]
    begin: Callable[[], None]
    draw: Callable[[], Batch]
    consume: Callable[[Batch], None]


class Driver:
    """It holds no machine, so that a dropped optimizer frees its memory at once."""

    def __init__(
        self, context: Context, intake: Intake, rule: Rule, scaler: GradScaler | None
    ) -> None:
        self._context, self._intake, self._rule, self._scaler = context, intake, rule, scaler
        self._oracle, self._run = context.oracle, context.run
        self._edits, self._skips, self._bound = Edits(context), Skips(context), False
        self._changes, self._changed_at = 0, 0

    def step(self, machine: Machine, closure: Closure | None) -> Any:
        if is_being_captured(self._context.groups.all):
            raise RuntimeError(
                "A CUDA graph is capturing step(), whose replays would repeat this step's phase "
                "and learning rate. Capture only the forward and backward pass. NatashaW has "
                "capturable=True."
            )
        self.connect()
        evaluator = self._oracle.evaluator
        evaluator.scaling = scaling_of(
            machine.optimizer, self._scaler, self._oracle.ceiling, evaluator.params[0].device
        )
        succeeded = False
        try:
            with self._session():
                loss = self._step(machine, closure)
            succeeded = True
        finally:
            self._intake.finish(succeeded)
            if evaluator.scaling:
                evaluator.scaling.report()
            evaluator.scaling = None
        return loss

    def aside(
        self, machine: Machine, closure: Closure, guard: Callable[[], AbstractContextManager[None]]
    ) -> Any:
        """Call the closure as `torch.optim` does, and then feed its batch once, inside `guard`."""
        self.connect()
        run, intake, counts = self._run, self._intake, self._oracle.counts
        with self._session():
            counted, arrival = counts.gradients, intake.receive(closure, machine.needs)
            with guard():
                if active := intake.active(arrival, machine.needs, run.active):
                    batch = self._admit(machine, arrival, active, may_read=True)
                    if run.phase is Phase.START:
                        machine.begin()
                    machine.consume(batch)
        counts.gradients = max(counts.gradients, counted + 1)  # A refused batch counts too.
        return arrival.loss

    @contextmanager
    def alone(self, machine: Machine) -> Iterator[None]:
        """Inside, `consume_own` runs on the objective's batches with no loop of the user's."""
        self.connect()
        with self._session():
            params = self._oracle.evaluator.params
            active = self._run.active or [i for i, p in enumerate(params) if p.requires_grad]
            self._bind(active)
            self._activate(machine, active)
            self._oracle.evaluator.differentiable = machine.needs.gradient
            self._intake.discover()
            yield

    def consume_own(self, machine: Machine) -> None:
        if self._run.phase is Phase.START:
            machine.begin()
        with self._oracle.drawing():
            machine.consume(machine.draw())

    def _step(self, machine: Machine, closure: Closure | None) -> Any:
        run, oracle, intake, needs = self._run, self._oracle, self._intake, machine.needs
        arrival = intake.receive(closure, needs)
        active = intake.active(arrival, needs, run.active)
        if not active:
            return arrival.loss
        self._skips.check()
        own_turn = run.phase not in _USERS
        unread = not machine.has_snapshots or run.phase is Phase.WARM_START
        periodic = unread and run.steps % _READ_EVERY == _READ_EVERY - 1
        batch = self._admit(machine, arrival, active, may_read=own_turn or periodic)
        weight = intake.weight()
        if periodic or (own_turn and oracle.objective):
            oracle.refuse_bad_run()
        if not (own_turn and oracle.objective and intake.overflowed(batch, needs)):
            self._advance(machine, batch if weight == 1 else Weighted(batch, weight))
        run.steps += 1
        return arrival.loss

    def _admit(
        self, machine: Machine, arrival: Arrival, active: list[int], may_read: bool
    ) -> Replayed:
        try:
            self._bind(active)
            batch = self._intake.admit(arrival, machine.needs, self._run.steps, may_read)
            machine.admit(not self._bound)
        except BaseException:
            self.unbind()
            raise
        self._activate(machine, active)
        return batch

    def _advance(self, machine: Machine, users: Batch) -> None:
        """Run until the user's batch is spent or the weights have moved."""
        run, groups, moves = self._run, self._context.groups, self._run.moves
        while run.moves == moves:
            if run.phase is Phase.START:
                machine.begin()
            if self._oracle.objective and run.phase not in _USERS:
                self.consume_own(machine)
                continue
            groups.absent = self._intake.absent
            try:
                machine.consume(users)
            finally:
                groups.absent = set()
            return

    # Which parameters the vectors are shaped after

    def unbind(self) -> None:
        """The groups or the state have changed: find everything again at the next step."""
        self._bound = False

    def follow_edits(self) -> None:
        if self._edits.follow():
            self._bound = False

    def forget(self) -> None:
        """After a load or a copy."""
        self._edits.forget()
        self.unbind()

    @contextmanager
    def _session(self) -> Iterator[None]:
        try:
            with self._oracle.session():
                yield
        finally:
            if self._bound:
                self._edits.note()

    def connect(self) -> None:
        if self._oracle.connect(parameters(self._context.groups.all)):
            self.unbind()
            self._intake.inform_objective()

    def _bind(self, active: list[int]) -> None:
        """What a look at the batch needs. It changes nothing that a checkpoint holds."""
        evaluator, groups = self._oracle.evaluator, self._context.groups
        if not self._bound or active != self._run.active:
            evaluator.activate([evaluator.params[i] for i in active])
            groups.bind(evaluator.space)
            self.unbind()
        self._oracle.decay = groups.each(self._rule.l2)

    def _activate(self, machine: Machine, active: list[int]) -> None:
        run, memory = self._run, self._context.memory
        memory.space = self._oracle.space
        if self._bound:
            return
        self._bound = True
        if machine.needs.replay and machine.needs.gradient:
            self._intake.watch(memory.space.params)
        if active == run.active:
            return
        self._changes = self._changes + 1 if run.updates == self._changed_at else 1
        if self._changes >= _RESTLESS:
            self._changes, self._bound = 0, False
            raise RuntimeError(
                "The set of trainable parameters keeps changing, and each change discards the "
                "snapshot before it is finished, so no weight moves. Use one optimizer for each "
                "set."
            )
        self._changed_at, run.active = run.updates, active
        memory.drop(*memory.declared)
        memory.reset_records()
        if run.phase is not Phase.WARM_START:
            run.phase = Phase.START


class Solo:
    """An optimizer that runs on its objective's batches alone, for the library's whole runs."""

    def __init__(self, context: Context, driver: Driver, machine: Machine) -> None:
        self.oracle, self.run, self.groups = context.oracle, context.run, context.groups.all
        self.options = context.memory.records["settings"]
        self._memory, self._driver, self._machine = context.memory, driver, machine

    def consume(self) -> None:
        """Draw one batch, and spend it on whatever is due."""
        self._driver.consume_own(self._machine)

    def restart(self, *forgotten: str) -> None:
        """Abandon the epoch, and drop these vectors."""
        self._memory.reset_records()
        self._memory.drop(*forgotten)
        self.run.phase = Phase.START
