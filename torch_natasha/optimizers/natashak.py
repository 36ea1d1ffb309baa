"""NatashaK."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch

from .._base.checks import Count, LearningRate, NonNegative
from .._base.groups import Group
from .._base.private import never_compiled
from .._curvature.options import SearchOptions
from .._engine import options as shared
from .._engine.context import Phase
from .._engine.driver import Closure
from .._engine.epochs.escapes import Escapes
from .._engine.epochs.plan import EpochOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.epochs.stall import Reading, StallOptions, Windows
from .._engine.estimators.corrected import Anchored
from .._engine.optimizer import Optimizer
from .._engine.options import takes
from .._engine.preconditioned import PreconditionedRule
from .._engine.stats import Stats
from .._matrix import plan as planning
from .._matrix import schedule
from .._matrix.gradients import Request, Survey
from .._matrix.options import Betas, Rank, StateDtype
from .._matrix.stepper import execute, gradients_of
from .._replay import Batch
from .._replay.errors import ShardingError, prevents_replay
from .._replay.intake import Needs
from .._replay.ranks import Ranks
from .._replay.wrappers import is_distributed

_PER_GROUP = (
    "lr",
    "betas",
    "eps",
    "weight_decay",
    "rank",
    "maximize",
    "precondition",
    "total_steps",
    "fused",
    "capturable",
    "state_dtype",
    "stochastic_rounding",
)
_NEED_SNAPSHOTS = ("inner_steps", "warm_start", "grad_scaler")
_SEARCH_SHARE = 0.02  # Of all the work, for searches that lead nowhere.


@dataclass(kw_only=True)
class _Rule:
    betas: Betas = (0.9, 0.95)
    eps: NonNegative | None = 1e-8
    weight_decay: NonNegative = 0.0
    precondition: bool | None = None
    rank: Rank | None = None
    total_steps: Count | None = None
    maximize: bool = False
    fused: bool | None = None
    capturable: bool = False
    state_dtype: StateDtype | None = None
    stochastic_rounding: bool = True
    search: Literal["stalled", "never"] = "stalled"


@dataclass
class Options(SearchOptions, StallOptions, EpochOptions, shared.ClipOptions, shared.Options, _Rule):
    lr: LearningRate = 0.02

    unsaved = (*shared.Options.unsaved, *_PER_GROUP)


@dataclass
class _Status:
    stalled: bool = False  # A search is under way.
    unreplayable: bool = False


class NatashaK(Optimizer):
    """NatashaW's update, with a learning rate that is scaled by each layer's width.

    So one default `lr` serves new weights of any width. Start from 1e-3 for pretrained weights. It
    runs in AdamW's loop, and `print(opt)` shows how each weight is treated.

    Given a closure or an objective, it searches for negative curvature when it stalls. With
    `snapshot_batches` its momentum is fed SVRG's gradient, and it converges at a constant `lr`.

    The method is this project's own, and no theorem covers it. docs/rule.md has the whole rule.

    Cost: one gradient per update, or three with snapshots. Memory: AdamW's, which is twice the
    parameters. Snapshots double that.

    Args:
        params: Parameters, named parameters, groups of them, or a module.
        lr: The learning rate, before the scaling by width. Do not carry AdamW's over.
        betas, eps, maximize, total_steps, fused, capturable, state_dtype, stochastic_rounding: As
            in `NatashaW`.
        weight_decay: Decoupled, as in AdamW. With snapshots it is an L2 term.
        precondition, rank: As in `NatashaW`. False also turns off the scaling by width.
        search: Search for negative curvature when the run has "stalled", or "never".
        snapshot_batches: The batches in a snapshot's gradient, or "all". None turns snapshots off,
            and with them `inner_steps`, `warm_start` and `grad_scaler`.

    Example:
        >>> opt = tn.NatashaK(model.parameters())
        >>> batch_loss(batches[0]).backward()
        >>> opt.step()

    Reference: it builds on `NatashaW`, SVRG (Johnson and Zhang) and the width scaling of muP
    (Yang et al.).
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
        self._step_supports_amp_scaling = snapshots
        self._needs = Needs(replay=snapshots, loss=options.search != "never" and snapshots)
        rule = PreconditionedRule({name: getattr(options, name) for name in _PER_GROUP}, snapshots)
        options.params = rule.weights.parameters_of(options.params)
        super().__init__(options, rule)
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
        """What the run has done so far. Reading it synchronises with the GPU."""
        norm = self._rule.running.norm
        if self._snapshots or norm is None:
            return super().stats
        return replace(super().stats, grad_norm=float(norm))

    def add_param_group(self, param_group: Group) -> None:
        self._rule.weights.open_module(param_group)
        super().add_param_group(param_group)

    def step(self, closure: Closure | None = None) -> Any:
        """Spend one batch. Returns the closure's loss at the weights that the step started from."""
        loss, plan = self._prepare(closure, torch.compiler.is_compiling())
        self._conclude(plan, execute(plan), loss, closure)
        return loss

    @never_compiled
    def _prepare(self, closure: Closure | None, traced: bool) -> tuple[Any, planning.Plan | None]:
        """The loss, and the update that remains to be made in AdamW's loop."""
        if not self._is_ready(closure):
            with torch.enable_grad():
                return None if closure is None else closure(), None
        for group in (groups := self.param_groups):
            schedule.join(group, groups)
        schedule.begin_step(groups)
        moves, plan = self._run.moves, None
        loss = self._step(closure) if self._snapshots else self._evaluate(closure)
        if not self._snapshots and self._run.moves == moves:  # An escape outdates the gradient.
            order = planning.Order(Request(max_norm=self.max_grad_norm), traced)
            plan = self._rule.plan(gradients_of(groups), order)
        self._run.steps += not self._snapshots
        if plan is None or not plan.cohorts:
            schedule.end_step(groups)
        return loss, plan

    def _evaluate(self, closure: Closure | None) -> Any:
        """As in AdamW's step: nothing is replayed until the run stalls."""
        if self._status.stalled and self._is_joining():
            self._abandon_search()
        if self._status.stalled and closure is not None and not self.objective:
            machine = self._machine(closure)._replace(needs=Needs(loss=True, optional=True))
            return self._driver.aside(machine, closure, self._optional_search)
        loss = None if closure is None else self._call(closure)
        self._intake.finish(succeeded=True)
        self._oracle.counts.gradients += 1
        if self._status.stalled and self.objective:
            with self._optional_search(), self.alone() as solo:
                while self._status.stalled:
                    solo.consume()
        return loss

    def _call(self, closure: Closure) -> Any:
        with ExitStack() as stack, torch.enable_grad():
            if is_distributed() and self._may_search:
                with self._optional_search():
                    stack.enter_context(self._ranks().looking())
            return closure()

    @never_compiled
    def _conclude(
        self, plan: planning.Plan | None, found: Survey | None, loss: Any, closure: Closure | None
    ) -> None:
        if plan is None or found is None:
            return
        self._rule.note(plan, found)
        schedule.end_step(self.param_groups)
        bad: Any = 1 - found.live
        counts = self._oracle.counts
        self._run.count_update(bad)
        counts.skipped = bad + counts.skipped
        watching = self._may_search and not self._status.stalled and (closure or self.objective)
        if watching and not (isinstance(bad, float) and bad) and self._windows.add(loss):
            with self._optional_search():
                mean_loss = self._windows.finish()
                if not self._is_joining():
                    self._search_if_stalled(self._window_reading(mean_loss))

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

    def _on_partition(self) -> None:
        if self._snapshots:
            super()._on_partition()
        self._options.search = "never"  # Each rank would decide alone.

    @property
    def _may_search(self) -> bool:
        captured = any(group["capturable"] for group in self.param_groups)
        return self._options.search != "never" and not (self._status.unreplayable or captured)

    def _search_if_stalled(self, reading: Reading) -> None:
        if self._escapes.is_due(reading):
            self._status.stalled = True
            self._escapes.begin()

    def _is_joining(self) -> bool:
        """Under torch's Join some ranks may have stopped, and would answer no collective."""
        return self._ranks().may_be_uneven

    def _ranks(self) -> Ranks:
        self._driver.connect()
        return self._oracle.evaluator.ranks

    def _window_reading(self, loss: float) -> Reading:
        """The same on every rank. A loop that shows no loss is judged by one fixed batch."""
        oracle = self._oracle
        oracle.agree()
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
