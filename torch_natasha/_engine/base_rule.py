"""The user's `base` optimizer as an update rule. Its state is kept within ours."""

import copy
import inspect
from collections import defaultdict
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._base.groups import CODE, HEADER, Group, parameters
from .._base.memory import Memory
from .._base.shards import sharded_like
from .._base.vectors import Vector, copies, copy_all_, local
from .context import Context
from .options import Options
from .rules import Rule, common_defaults

PREFIX = "base."
_L2 = "l2"  # In a base's group: the L2 term that a checkpoint had beside its decoupled decay.


def _ours(name: Any) -> Any:
    return PREFIX + name if isinstance(name, str) else (PREFIX, name)


def prefixed(slot: Mapping[Any, Any]) -> dict[Any, Any]:
    """The base optimizer's entries for a parameter, under the names that they have in ours."""
    return {_ours(name): value for name, value in slot.items()}


def unprefixed(slot: Mapping[Any, Any]) -> dict[Any, Any]:
    found = {}
    for name, value in slot.items():
        if isinstance(name, str) and name.startswith(PREFIX):
            found[name.removeprefix(PREFIX)] = value
        elif isinstance(name, tuple) and name[0] == PREFIX:
            found[name[1]] = value
    return found


def base_entries(slot: Mapping[Any, Any]) -> dict[Any, Any]:
    """The part of one of our slots that is the base optimizer's."""
    return prefixed(unprefixed(slot))


