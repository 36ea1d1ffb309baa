"""The one base class: `torch.optim.Optimizer`'s interface, on top of the engine's parts."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch

from .._base.checkpoints import Saved, is_probe
from .._base.checks import NONE, POSITIVE, check
from .._base.groups import HEADER, CheckedOptions, Group, parameters
from .._base.memory import Memory
from .._base.private import never_compiled, serves
from .._base.vectors import Space, Vector
from .._replay import Batch, Objective, Oracle
from .._replay.errors import ShardingError
from .._replay.intake import Intake, Needs
from .._replay.oracle import OBJECTIVE, check_kind
from .._replay.wrappers import ZeroWatch
from . import portable
from .base_rule import BaseRule
from .checkpoint import Checkpoints
from .context import Context, Phase, Progress
from .driver import Closure, Driver, Machine, Solo
from .epochs.plan import ONLINE_BATCHES
from .epochs.snapshots import Epochs
from .groups import Groups
from .mover import Mover
from .options import Options, ProxOptions, describe
from .rules import Rule, SGDRule
from .stats import Stats
from .theory import CONSTANTS, count_batches
from .warm_start import WarmStart

_SHARED = ("max_grad_norm", "warm_start", "snapshot_batches", "inner_steps", "sigma")


class Optimizer(torch.optim.Optimizer):
    """A state machine that consumes one batch at a time.

    An algorithm builds its parts in its constructor, and writes its loop in `_consume`, which gets
    each batch and acts on it according to `self._run.phase`. With an objective, snapshots and
    searches are fed the optimizer's own batches until the weights have moved. `_consume` evaluates
    first and changes state after, so that an exception loses nothing.
    """

    _needs = Needs()
    _default_momentum: ClassVar[float] = 0.0
    _takes_complex: ClassVar[bool] = False
    _finite_sum: ClassVar[bool] = False
    _step_supports_amp_scaling = True  # Asks GradScaler to leave the unscaling to us.

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if (from_theory := vars(cls).get("from_theory")) and from_theory.__doc__:
            from_theory.__func__.__doc__ = f"{inspect.cleandoc(from_theory.__doc__)}\n\n{CONSTANTS}"

    def __init__(self, options: Options, rule: Rule | None = None) -> None:
        """Without a `rule`, the options choose between SGD's and the user's `base`."""
        ours = (c for c in type(self).__mro__ if c.__module__.startswith("torch_natasha."))
        self._name = next(ours).__name__
        if rule is None:
            momentum = self._default_momentum
            rule = BaseRule(options) if options.get("base") else SGDRule(options, momentum)
        self._rule, self._memory = rule, Memory()
        self._options = self._memory.keep("settings", options)
        self._run = self._memory.keep(
            "run", Progress(Phase.WARM_START if options.warm_start else Phase.START)
        )
        self._oracle = Oracle(self._memory, options.seed)
        self._random = self._oracle.random
        self._groups = Groups(is_sgd=isinstance(rule, SGDRule))
        self._context = context = Context(self._memory, self._oracle, self._groups, self._run)
        self._intake = Intake(self._memory, self._oracle, self._name)
        self._intake.check_replay = options.check_replay
        self._driver = Driver(context, self._intake, rule, options.grad_scaler)
        self._mover = Mover(context, options, rule)
        self._warm_start = WarmStart(context, options, self._mover)
        self._checkpoints = Checkpoints(self._name, context, rule)
        self._placeholders, self._checked = portable.Placeholders(), CheckedOptions()

        self._check_group(rule.defaults)
        super().__init__(options.params, rule.defaults)
        self._zero_watch = ZeroWatch(self._on_partition)
        rule.attach(context)
        self._tidy()
        self.objective = options.objective
        options.hand_over()
        scaler, params = options.grad_scaler, parameters(self.param_groups)
        # `scaler.step(opt, closure)` fails unless something has been scaled before.
        if scaler and params and serves(scaler, params[0].device):
            scaler.scale(torch.zeros((), device=params[0].device))
        self._watch()

    # What an algorithm defines

    def _consume(self, batch: Batch) -> None:
        """Spend a batch on the present phase, and set the next."""
        raise NotImplementedError

    def _begin(self) -> None:
        """Leave Phase.START, which comes before each epoch."""
        self._run.phase = self._first_phase()

    def _first_phase(self) -> Phase:
        return Phase.SNAPSHOT if self._snapshots else Phase.UPDATE

    def _draw(self) -> Batch:
        """One of the optimizer's own batches."""
        return self._snapshots.draw() if self._snapshots else self._oracle.draw()

    def _view(self, batch: Batch) -> Batch:
        """A batch as the algorithm and its warm start see it."""
        return batch

    def _admit(self, rebound: bool) -> None:
        """A last chance to refuse the step. `rebound`: the parameters or data may have changed."""

    def _step(self, closure: Closure | None) -> Any:
        return self._driver.step(self._machine(closure), closure)

    def _needs_now(self, closure: Closure | None) -> Needs:
        return self._needs

    def _on_partition(self) -> None:
        """ZeRO is about to take the first step, and has given this rank a part of the weights."""
        raise ShardingError(
            f"ZeroRedundancyOptimizer gives each rank's {self._name} only some of the "
            "parameters, and its snapshots, norms and directions are over all of them. To "
            "shard the optimizer's state, use FSDP2 (fully_shard); or use plain DDP."
        )

    # What an algorithm uses, besides the parts above

    @property
    def _snapshots(self) -> Epochs | None:
        """An algorithm with snapshots keeps that part as `_epochs`."""
        return vars(self).get("_epochs")

    @property
    def _space(self) -> Space:
        return self._oracle.space

    @property
    def _weights(self) -> Vector:
        return self._space.weights()

    # The public surface

    @property
    def objective(self) -> Objective | None:
        """The objective. Assign to it when the data is ready only after the optimizer."""
        return self._oracle.objective

    @objective.setter
    def objective(self, objective: Objective | None) -> None:
        check("objective", objective, OBJECTIVE | NONE)
        if self._finite_sum or (self._snapshots and self._snapshots.plan.is_whole):
            count_batches(objective)
        self._oracle.attach(objective, parameters(self.param_groups))

    @property
    def max_grad_norm(self) -> float | None:
        """The norm to which the estimate is clipped. It may be assigned between steps."""
        return self._options.get("max_grad_norm")

    @max_grad_norm.setter
    def max_grad_norm(self, limit: float | None) -> None:
        vars(self._options)["max_grad_norm"] = check("max_grad_norm", limit, POSITIVE | NONE)

    @property
    def steps(self) -> int:
        """The calls of `step` that had a batch to spend. It needs no GPU synchronisation."""
        return self._run.steps

    @property
    def stats(self) -> Stats:
        """What the run has done so far. Reading it synchronises with the GPU."""
        run, counts = self._run, self._oracle.counts
        return Stats(
            phase=(self._first_phase() if run.phase is Phase.START else run.phase).value,
            updates=run.updates - int(run.masked),
            snapshots=run.snapshots,
            escapes=int(run.escapes),
            gradient_evaluations=counts.gradients,
            hvp_evaluations=counts.products,
            grad_norm=run.grad_norm,
            min_curvature=run.min_curvature,
            variance_ratio=run.variance_ratio,
            warm_start_updates=run.warm_start_updates,
            searches=run.searches,
            skipped_batches=int(counts.skipped),
        )

    @never_compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Spend one batch. Returns the closure's loss at the weights that the step started from."""
        if self._is_ready(closure):
            return self._step(closure)
        with torch.enable_grad():
            return None if closure is None else closure()

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._intake.on_zero_grad()
        super().zero_grad(set_to_none)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            self._refuse_options(param_group)
            check_kind(param_group["params"], self._rule.takes_complex or self._takes_complex)
            self._rule.add_group(param_group)
        except BaseException:
            self.param_groups.pop()
            raise
        self._driver.unbind()

    def state_dict(self) -> Saved:
        def complete(opt: torch.optim.Optimizer, collected: Saved) -> Saved:
            folded = portable.fold(self._checkpoints, opt, self._checkpoints.pack(opt, collected))
            self._placeholders.leave(opt, folded)
            return folded

        self._tidy()
        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: Saved) -> None:
        state, groups = self.state, self.param_groups

        def load(_: Any, saved: Saved) -> Saved:
            """It runs after the user's hooks, and leaves torch's loader nothing to cast."""
            self._placeholders.remove(self)
            if portable.is_folded(saved):
                saved = portable.unfold(self._checkpoints, self, saved)
            self._checkpoints.unpack(self, saved)
            self._oracle.disconnect()
            return {
                "state": {},
                "param_groups": [{"params": range(len(g["params"]))} for g in groups],
            }

        def keep(_: Any) -> None:
            self.state, self.param_groups = state, groups

        with (
            self.register_load_state_dict_pre_hook(load),
            self.register_load_state_dict_post_hook(keep, prepend=True),
        ):
            super().load_state_dict(state_dict)

    @contextmanager
    def alone(self) -> Iterator[Solo]:
        """Run on the objective with no loop of the user's. For the library's own use."""
        self._tidy()
        with self._driver.alone(machine := self._machine(None)):
            yield Solo(self._context, self._driver, machine)

    def __repr__(self) -> str:
        groups = super().__repr__().removesuffix(")").replace(f"    {HEADER}: None\n", "")
        return f"{groups}{describe(self._options)}{self._rule.describe()})"

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "state":
            self._memory.state = value
        elif name == "param_groups":
            self._groups.all = value

    def __getstate__(self) -> dict[str, Any]:
        # Like torch, leave out hooks, and the wrapper that a scheduler puts around `step`.
        self._tidy()
        return {
            k: v for k, v in vars(self).items() if k != "step" and not k.startswith("_optimizer_")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._memory.state, self._groups.all = self.state, self.param_groups
        self._driver.forget()
        self._watch()

    # The engine's own

    def _is_ready(self, closure: Closure | None) -> bool:
        """False if this call of `step` is no step."""
        if not any(group["params"] for group in self.param_groups):
            return False
        self._tidy()
        if closure is None and is_probe(self):
            self._rule.make_state()
            self.state_dict()
            return False
        self._zero_watch.close()
        self._checked.recheck(self.param_groups, self.defaults, self._check_group)
        return True

    def _machine(self, closure: Closure | None) -> Machine:
        needs, has_snapshots = self._needs_now(closure), self._snapshots is not None
        return Machine(self, needs, has_snapshots, self._admit, self._begin, self._draw, self._feed)

    def _feed(self, batch: Batch) -> None:
        if self._run.phase is Phase.WARM_START:
            epoch = self._snapshots.plan.length() if self._snapshots else ONLINE_BATCHES
            self._warm_start.consume(self._view(batch), epoch)
        else:
            self._consume(self._view(batch))

    def _tidy(self) -> None:
        # With `flatten_optimizer_state_dict`, torch restores only the keys of the live groups.
        self.param_groups[0].setdefault(HEADER, None)
        self._placeholders.remove(self)
        self._driver.follow_edits()

    def _watch(self) -> None:
        if self._needs.replay and self._needs.gradient:
            self._intake.watch(parameters(self.param_groups))

    def _check_group(self, group: Group) -> None:
        self._refuse_options(group)
        self._rule.check(group)

    def _refuse_options(self, group: Group) -> None:
        for key in _SHARED:
            if key in group:
                raise ValueError(f"{key} must be given to the constructor: it is not per group")
        if group.get("prox") is not None and not isinstance(self._options, ProxOptions):
            raise ValueError(
                f"prox must be None: {self._name} has no proximal term in its paper. Natasha15, "
                "Natasha1, RepeatSVRG, SVRG, SAGA and SpiderBoost take one."
            )
