"""The `state_dict` format, and its migrations. docs/development.md describes it."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._context import Context
from .._groups import CODE, parameters, sharded_like
from .._memory import Layout, fields_of, restore
from .._vectors import local
from .rules import Rule

FORMAT = 3
Saved = dict[str, Any]


def _migrate_format_1(records: Saved) -> Saved:
    """Format 1 kept some state of the parts among the settings. Its tensors are the same."""
    settings = records["settings"]
    return records | {
        "products": settings,
        "stall": records.get("pace", {}),
        "run": records["run"] | {"held": 0},
        "pushes": records.get("pushes", {}) | {"first_lr": settings.get("first_lr")},
    }


def _placed(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return local(value).detach().to(device, copy=True)
    return copy.deepcopy(value)


def check_version(version: Any) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT:
        raise ValueError(
            f"This checkpoint has format version {version}, and this release reads up to "
            f"{FORMAT}: it is from a newer one. Upgrade torch-natasha."
        )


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
            p: self.context.memory.layouts(p) | self.rule.layouts(p, group)
            for group in opt.param_groups
            for p in group["params"]
        }

    def identity(self, opt: torch.optim.Optimizer, whole: bool = False) -> Saved:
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

    def pack(self, opt: torch.optim.Optimizer, collected: Saved) -> Saved:
        """Complete what `torch.optim.Optimizer.state_dict` has collected."""
        base, state = self.rule.base, dict(collected["state"])
        layouts = self.layouts(opt)
        for index, p in indexed(collected, opt).items():
            if index in state:
                state[index] = slot = {k: v for k, v in state[index].items() if k != "base"}
                for name, layout in layouts[p].items():
                    if name in slot and layout.dims is not None:
                        slot[name] = sharded_like(p, local(slot[name]), layout.dims)
        records = self.context.memory.records
        return {
            "format_version": FORMAT,
            "identity": self.identity(opt),
            "state": state,
            "param_groups": [
                {key: value for key, value in group.items() if key not in CODE}
                for group in collected["param_groups"]
            ],
            "records": {name: copy.deepcopy(fields_of(record)) for name, record in records.items()},
            "base": None if base is None else base.state_dict(),
        }

    def unpack(self, opt: torch.optim.Optimizer, saved: Saved, whole: bool = False) -> None:
        """Unlike torch's loader, this casts nothing: float32 sums stay so beside bfloat16."""
        records = self._validated_records(opt, saved, whole)
        params, state = indexed(saved, opt), {}
        for key, slot in saved["state"].items():
            if key in params:
                state[params[key]] = {k: _placed(v, params[key].device) for k, v in slot.items()}
            else:  # Torch lets the user keep anything here.
                state[key] = copy.deepcopy(slot)
        groups = [
            copy.deepcopy({key: group[key] for key in group.keys() - {"params", *CODE}})
            for group in saved["param_groups"]
        ]
        if saved["format_version"] < 3:
            before = sum(len(state.get(p, ())) for p in params.values())
            for group, ours in zip(groups, opt.param_groups, strict=True):
                self.rule.migrate(group, {p: state[p] for p in ours["params"] if p in state})
            if sum(len(state.get(p, ())) for p in params.values()) != before:
                records = records | {"run": records["run"] | {"held": 0}}
        if (base := self.rule.base) is not None:
            base.load_state_dict(copy.deepcopy(saved["base"]))
            for p, slot in base.state.items():
                state.setdefault(p, {})["base"] = slot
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

    def _validated_records(self, opt: torch.optim.Optimizer, saved: Saved, whole: bool) -> Saved:
        version = saved.get("format_version")
        if version is None:
            raise ValueError(
                f"This checkpoint has no format_version, so it is from another optimizer than "
                f"{self.name}. Load only the model's weights, and start the optimizer afresh."
            )
        check_version(version)
        _require(sorted({"identity", "state", "param_groups", "records", "base"} - saved.keys()))
        for key, ours in self.identity(opt, whole).items():
            if (theirs := saved["identity"].get(key)) != ours:
                raise ValueError(
                    f"This checkpoint does not fit: it has {key} {theirs}, and this optimizer has "
                    f"{ours}. Build the optimizer and the model as they were when it was saved."
                )
        records = saved["records"]
        if version == 1:
            _require([name for name in ("settings", "run") if name not in records])
            records = _migrate_format_1(records)
        else:
            ours = self.context.memory.records
            _require([
                f"{name}.{field}" for name, record in ours.items() for field in fields_of(record)
                if field not in records.get(name, ())
            ])  # fmt: skip
        if (
            records["settings"].get("snapshot_batches") == "all"
            and not self.context.oracle.objective
        ):
            raise ValueError(
                "This checkpoint takes full snapshots. Pass objective to the constructor."
            )
        return records


def indexed(saved: Saved, opt: torch.optim.Optimizer) -> dict[Any, Tensor]:
    keys = [key for group in saved["param_groups"] for key in group["params"]]
    return dict(zip(keys, parameters(opt.param_groups), strict=True))
