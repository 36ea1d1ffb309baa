"""What a checkpoint holds, and its migrations. portable.py lays it out."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._base.checkpoints import FORMAT, Saved, check_version, indexed
from .._base.groups import CODE, parameters
from .._base.memory import Layout, fields_of, restore
from .._base.shards import own_part, sharded_like
from .._base.vectors import local
from .base_rule import BaseRule, base_entries
from .context import Context
from .rules import Rule


def _migrate_format_1(records: Saved) -> Saved:
    """Format 1 kept some state of the parts among the settings. Its tensors are the same."""
    settings = records["settings"]
    return records | {
        "settings": {"decoupled_weight_decay": False} | settings,  # As MARS had it.
        "products": settings,
        "stall": records.get("pace", {}),
        "run": records["run"] | {"held": 0},
        "pushes": records.get("pushes", {}) | {"first_lr": settings.get("first_lr")},
    }


def _migrate_format_2(records: Saved) -> Saved:
    """Format 3 added the rests of the searched steps, and `StochasticCubic`'s stopping test."""
    added = {"rest": {"length": 0, "left": 0, "seen": []}, "ending": {"stopped": False}}
    return added | records | {"settings": {"grad_tol": None} | records.get("settings", {})}


def _migrate_format_3(records: Saved) -> Saved:
    """Format 4 added the loss scale of the optimizer's own passes, and Natasha2's plain steps."""
    added = {"loss_scale": {"exponent": None}, "waste": {"updates": 0}}
    return added | records | {"settings": {"plain_steps": "never"} | records.get("settings", {})}