class _View(MutableMapping[Any, Any]):
    """What the base optimizer shows between steps. It keeps no tensor alive."""

    def __init__(self, memory: Memory, p: Tensor) -> None:
        self._memory, self._p = memory, p

    def __getitem__(self, name: Any) -> Any:
        return self._memory.state.get(self._p, {})[_ours(name)]

    def __setitem__(self, name: Any, value: Any) -> None:
        self._memory.state.setdefault(self._p, {})[_ours(name)] = value

    def __delitem__(self, name: Any) -> None:
        del self._memory.state[self._p][_ours(name)]

    def __iter__(self) -> Iterator[Any]:
        return iter(unprefixed(self._memory.state.get(self._p, {})))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class BaseRule(Rule):
    """Hands the estimate to the user's optimizer, as the parameters' gradient."""

    base: Any

    def __init__(self, options: Options) -> None:
        if options.get("momentum"):
            raise ValueError(
                "momentum must be 0 or None when base is given. Set it on the base rule: "
                "base=functools.partial(torch.optim.SGD, momentum=0.9)"
            )
        self.defaults, self._build = common_defaults(options), options.get("base")
        if not self.defaults["weight_decay"]:  # The base may have one, so `attach` fills it in.
            del self.defaults["weight_decay"]

    def shared(self, group: Group) -> Group:
        """The options that one of our groups and the base's have in common."""
        apart = {HEADER, _L2, *CODE, *(() if self._shares_decay(group) else ("weight_decay",))}
        return {key: value for key, value in group.items() if key not in apart}

    def _shares_decay(self, group: Group) -> bool:
        """A decay that is meant for AdamW would be far too strong as an L2 term."""
        return group.get("decoupled_weight_decay", False)

    def l2(self, group: Group) -> float:
        if not self._shares_decay(group):
            return group["weight_decay"]
        pairs = zip(self._groups.all, self.base.param_groups, strict=False)
        return next((theirs.get(_L2, 0.0) for ours, theirs in pairs if ours is group), 0.0)

    def adopt(self, saved: Group, theirs: Group, version: int) -> None:
        """Give one of our `saved` groups the options of the base's, which has been loaded."""
        if version < 4 and self._shares_decay(theirs) and saved["weight_decay"]:
            theirs[_L2] = saved["weight_decay"]
        saved |= self.shared(theirs)
        del saved["params"]

    def check(self, group: Group) -> None:
        super().check(group)
        if group.get("prox") is not None:
            raise ValueError(
                "prox must be None when base is given: a proximal step is only right for the "
                "default rule, whose step length is known. Drop one of the two."
            )

    def attach(self, context: Context) -> None:
        """Build the base optimizer, and show its options in our groups for schedulers to set."""
        self._memory, self._groups, groups = context.memory, context.groups, context.groups.all
        base = vars(self).pop("_build")([self.shared(group) for group in groups])
        if not isinstance(base, torch.optim.Optimizer):
            raise ValueError(
                "base must be a callable from parameter groups to an optimizer, such as "
                f"torch.optim.AdamW or a partial of it; it returned {type(base).__name__}"
            )
        closure = inspect.signature(base.step).parameters.get("closure")
        if closure is not None and closure.default is closure.empty:
            raise ValueError(
                f"base must step from gradients alone, and {type(base).__name__} needs a closure. "
                "Use a rule such as torch.optim.AdamW."
            )
        self.base = base
        self.defaults.update({"weight_decay": 0.0} | self.shared(base.defaults) | self.defaults)
        self.check(self.defaults)
        for ours, theirs in zip(groups, base.param_groups, strict=True):
            self._join(ours, theirs)
        self._take_back()  # Some make their state at once.

    def add_group(self, group: Group) -> None:
        self.check(group)
        if self.base is not None:
            self._follow_groups()
            self._join(group, self.base.param_groups[-1])

    def _join(self, ours: Group, theirs: Group) -> None:
        """The base may have changed what it was given, as a schedule of its own does to `lr`."""
        if self._shares_decay(theirs) and "weight_decay" in ours:
            theirs["weight_decay"] = ours["weight_decay"]
        ours.update(self.shared(theirs))
        ours.setdefault("weight_decay", 0.0)
        self.check(ours)

    def apply(self, context: Context, estimate: Vector, bad: Tensor) -> None:
        if getattr(self.base, "_step_supports_amp_scaling", False):  # It skips on the device.
            self.base.grad_scale, self.base.found_inf = None, bad
        elif bool(bad):
            return
        gradients = {
            p: sharded_like(p, part.to(p.dtype))
            for i, (p, part) in enumerate(zip(estimate.space.params, estimate, strict=True))
            if i not in context.groups.absent
        }
        with self.lent() as base:
            _step_on(base, gradients)
        for group, theirs in zip(self._groups.all, base.param_groups, strict=True):
            group.update(self.shared(theirs))  # A rule may count in its groups.

    @contextmanager
    def lent(self) -> Iterator[Any]:
        """Inside, the base optimizer has our groups' options, and its state as plain dicts."""
        self._follow_groups()
        state = self.base.state
        for p in [key for key in state if isinstance(key, Tensor)]:
            del state[p]
        for p in parameters(self._groups.all):
            if slot := unprefixed(self._memory.state.get(p, {})):
                state[p] = slot
        try:
            yield self.base
        finally:
            self._take_back()

    def _take_back(self) -> None:
        ours, theirs = self._memory.state, self.base.state
        for p in parameters(self._groups.all):
            now = prefixed(theirs.pop(p, {}))
            for name in base_entries(ours.get(p, {})).keys() - now.keys():
                del ours[p][name]
            if now:
                ours.setdefault(p, {}).update(now)
                theirs[p] = _View(self._memory, p)

    def _follow_groups(self) -> None:
        """The user may have added, removed or edited groups."""
        groups, theirs = self._groups.all, self.base.param_groups
        if len(groups) < len(theirs):
            kept = {id(p) for p in parameters(groups)}
            theirs[:] = [g for g in theirs if not kept.isdisjoint(map(id, g["params"]))]
            del theirs[len(groups) :]
        for group, other in zip(groups, theirs, strict=False):
            other.update({key: value for key, value in self.shared(group).items() if key in other})
        for group in groups[len(theirs) :]:
            self.base.add_param_group(self.shared(group))

    def templates(self) -> dict[Tensor, Any]:
        """The state that a first step would make, for the parameters that have none yet."""
        base, ours = self.base, self._memory.state
        new = {
            p: torch.zeros_like(p)
            for p in parameters(self._groups.all)
            if p.requires_grad and not is_lazy(p) and not unprefixed(ours.get(p, {}))
        }
        if not new:
            return {}
        shared = {id(p): p for p in parameters(base.param_groups)}
        trial = copy.deepcopy(base, shared | {id(base.state): defaultdict(dict)})
        vars(trial).update(vars(base) | vars(trial))  # Torch copies only three attributes.
        for group in trial.param_groups:
            group["lr"] = 0 * group["lr"]
        weights = [local(p) for p in new]
        before = copies(weights)  # Not every rule stands still at a learning rate of zero.
        try:
            with torch.no_grad():
                _step_on(trial, new)
        finally:
            copy_all_(weights, before)
        return trial.state


def _step_on(base: Any, gradients: dict[Tensor, Tensor]) -> None:
    step = type(base).step
    while getattr(step, "hooked", False):  # Torch's wrapper would fire the global hooks again.
        step = step.__wrapped__
    held = {p: p.grad for p in parameters(base.param_groups)}
    try:
        for p in held:
            p.grad = gradients.get(p)
        step(base)
    finally:
        for p, grad in held.items():
            p.grad = grad
