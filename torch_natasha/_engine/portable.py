"""The form of a checkpoint that survives `torch.distributed.checkpoint`.

That library keeps only "state" and "param_groups", and loads into a template: the `state_dict` of
an optimizer that has never stepped. So here a parameter has every tensor that it may ever hold,
with zeros for the absent ones, and all else is one opaque value in the first group.
"""

from __future__ import annotations

import io
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .._groups import CODE, parameters, sharded_like
from .._memory import Layout
from .._vectors import local, wide
from .checkpoint import Checkpoints, Saved
from .rules import first_state

KEY = "torch_natasha"
_BASE = "base."


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def _blank(p: Tensor, layout: Layout) -> Tensor:
    zeros = local(p).new_zeros(tuple(layout.shape), dtype=wide(p.dtype))
    return zeros if layout.dims is None else sharded_like(p, zeros, layout.dims)


def _prefixed(slot: Saved) -> Saved:
    return {_BASE + name: value for name, value in slot.items()}


def fold(checkpoints: Checkpoints, opt: torch.optim.Optimizer, packed: Saved) -> Saved:
    params, base = parameters(opt.param_groups), checkpoints.rule.base
    theirs = {} if base is None else packed["base"]["state"]
    unstepped = any(p.requires_grad and i not in theirs for i, p in enumerate(params))
    templates = {} if base is None else first_state(base) if unstepped else base.state
    state, dtypes, others, all_layouts = {}, {}, {}, checkpoints.layouts(opt)
    for index, p in enumerate(params):
        held = packed["state"].get(index, {}) | _prefixed(theirs.get(index, {}))
        layouts = all_layouts[p]
        slot = {k: v for k, v in _prefixed(templates.get(p, {})).items() if _is_array(v)}
        arrays = {name: held.pop(name) for name in [*layouts, *slot] if name in held}
        if p.requires_grad:
            slot |= {name: _blank(p, layouts[name]) for name in layouts if name not in arrays}
        if hasattr(p, "device_mesh") and any(map(_is_array, tree_leaves(held))):
            raise ValueError(
                f"The state {sorted(held)} cannot be saved from shards, since its layout is not "
                "known. Save each rank's own state_dict() with torch.save."
            )
        dtypes[index], others[index] = {name: v.dtype for name, v in arrays.items()}, held
        if slot := slot | arrays:
            state[index] = slot
    header = {key: packed[key] for key in ("format_version", "records")} | {
        "identity": checkpoints.identity(opt, whole=True),
        "base": packed["base"] and packed["base"] | {"state": {}},
        "dtypes": dtypes,
        "others": others,
    }
    torch.save(header, file := io.BytesIO())
    groups = [
        group | dict.fromkeys(live.keys() & CODE)
        for group, live in zip(packed["param_groups"], opt.param_groups, strict=True)
    ]
    groups[0][KEY] = file.getvalue()
    # With flatten_optimizer_state_dict, torch restores only the keys of the live optimizer.
    opt.param_groups[0][KEY] = None
    for index, slot in state.items():
        for name in slot:
            opt.state.setdefault(params[index], {}).setdefault(name, None)
    return {"format_version": packed["format_version"], "state": state, "param_groups": groups}


def unmark(opt: torch.optim.Optimizer) -> None:
    """Remove the placeholders that `fold` has left in the live optimizer."""
    if KEY in opt.param_groups[0]:
        del opt.param_groups[0][KEY]
        for p in parameters(opt.param_groups):
            if slot := {k: v for k, v in opt.state.pop(p, {}).items() if v is not None}:
                opt.state[p] = slot


def is_folded(saved: Saved) -> bool:
    return any(KEY in group for group in saved.get("param_groups", ()))


def unfold(opt: torch.optim.Optimizer, saved: Saved) -> Saved:
    blob = next(group[KEY] for group in saved["param_groups"] if KEY in group)
    header = torch.load(io.BytesIO(blob), map_location="cpu", weights_only=True)
    keys = [key for group in saved["param_groups"] for key in group["params"]]
    state: Saved = {}
    for index, (key, p) in enumerate(zip(keys, parameters(opt.param_groups), strict=False)):
        slot, dtypes = saved["state"].get(key, {}), header["dtypes"].get(index, {})
        if p.requires_grad and (missing := sorted(dtypes.keys() - slot.keys())):
            raise ValueError(
                f"This checkpoint lacks {missing} for parameter {key}. Build the optimizer with "
                "the options that it was saved with, and load it again."
            )
        held = {name: slot[name].to(dtypes[name]) for name in dtypes if name in slot}
        for name, value in (held | header["others"].get(index, {})).items():
            if name.startswith(_BASE):
                header["base"]["state"].setdefault(index, {})[name.removeprefix(_BASE)] = value
            else:
                state.setdefault(key, {})[name] = value
    groups = [{k: v for k, v in group.items() if k != KEY} for group in saved["param_groups"]]
    return header | {"state": state, "param_groups": groups}