def _placed(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return local(value).detach().to(device, copy=True)
    return copy.deepcopy(value)


def _laid_out(p: Tensor, value: Any, layout: Layout | None) -> Any:
    if layout is None or not isinstance(value, Tensor):
        return value
    part = local(value)
    if part.untyped_storage().nbytes() != part.nbytes:  # A view would be saved with all it views.
        part = part.clone()
    return part if layout.dims is None else sharded_like(p, part, layout.dims)


def _received(p: Tensor, value: Any, layout: Layout | None) -> Any:
    if layout is not None and layout.dims is not None and isinstance(value, Tensor):
        value = own_part(p, value, layout.dims)
    return _placed(value, p.device)


def _for_shards(base: Saved, opt: torch.optim.Optimizer) -> Saved:
    """A copy of the base rule's checkpoint, in which what has a parameter's shape is split so."""
    base = copy.deepcopy(base)
    for key, p in indexed(base, opt).items():
        for name, value in (slot := base["state"].get(key, {})).items():
            if isinstance(value, Tensor) and value.ndim and value.shape == p.shape:
                slot[name] = sharded_like(p, own_part(p, value).to(p.device, copy=True))
    return base


def _require(missing: list[str]) -> None:
    if missing:
        raise ValueError(f"This checkpoint lacks {missing}. Save the whole of state_dict().")


@dataclass
class Checkpoints:
    name: str
    context: Context
    rule: Rule

    def layouts(self, opt: torch.optim.Optimizer) -> dict[Tensor, dict[str, Layout]]:
        return {
            p: {} if is_lazy(p) else self.context.memory.layouts(p) | self.rule.layouts(p, group)
            for group in opt.param_groups
            for p in group["params"]
        }

    def _identity(self, opt: torch.optim.Optimizer, whole: bool) -> Saved:
        """What a checkpoint must agree on. One of `whole` tensors fits any number of ranks."""
        base, groups = self.rule.base, opt.param_groups
        meshes = [] if whole else [getattr(p, "device_mesh", None) for p in parameters(groups)]
        return {
            "algorithm": self.name,
            "base rule": None if base is None else type(base).__name__,
            "parameter shapes": [
                [list((p if whole else local(p)).shape) for p in group["params"]]
                for group in groups
            ],
            "shard": next((list(m.get_coordinate()) for m in meshes if m is not None), None),
        }

    def check_identity(self, opt: torch.optim.Optimizer, identity: Saved) -> None:
        for key, ours in self._identity(opt, whole=identity.get("shard") is None).items():
            if (theirs := identity.get(key)) != ours:
                raise ValueError(
                    f"This checkpoint does not fit: it has {key} {theirs}, and this optimizer has "
                    f"{ours}. Build the optimizer and the model as they were when it was saved."
                )

    def pack(self, opt: torch.optim.Optimizer, collected: Saved) -> Saved:
        """Complete what `torch.optim.Optimizer.state_dict` has collected."""
        state, layouts, base = dict(collected["state"]), self.layouts(opt), None
        for index, p in indexed(collected, opt).items():
            if index in state:
                theirs = base_entries(state[index])
                state[index] = {
                    name: _laid_out(p, value, layouts[p].get(name))
                    for name, value in state[index].items()
                    if name not in theirs
                }
        if isinstance(self.rule, BaseRule):
            with self.rule.lent() as lent:
                base = lent.state_dict()
        records = self.context.memory.records
        return {
            "format_version": FORMAT,
            "identity": self._identity(opt, whole=True),
            "state": state,
            "param_groups": [
                {key: value for key, value in group.items() if key not in CODE}
                for group in collected["param_groups"]
            ],
            "records": {name: fields_of(record) for name, record in records.items()},
            "base": base,
        }

    def unpack(self, opt: torch.optim.Optimizer, saved: Saved) -> None:
        """Unlike torch's loader, this casts nothing: float32 sums stay so beside bfloat16."""
        records, params = self._validated_records(opt, saved), indexed(saved, opt)
        state = {params.get(key, key): slot for key, slot in saved["state"].items()}
        groups = [
            copy.deepcopy({key: group[key] for key in group.keys() - {"params", *CODE}})
            for group in saved["param_groups"]
        ]
        for group, ours in zip(groups, opt.param_groups, strict=True):
            slots = {p: dict(state[p]) for p in ours["params"] if p in state}
            if self.rule.receive(group, slots, saved["format_version"]):
                records = records | {"run": records["run"] | {"held": 0}}
            for p, slot in slots.items():
                layouts = self.context.memory.layouts(p) | self.rule.layouts(p, ours | group)
                state[p] = {k: _received(p, v, layouts.get(k)) for k, v in slot.items()}
        for key in state.keys() - {*params.values()}:  # Torch lets the user keep anything here.
            state[key] = copy.deepcopy(state[key])
        if isinstance(self.rule, BaseRule):
            with self.rule.lent() as base:
                base.load_state_dict(_for_shards(saved["base"], opt))
            for group, theirs in zip(groups, base.param_groups, strict=True):
                self.rule.adopt(group, theirs, saved["format_version"])
            for p in params.values():
                if theirs := base_entries(opt.state.get(p, {})):
                    state.setdefault(p, {}).update(theirs)
        opt.state.clear()
        opt.state.update(state)
        for ours, theirs in zip(opt.param_groups, groups, strict=True):
            ours.update(theirs)
        device = next((p.device for p in params.values()), torch.device("cpu"))
        for name, record in self.context.memory.records.items():
            restore(record, {key: _placed(v, device) for key, v in records.get(name, {}).items()})
        if self.context.run.held and not any(state.values()):
            warnings.warn(
                "This checkpoint's per-parameter state is empty, so the optimizer begins anew. "
                "With torch.distributed.checkpoint, load into get_optimizer_state_dict's result.",
                stacklevel=3,
            )

    def _validated_records(self, opt: torch.optim.Optimizer, saved: Saved) -> Saved:
        keys = {"format_version", "identity", "state", "param_groups", "records", "base"}
        if not (saved.keys() & keys) - {"state", "param_groups"}:
            self._refuse_bare(saved)
        check_version(version := saved.get("format_version", FORMAT))
        _require(sorted(keys - saved.keys()))
        self.check_identity(opt, saved["identity"])
        records = saved["records"]
        if version == 1:
            _require([name for name in ("settings", "run") if name not in records])
            records = _migrate_format_1(records)
        if version < 3:
            records = _migrate_format_2(records)
        if version < 4:
            records = _migrate_format_3(records)
        if version > 1:
            _require([
                f"{name}.{field}" for name, record in self.context.memory.records.items()
                for field in fields_of(record) if field not in records.get(name, ())
            ])  # fmt: skip
        if (
            records["settings"].get("snapshot_batches") == "all"
            and not self.context.oracle.objective
        ):
            raise ValueError(
                "This checkpoint takes full snapshots. Pass objective to the constructor."
            )
        return records

    def _refuse_bare(self, saved: Saved) -> NoReturn:
        """Only its names can tell whether a checkpoint with none of our keys is ours."""
        names = {name for slot in saved.get("state", {}).values() for name in slot}
        if names & self.context.memory.declared.keys() - {"exp_avg", "exp_avg_sq"}:
            raise ValueError(
                f"This checkpoint has {self.name}'s tensors, but lacks its counters. Save the "
                'whole of state_dict(), with every key of its "param_groups".'
            )
        raise ValueError(
            f"This checkpoint lacks the counters of {self.name}. Save the whole of state_dict(). "
            "If another optimizer wrote it, load only the model's weights."
        )
