"""NatashaW: AdamW's interface around the update in `rule.py`."""

import copy
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from .._base.checkpoints import FORMAT, Saved, indexed, is_probe
from .._base.checks import FLAG, NONE, check
from .._base.groups import CheckedOptions, Group, parameters
from .._base.private import never_compiled
from .._base.vectors import local
from . import checkpoints, schedule
from .flattened import refuse_flattened
from .gradients import Request, Survey
from .migration import migrate_slot
from .options import check_group
from .plan import Order, Plan
from .state import loaded
from .stats import LayerStats, NatashaWStats, layer_stats
from .stepper import Stepper, execute, gradients_of

_REFUSED = {
    "amsgrad": "it keeps no maximum of the second moment",
    "differentiable": "its step cannot be differentiated",
}
_ATTRIBUTES = ("_stepper", "_checked", "_step_supports_amp_scaling")


class NatashaW(torch.optim.Optimizer):
    """AdamW, with the spectrum of each weight matrix's step flattened, as in Muon.

    It takes AdamW's arguments as they are, and keeps AdamW's state, so a checkpoint of either
    loads into the other. Vectors and very thin matrices get AdamW's own step; `print(opt)` shows
    how each weight is treated. A step with a non-finite gradient is skipped.

    The method is this project's own, and no theorem covers it. docs/rule.md has the whole rule.

    Cost: one gradient per update. Memory: AdamW's, which is twice the parameters.

    Args:
        params: Parameters, named parameters, groups of them, or a module.
        lr: The learning rate, as in AdamW.
        betas: The decay rates of the momentum and of the second moment, as in AdamW.
        eps: As in AdamW. With None, the scale of the loss does not matter.
        weight_decay: Decoupled, as in AdamW.
        maximize: As in AdamW.
        amsgrad, differentiable: Must be False.
        capturable: Keep every count on the device, so that a CUDA graph can hold the step.
        foreach: Accepted, and has no effect: weights of one shape always share their kernels.
        fused: Compile the update with `torch.compile`. Without a compiler it warns once.
        precondition: False is AdamW's update, and True flattens thin matrices too. None chooses.
        rank: Flatten only this many of the largest singular values, which is far cheaper on a
            CPU and for very wide layers. None flattens them all.
        total_steps: Warm up over 3% of this many steps, and then lower `lr` linearly to zero.
        state_dtype: Of both moments: `torch.bfloat16` or `torch.float32`. None is the weight's
            own, or bfloat16 for a float16 weight.
        stochastic_rounding: Round 16-bit tensors at random, so that small updates are not lost.

    Example:
        >>> opt = tn.NatashaW(model.parameters(), lr=3e-4, weight_decay=0.1)
        >>> batch_loss(batches[0]).backward()
        >>> opt.step()

    Reference: it builds on AdamW (Loshchilov and Hutter), Muon (Jordan et al.), Muon² and grafting
    (Agarwal et al.).
    """

    def __init__(
        self,
        params: ParamsT | nn.Module,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float | None = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        precondition: bool | None = None,
        rank: int | None = None,
        total_steps: int | None = None,
        state_dtype: torch.dtype | None = None,
        stochastic_rounding: bool = True,
    ) -> None:
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "maximize": maximize,
            "foreach": foreach,
            "capturable": capturable,
            "differentiable": differentiable,
            "fused": fused,
            "decoupled_weight_decay": True,
            "precondition": precondition,
            "rank": rank,
            "total_steps": total_steps,
            "state_dtype": state_dtype,
            "stochastic_rounding": stochastic_rounding,
        }
        _check(defaults)
        self._stepper, self._checked = Stepper(), CheckedOptions()
        self._step_supports_amp_scaling = bool(fused)
        super().__init__(self._stepper.weights.parameters_of(params), defaults)
        self._stepper.weights.follow(self.param_groups)

    @property
    def steps(self) -> int:
        """The calls of `step` that had a gradient."""
        return int(self.param_groups[0]["schedule_step"])

    @property
    def stats(self) -> NatashaWStats:
        """What the latest step did. Reading it costs about a step, and waits for the GPU."""
        groups, stepper, layers = self.param_groups, self._stepper, dict[str, LayerStats]()
        rates = list(map(float, stepper.rates))
        names = {p: str(index) for index, p in enumerate(parameters(groups))}
        names |= stepper.weights.names(groups)
        for group, lr in zip(groups, rates, strict=False):
            for p in group["params"]:
                if "exp_avg_sq" in self.state.get(p, {}) and local(p).numel():
                    name = names[p] if names[p] not in layers else f"{names[p]}.{len(layers)}"
                    layers[name] = layer_stats(p, self.state[p], group, lr, stepper.loss_scale)
        return NatashaWStats(self.steps, stepper.skips.total, next(iter(rates), None), layers)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the weights that have a gradient. Returns the closure's loss, if there is one."""
        loss, planned = self._prepare(closure, torch.compiler.is_compiling())
        self._conclude(planned, execute(planned))
        return loss

    @never_compiled
    def _prepare(self, closure: Callable[[], Any] | None, traced: bool) -> tuple[Any, Plan | None]:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        groups = self.param_groups
        for group in groups:
            checkpoints.upgrade(group)
        self._checked.recheck(groups, self.defaults, _check)
        for group in groups:
            schedule.join(group, groups)
        gradients = gradients_of(groups)
        probing = closure is None and is_probe(self)
        if gradients and not probing:
            schedule.begin_step(groups)
        request = Request(vars(self).get("found_inf"), vars(self).get("grad_scale"))
        planned = self._stepper.plan(groups, self.state, gradients, Order(request, traced))
        return loss, None if probing else planned

    @never_compiled
    def _conclude(self, planned: Plan | None, found: Survey | None) -> None:
        if planned is not None and found is not None:
            self._stepper.note(self.param_groups, planned, found)
            schedule.end_step(self.param_groups)

    def add_param_group(self, param_group: Group) -> None:
        self._stepper.weights.open_module(param_group)
        super().add_param_group(param_group)
        try:
            checkpoints.upgrade(param_group)
            _check(param_group)
            refuse_flattened([param_group])
        except BaseException:
            self.param_groups.pop()
            raise
        schedule.join(param_group, self.param_groups)

    def state_dict(self) -> Saved:
        """`torch.optim.AdamW` can load it."""
        hook = self.register_state_dict_post_hook(lambda _, s: checkpoints.as_adamws(s), True)
        with hook:
            return super().state_dict()

    def load_state_dict(self, state_dict: Saved) -> None:
        """Load a checkpoint of NatashaW or of `torch.optim.AdamW`."""
        state: defaultdict[Any, Any] = defaultdict(dict)

        def set_aside(_: Any, saved: Saved) -> Saved:
            """Torch's loader would cast the state to the weights' dtype, and not shard it."""
            groups = self._load_into(state, saved)
            return {"state": {}, "param_groups": groups}

        def put_back(_: Any) -> None:
            self.state = state
            for group in self.param_groups:
                schedule.follow(group)

        with (
            self.register_load_state_dict_pre_hook(set_aside),
            self.register_load_state_dict_post_hook(put_back, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _load_into(self, state: dict[Any, Any], saved: Saved) -> list[Group]:
        """Returns the groups. It changes neither the optimizer nor the checkpoint."""
        checkpoints.check_origin(saved, self.param_groups)
        params, steps, groups = indexed(saved, self), checkpoints.steps_taken(saved), []
        for theirs, live in zip(saved["param_groups"], self.param_groups, strict=True):
            groups.append(group := self.defaults | checkpoints.loaded_group(theirs, live, steps))
            _check(group)
            for key in filter(saved["state"].__contains__, theirs["params"]):
                slot = dict(saved["state"][key])
                if theirs.get("format_version", FORMAT) < FORMAT:
                    migrate_slot(params[key], slot, group)
                state[params[key]] = loaded(params[key], slot, group)
        for key in saved["state"].keys() - params.keys():  # Torch lets the user keep anything here.
            state[key] = copy.deepcopy(saved["state"][key])
        return groups

    def __repr__(self) -> str:
        treatments = self._stepper.weights.describe(self.param_groups)
        return f"{super().__repr__().removesuffix(')')}{treatments})"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: getattr(self, name) for name in _ATTRIBUTES}


def _check(group: Group) -> None:
    check_group(group)
    check("foreach", group["foreach"], FLAG | NONE)
    for name, reason in _REFUSED.items():
        if group[name]:
            raise ValueError(f"{name} must be False for NatashaW: {reason}.")
    if group["weight_decay"] and not group["decoupled_weight_decay"]:
        raise ValueError(
            "decoupled_weight_decay must be True for NatashaW. torch.optim.Adam adds its decay to "
            "the gradient, so its weight_decay means something else: start the optimizer afresh."
        )
    group["decoupled_weight_decay"] = True
