"""The layout of a checkpoint, in which every tool that handles AdamW's finds its way.

Such tools keep only "state" and "param_groups". `torch.distributed.checkpoint` also loads into a
template: the `state_dict` of an optimizer that has never stepped. So a parameter has every tensor
that it may ever hold, with zeros for the absent ones, and all else is a header in the first group.
"""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._base.checkpoints import Saved, check_version
from .._base.groups import CODE, HEADER, parameters
from .._base.memory import Layout
from .._base.shards import gathered, sharded_like
from .._base.vectors import local, wide
from .._matrix.migration import is_retired
from . import header as codec
from .base_rule import PREFIX, BaseRule, prefixed, unprefixed
from .checkpoint import Checkpoints


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, (Real, str)) or getattr(value, "ndim", None) == 0


def _blank(p: Tensor, layout: Layout) -> Tensor:
    zeros = local(p).new_zeros(tuple(layout.shape), dtype=layout.dtype or wide(p.dtype))
    return zeros if layout.dims is None else sharded_like(p, zeros, layout.dims)


def fold(checkpoints: Checkpoints, opt: torch.optim.Optimizer, packed: Saved) -> Saved:
    """The header lists what is really held. It also has what no template has a place for."""
    params, rule, base = parameters(opt.param_groups), checkpoints.rule, packed["base"]
    templates = rule.templates() if isinstance(rule, BaseRule) else {}
    transient, layouts = checkpoints.context.memory.transient, checkpoints.layouts(opt)
    state, listed, others = dict(packed["state"]), dict[str, Any](), {}
    has_blanks = bool(state) or not rule.starts_empty
    for index, p in enumerate(params):
        theirs = prefixed(base["state"].pop(index, {})) if base else {}
        slot = state.pop(index, {}) | theirs
        aside = {name: slot.pop(name) for name in theirs if _is_scalar(theirs[name])}
        aside |= {name: gathered(p, slot.pop(name)) for name in transient if name in slot}
        for name in [name for name in slot if name in layouts[p] or name in theirs]:
            dtype = getattr(slot[name], "dtype", None)
            listed.setdefault(name, {}).setdefault(dtype, []).append(index)
        if p.requires_grad and has_blanks:
            template = prefixed(templates.get(p, {}))
            slot = {k: v for k, v in template.items() if not _is_scalar(v)} | slot
            absent = layouts[p].keys() - slot.keys() - transient
            slot |= {name: _blank(p, layouts[p][name]) for name in sorted(absent)}
        if slot:
            state[index] = slot
        if aside:
            others[index] = aside
    groups = [
        group | dict.fromkeys(live.keys() & CODE)
        for group, live in zip(packed["param_groups"], opt.param_groups, strict=True)
    ]
    if isinstance(rule, BaseRule):
        for ours, theirs in zip(groups, base["param_groups"], strict=False):
            for key in (rule.shared(ours).keys() & theirs.keys()) - {"params"}:
                del theirs[key]
    kept = {key: packed[key] for key in ("format_version", "identity", "records", "base")}
    groups[0][HEADER] = codec.encode(kept | {"held": listed, "others": others})
    return {"format_version": packed["format_version"], "state": state, "param_groups": groups}


def is_folded(saved: Saved) -> bool:
    """Formats 1 and 2 were so only under `torch.distributed.checkpoint`."""
    return any(HEADER in group for group in saved.get("param_groups", ()))


def unfold(checkpoints: Checkpoints, opt: torch.optim.Optimizer, saved: Saved) -> Saved:
    header = _header(saved)
    checkpoints.check_identity(opt, header["identity"])
    groups = [{k: v for k, v in group.items() if k != HEADER} for group in saved["param_groups"]]
    keys = [key for group in groups for key in group["params"]]
    state, layouts, base = dict(saved["state"]), checkpoints.layouts(opt), header["base"]
    for index, (key, p) in enumerate(zip(keys, parameters(opt.param_groups), strict=False)):
        dtypes = header["dtypes"].get(index, {})
        slot = _held(key, state.pop(key, {}), dtypes, layouts[p])
        if slot or not dtypes:  # Or else the user has dropped this parameter's state.
            slot |= header["others"].get(index, {})
        if theirs := unprefixed(slot):
            base["state"][index] = theirs
        if ours := {name: slot[name] for name in slot.keys() - prefixed(theirs).keys()}:
            state[key] = ours
    if isinstance(rule := checkpoints.rule, BaseRule):
        pairs = zip(groups, base["param_groups"], strict=False)
        base["param_groups"] = [rule.shared(ours) | theirs for ours, theirs in pairs]
    return header | {"state": state, "param_groups": groups}


def _header(saved: Saved) -> Saved:
    text = next(group[HEADER] for group in saved["param_groups"] if HEADER in group)
    if not text:
        raise ValueError(
            "This checkpoint has lost its counters, since it holds the live opt.param_groups. "
            'Save those of opt.state_dict()["param_groups"].'
        )
    header = codec.decode(text)
    for version in (header["format_version"], saved.get("format_version", 1)):
        check_version(version)
    dtypes = header.setdefault("dtypes", {})  # Format 2 has them in this form.
    for name, kinds in header.get("held", {}).items():
        for dtype, indices in kinds.items():
            for index in indices:
                dtypes.setdefault(index, {})[name] = dtype
    return header


def _held(key: Any, slot: Saved, dtypes: Saved, layouts: dict[str, Layout]) -> Saved:
    """A parameter's state without its blanks, and in the dtypes that a template may have lost."""
    lacking = dtypes.keys() - slot.keys()  # A partial load of an old folder drops retired names.
    missing = sorted(name for name in lacking if not is_retired(str(name).removeprefix(PREFIX)))
    if slot and missing:
        raise ValueError(
            f"This checkpoint lacks {missing} for parameter {key}. Build the optimizer with "
            "the options that it was saved with, and load it again."
        )
    blanks = {name for name in slot if name in layouts or str(name).startswith(PREFIX)} - {*dtypes}
    for name in blanks & layouts.keys():
        if isinstance(slot[name], Tensor) and local(slot[name]).any():
            raise ValueError(
                f"This checkpoint's {name!r} came without its counters, so it is from another "
                "optimizer, or from torch-natasha 0.2 or older. Load an older one with "
                "opt.load_state_dict in one process, and save it again."
            )
    return {
        name: value.to(dtypes[name]) if dtypes.get(name) and isinstance(value, Tensor) else value
        for name, value in slot.items()
        if name not in blanks
    }


class Placeholders:
    """With `flatten_optimizer_state_dict`, torch restores only the names in the live state.

    So a saved name that is absent there gets an empty tensor, until the optimizer is next used.
    """

    def __init__(self) -> None:
        self._left: list[tuple[Tensor, str]] = []

    def leave(self, opt: torch.optim.Optimizer, folded: Saved) -> None:
        for index, p in enumerate(parameters(opt.param_groups)):
            for name in folded["state"].get(index, {}).keys() - opt.state.get(p, {}).keys():
                opt.state.setdefault(p, {})[name] = torch.empty(0, device=p.device)
                self._left.append((p, name))

    def remove(self, opt: torch.optim.Optimizer) -> None:
        for p, name in self._left:
            if getattr(opt.state.get(p, {}).get(name), "shape", None) == (0,):
                del opt.state[p][name]
                if not opt.state[p]:
                    del opt.state[p]
        self._left = []
