"""NatashaK."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch

from .._checks import Count, Natural, NonNegative, Rate
from .._context import Phase
from .._curvature.options import SearchOptions
from .._engine import options as shared
from .._engine.driver import Closure
from .._engine.optimizer import Optimizer
from .._engine.options import takes
from .._engine.preconditioned import PreconditionedRule
from .._epochs.escapes import Escapes
from .._epochs.plan import EpochOptions, Plan
from .._epochs.snapshots import Epochs
from .._epochs.stall import Reading, StallOptions
from .._epochs.windows import Windows
from .._estimators.corrected import Anchored
from .._groups import Group, parameters
from .._oracle import Batch
from .._oracle.errors import ShardingError
from .._oracle.failures import prevents_replay
from .._oracle.intake import Needs
from .._rule import schedule
from .._rule.options import Betas, join_schedule
from .._rule.step import warn_of_bad_run
from .._stats import Stats

_PER_GROUP = (
    "lr",
    "betas",
    "eps",
    "weight_decay",
    "rank",
    "outer_steps",
    "maximize",
    "precondition",
    "total_steps",
)
_NEED_SNAPSHOTS = ("inner_steps", "warm_start", "grad_scaler")
_SEARCH_SHARE = 0.02  # Of all the work, for searches that lead nowhere.


@dataclass(kw_only=True)
class _Rule:
    betas: Betas = (0.85, 0.95)
    eps: NonNegative | None = None
    weight_decay: NonNegative = 0.0
    precondition: bool | None = None
    rank: Natural | None = None
    total_steps: Count | None = None
    outer_steps: Natural = 0
    maximize: bool = False
    search: Literal["stalled", "never"] = "stalled"


@dataclass
class Options(SearchOptions, StallOptions, EpochOptions, shared.Options, _Rule):
    lr: Rate = 0.015

    unsaved = (*shared.Options.unsaved, *_PER_GROUP)


@dataclass
class _Status:
    stalled: bool = False  # A search is under way.
    unreplayable: bool = False


class NatashaK(Optimizer):
    """NatashaW's update, with a learning rate that is scaled by each layer's width.

    So one default `lr` serves new weights of any width. Start from 1e-3 for pretrained weights.
    It runs in AdamW's loop, and `print(opt)` shows how each weight is treated.

    Given a closure or an objective, it searches for negative curvature when it stalls. With
    `snapshot_batches` its momentum is fed SVRG's gradient, and it converges at a constant `lr`.

    The method is this project's own, and no theorem covers it. docs/rule.md has the whole rule.

    Cost: one gradient per update, or three with snapshots. Memory: 1.8 times the parameters on
    GPT-2. Snapshots and `outer_steps` each add twice the parameters.

    Example:
        >>> opt = tn.NatashaK(model.parameters())
        >>> batch_loss(batches[0]).backward()
        >>> opt.step()

    Reference: it builds on KL-Shampoo (Lin et al.), Oja's rule, NorMuon (Li et al.), grafting
    (Agarwal et al.) and the width scaling of muP (Yang et al.).
    """

    _options: Options
    _rule: PreconditionedRule

    @takes(Options)
    def __init__(self, options: Options) -> None:
        snapshots = options.snapshot_batches is not None
        for name in () if snapshots else _NEED_SNAPSHOTS:
            if getattr(options, name):
                raise ValueError(
                    f"{name} must come with snapshot_batches. Without snapshots NatashaK runs in "
                    "AdamW's loop, and has no use for it."
                )
        self._partitionable = not snapshots
        self._step_supports_amp_scaling = snapshots
        self._needs = Needs(replay=snapshots, loss=options.search != "never" and snapshots)
        rule = PreconditionedRule({name: getattr(options, name) for name in _PER_GROUP}, snapshots)
        options.params = rule.roles.parameters_of(options.params)
        self._warned_of_end = False
        super().__init__(options, rule)
        if self._is_partitioned:  # Each rank's optimizer has other weights, and would decide alone.
            options.search = "never"
        self._memory.keep("framed", rule.running)
        self._status = self._memory.keep("status", _Status())
        self._escapes = Escapes(self._context, options, _SEARCH_SHARE, eager=True)
        if snapshots:
            self._estimator = Anchored(self._context)
            self._epochs = Epochs(Plan(self._context, options), self._estimator)
        else:
            self._windows = Windows(self._context)
            self._memory.transient = set(self._memory.declared)

    @property
    def stats(self) -> Stats:
        """What the run has done so far. Reading it waits for the device."""
        norm = self._rule.running.norm
        if self._snapshots or norm is None:
            return super().stats
        return replace(super().stats, grad_norm=float(norm))

    def add_param_group(self, param_group: Group) -> None:
        self._rule.roles.open_module(param_group)
        super().add_param_group(param_group)
        join_schedule(param_group, self.param_groups)

    def _step(self, closure: Closure | None) -> Any:
        for group in (groups := self.param_groups):
            join_schedule(group, groups)
        self._warned_of_end = self._warned_of_end or schedule.warn_if_over(groups)
        loss = super()._step(closure) if self._snapshots else self._plain_step(closure)
        schedule.count_step(groups)
        return loss

    def _plain_step(self, closure: Closure | None) -> Any:
        """AdamW's step: nothing is replayed until the run stalls."""
        moves = self._run.moves
        if self._status.stalled and self._is_joining():
            self._abandon_search()
        if self._status.stalled and closure is not None and not self.objective:
            needs = Needs(loss=True, optional=True)
            machine = self._machine(closure)._replace(needs=needs)
            loss = self._driver.aside(machine, closure, self._optional_search)
        else:
            with torch.enable_grad():
                loss = None if closure is None else closure()
            self._intake.finish(succeeded=True)
            self._oracle.counts.gradients += 1
            if self._status.stalled and self.objective:
                with self._optional_search(), self.alone() as solo:
                    while self._status.stalled:
                        solo.consume()
        escaped = self._run.moves > moves  # The gradient is from before that move.
        updated = not escaped and self._update_from_grads()
        self._run.steps += 1
        watching = self._may_search and not self._status.stalled and (closure or self.objective)
        if updated and watching and self._windows.add(loss):
            with self._optional_search():
                loss_so_far = self._windows.finish()
                if not self._is_joining():
                    self._search_if_stalled(self._window_reading(loss_so_far))
        return loss

    def _update_from_grads(self) -> bool:
        params = (p for group in self.param_groups for p in group["params"])
        if not (gradients := {p: p.grad for p in params if p.grad is not None}):
            if not self.state:
                self._rule.roles.refuse_orphans(self.param_groups)
            return False
        bad: Any = self._rule.update(gradients, limit=self.max_grad_norm)
        counts = self._oracle.counts
        self._run.count_update(bad)
        counts.skipped, counts.bad_run = bad + counts.skipped, bad * (counts.bad_run + 1)
        warn_of_bad_run(counts.bad_run)
        return not (isinstance(bad, float) and bad)

    def _consume(self, batch: Batch) -> None:
        """A batch of the search, or with snapshots of any phase."""
        match self._run.phase:
            case Phase.SEARCH:
                if self._escapes.feed(batch):
                    self._status.stalled, self._run.phase = False, Phase.START
                    if step := self._escapes.take_step():
                        self._context.jump(step)
                    elif self._snapshots and "snapshot_gradient" in self._memory:
                        self._begin_updates()
            case Phase.SNAPSHOT:
                if self._epochs.snapshot(batch):
                    self._rule.steady(reading := self._epochs.reading(), self._epochs.now.variance)
                    self._begin_updates()
                    if self._may_search:
                        self._search_if_stalled(reading)
            case Phase.UPDATE:
                estimate, bad = self._estimator.estimate(batch, first=self._epochs.at_start)
                plain = batch.gradient().clone()
                for gradient in (estimate, plain):
                    self._oracle.decayed(gradient)
                    if self.max_grad_norm is not None:
                        gradient.clip_(self.max_grad_norm)
                self._rule.apply(self._context, estimate, bad, plain)
                self._run.count_update(bad)
                self._epochs.count_update()

    def _begin(self) -> None:
        super()._begin()
        if self._status.stalled:  # A change in the set of parameters has discarded the search.
            self._escapes.begin()

    def _begin_updates(self) -> None:
        self._estimator.start()
        self._epochs.begin_updates()

    @property
    def _may_search(self) -> bool:
        return self._options.search != "never" and not self._status.unreplayable

    def _search_if_stalled(self, reading: Reading) -> None:
        if self._escapes.is_due(reading):
            self._status.stalled = True
            self._escapes.begin()

    def _is_joining(self) -> bool:
        """Under torch's Join some ranks may have stopped, and would answer no collective."""
        return self._oracle.ranks(parameters(self.param_groups)).may_be_uneven

    def _window_reading(self, loss: float) -> Reading:
        """The same on every rank. A loop that shows no loss is judged by one fixed batch."""
        oracle = self._oracle
        self._driver.connect()
        if self.objective and math.isnan(loss):
            with self.alone():
                loss = float(oracle.wrap(*next(oracle.draws.whole_lap(0))).loss())
        square, noise, size = self._rule.signal_and_noise()
        shared_loss = oracle.evaluator.ranks.mean(size.new_full((), loss))
        return Reading(*torch.stack([square, noise, shared_loss, size]).tolist())

    @contextmanager
    def _optional_search(self) -> Iterator[None]:
        """The user's own pass has succeeded, so a loop that cannot be replayed can go on."""
        try:
            yield
        except Exception as error:
            if not prevents_replay(error):
                raise
            self._status.unreplayable = True
            self._abandon_search()
            sharded = isinstance(error, ShardingError)
            cause = (
                "work on these shards as one vector"
                if sharded
                else "evaluate this loop's batches again"
            )
            warnings.warn(
                f"NatashaK cannot {cause}, so it goes on without searching for negative curvature. "
                f'Pass search="never" to say so. ({error!r})',
                stacklevel=2,
            )

    def _abandon_search(self) -> None:
        self._status.stalled, self._run.phase, self._run.held = False, Phase.START, 0
        self._memory.drop(*self._memory.declared)
