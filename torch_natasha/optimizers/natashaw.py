"""NatashaW. Its update is in `_rule/`."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from .._checks import FLAG, NONE, check
from .._engine.checkpoint import indexed
from .._engine.probe import is_probe
from .._engine.versions import FORMAT, Saved, check_version
from .._groups import CheckedOptions, Group, parameters
from .._private import never_compiled
from .._rule import schedule
from .._rule.execution import Outcome, execute, warn_of_bad_run
from .._rule.flattened import refuse_flattened
from .._rule.options import check_group, describe_treatments, join_schedule
from .._rule.plan import Plan, Request, plan
from .._rule.roles import Roles
from .._rule.state import loaded

_REFUSED = {
    "amsgrad": "a matrix has no second moment for each entry, whose maximum could be kept",
    "differentiable": "its step cannot be differentiated",
}
_ATTRIBUTES = (
    "_roles", "_checked", "_built", "_bad_run", "_warned", "_step_supports_amp_scaling",
)  # fmt: skip


class NatashaW(torch.optim.Optimizer):
    """AdamW with a preconditioner for each weight matrix. It takes AdamW's arguments as they are.

    A matrix moves along its momentum, preconditioned by two low-rank Kronecker factors, and
    about 1.5 times as far as AdamW would move it. Vectors and embedding tables get AdamW itself.
    `print(opt)` shows how each weight is treated. A step with a non-finite gradient is skipped.

    The method is this project's own, and no theorem covers it. docs/rule.md has the whole rule.

    Cost: one gradient per update. Memory: 1.8 times the parameters on GPT-2, where AdamW takes 2.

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
        precondition: False is AdamW's update, and True preconditions tables too. None chooses.
        rank: The directions that each factor tracks. None is a quarter of the matrix's shorter
            side, kept between 32 and 256.
        total_steps: Warm up over 3% of this many steps, and then lower `lr` linearly to zero.
        state_dtype: `torch.bfloat16` halves the momentum's memory.
        stochastic_rounding: Round 16-bit tensors at random, so that small updates are not lost.

    Example:
        >>> opt = tn.NatashaW(model.parameters(), lr=3e-4, weight_decay=0.1)
        >>> batch_loss(batches[0]).backward()
        >>> opt.step()

    Reference: it builds on KL-Shampoo (Lin et al.), Oja's rule, NorMuon (Li et al.) and grafting
    (Agarwal et al.).
    """

    def __init__(
        self,
        params: ParamsT | nn.Module,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float | None = None,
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
            "precondition": precondition,
            "rank": rank,
            "total_steps": total_steps,
            "state_dtype": state_dtype,
            "stochastic_rounding": stochastic_rounding,
        }
        _check(defaults)
        self._roles, self._checked, self._built = Roles(), CheckedOptions(), False
        self._bad_run = 0.0
        self._warned: set[str] = set()
        self._step_supports_amp_scaling = bool(fused)
        super().__init__(self._roles.parameters_of(params), defaults)
        self._roles.find(self.param_groups)
        self._built = True

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the weights that have a gradient. Returns the closure's loss, if there is one."""
        loss, planned = self._prepare(closure, torch.compiler.is_compiling())
        self._conclude(execute(planned))
        return loss

    @never_compiled
    def _prepare(self, closure: Callable[[], Any] | None, traced: bool) -> tuple[Any, Plan | None]:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        groups = self.param_groups
        self._checked.recheck(groups, self.defaults, _check)
        for group in groups:
            self._enrol(group)
        if not (gradients := {p: p.grad for p in parameters(groups) if p.grad is not None}):
            if not self.state:
                self._roles.refuse_orphans(groups)
            return loss, None
        probing = closure is None and is_probe(self)
        request = Request(traced, vars(self).get("found_inf"), vars(self).get("grad_scale"))
        planned = plan(groups, self.state, self._roles, gradients, request)
        if probing:
            return loss, None
        schedule.warn_if_misused(groups, self._warned)
        schedule.count_step(groups)
        return loss, planned

    @never_compiled
    def _conclude(self, outcome: Outcome | None) -> None:
        if outcome is not None and not isinstance(outcome.skipped, Tensor):
            self._bad_run = outcome.skipped * (self._bad_run + 1)
            warn_of_bad_run(self._bad_run)

    def add_param_group(self, param_group: Group) -> None:
        self._roles.open_module(param_group)
        super().add_param_group(param_group)
        try:
            _check(param_group)
            refuse_flattened([param_group])
        except BaseException:
            self.param_groups.pop()
            raise
        self._enrol(param_group)
        if self._built:
            self._roles.find(self.param_groups)

    def _enrol(self, group: Group) -> None:
        group["format_version"] = FORMAT
        join_schedule(group, self.param_groups)

    def load_state_dict(self, state_dict: Saved) -> None:
        """Unlike torch's loader, this casts nothing: the state stays float32 beside bfloat16."""
        state: defaultdict[Any, Any] = defaultdict(dict)

        def set_aside(_: Any, saved: Saved) -> Saved:
            self._check_checkpoint(saved)
            params = indexed(saved, self)
            groups = {key: group for group in saved["param_groups"] for key in group["params"]}
            for key, slot in saved["state"].items():
                if (p := params.get(key)) is not None:
                    group = self.defaults | groups[key]
                    treatment = self._roles.treatment(p, group, self.param_groups)
                    state[p] = loaded(p, slot, treatment, group)
                else:  # Torch lets the user keep anything here.
                    state[key] = copy.deepcopy(slot)
            filled = [self.defaults | group for group in saved["param_groups"]]
            return {"state": {}, "param_groups": filled}

        def put_back(_: Any) -> None:
            self.state = state

        with (
            self.register_load_state_dict_pre_hook(set_aside),
            self.register_load_state_dict_post_hook(put_back, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _check_checkpoint(self, saved: Saved) -> None:
        groups = saved["param_groups"]
        if "identity" in saved or not all("format_version" in group for group in groups):
            raise ValueError(
                "This checkpoint is from another optimizer, not NatashaW. Load only the model's "
                "weights, and start the optimizer afresh."
            )
        for group in groups:
            check_version(group["format_version"])
        theirs, ours = ([len(g["params"]) for g in each] for each in (groups, self.param_groups))
        if theirs != ours:
            raise ValueError(
                f"This checkpoint does not fit: its groups have {theirs} parameters, and this "
                f"optimizer's have {ours}. Build the optimizer as it was when it was saved."
            )

    def __repr__(self) -> str:
        treatments = describe_treatments(self.param_groups, self._roles)
        return f"{super().__repr__().removesuffix(')')}{treatments})"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: getattr(self, name) for name in _ATTRIBUTES}


def _check(group: Group) -> None:
    check_group(group)
    check("foreach", group["foreach"], FLAG | NONE)
    for name, reason in _REFUSED.items():
        if group[name]:
            raise ValueError(f"{name} must be False for NatashaW: {reason}.")
