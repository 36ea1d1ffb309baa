"""NatashaW's checkpoints, which are AdamW's with a few more options in each group."""

from typing import Any

from torch import Tensor

from .._base.checkpoints import FORMAT, Saved, check_version
from .._base.groups import HEADER, Group
from .migration import migrate_group

# AdamW needs a number where we have None. This one is about the floor of our divisor in float32.
_EPS_FOR_NONE = 2.0**-53
_HOW_TO_RUN = ("fused", "foreach", "capturable")
_OUR_KEYS = {
    "precondition", "rank", "total_steps", "state_dtype", "stochastic_rounding", "peak_lr",
    "scheduled_lr", "schedule_step",
}  # fmt: skip


def as_adamws(saved: Saved) -> Saved:
    state = dict(saved["state"])
    for group in saved["param_groups"]:
        if group["eps"] is None:
            group["eps"] = _EPS_FOR_NONE
        for key in () if group["capturable"] or group["fused"] else state.keys() & group["params"]:
            if isinstance(step := state[key].get("step"), Tensor) and not step.is_meta:
                state[key] = state[key] | {"step": step.cpu()}
    return saved | {"state": state}


def check_origin(saved: Saved, groups: list[Group]) -> None:
    for group in saved["param_groups"]:
        if "identity" in saved or HEADER in group:
            raise ValueError(
                "This checkpoint is from another optimizer of torch-natasha than NatashaW. Load "
                "only the model's weights, and start the optimizer afresh."
            )
        is_ours = bool(group.keys() & {"format_version", *_OUR_KEYS})
        marks = {"format_version"} if is_ours and "amsgrad" not in group else {"amsgrad"}
        if missing := sorted({"lr", "betas", "eps", "weight_decay", *marks} - group.keys()):
            raise ValueError(
                f"This checkpoint's groups lack {missing}. Save the whole of state_dict()."
                + " If another optimizer than AdamW wrote it, load only the model's weights."
                * (not is_ours)
            )
        check_version(group.get("format_version", FORMAT))
    theirs, ours = ([len(g["params"]) for g in each] for each in (saved["param_groups"], groups))
    if theirs != ours:
        raise ValueError(
            f"This checkpoint does not fit: its groups have {theirs} parameters, and this "
            f"optimizer's have {ours}. Build the optimizer as it was when it was saved."
        )


def steps_taken(saved: Saved) -> int:
    slots = (saved["state"].get(key, {}) for g in saved["param_groups"] for key in g["params"])
    return max((int(slot.get("step", 0)) for slot in slots), default=0)


def upgrade(group: Group) -> None:
    """In place, if it is of an older format."""
    if (version := group.get("format_version", FORMAT)) < FORMAT:
        migrate_group(group, version)
    group["format_version"] = FORMAT


def loaded_group(saved: Group, live: Group, steps: int) -> Group:
    """What the checkpoint lacks stays as it is in the `live` group."""
    ours = {key: live[key] for key in live.keys() & _OUR_KEYS}
    group: dict[str, Any] = ours | saved
    is_old = saved.get("format_version", FORMAT) < FORMAT
    # Only we count in the group. So this holds too for our own keys that AdamW has carried along,
    # and for those that a partial load of its folder has left as they were.
    if "format_version" not in saved or (not is_old and saved.get("schedule_step", 0) < steps):
        group |= ours | {key: live[key] for key in _HOW_TO_RUN} | {"schedule_step": steps}
        if group["total_steps"] is not None:
            group.pop("initial_lr", None)
    upgrade(group)
    if group["eps"] == _EPS_FOR_NONE:
        group["eps"] = None
    return group
