"""The host's part of a step: which weights share a bucket, and the tensors that each one needs.

A plan lasts for one step, so that nothing but `opt.state` holds the state. What can be planned
without the tensors is planned once, in `forms.py`.
"""

from collections.abc import Hashable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._base.groups import Group, parameters
from .._base.private import mark_static_address
from .._base.shards import placed_like
from .._base.vectors import local, wide
from .bucket import Bucket, Cohort, Numbers
from .forms import Forms, Kind
from .gradients import Request
from .state import Slot, check_fit, conform, is_conforming, real

Gradients = Mapping[Tensor, Tensor]
State = MutableMapping[Tensor, Slot]


class Order(NamedTuple):
    """What an optimizer asks of a plan. The defaults are NatashaW's.

    Attributes:
        traced: The user's `torch.compile` is at work.
        by_width: Scale each weight's step by its width, as NatashaK does.
        corrected: Variance-reduced gradients for the momentum. Weight decay is a term of them.
        damping: Added to eps.
    """

    request: Request = Request()
    traced: bool = False
    by_width: bool = False
    corrected: Gradients | None = None
    damping: float = 0.0


@dataclass
class Plan:
    """`params` are those of all the cohorts' buckets, in their order."""

    cohorts: list[Cohort]
    params: list[Tensor]
    request: Request
    fused: bool


def plan(
    groups: list[Group], state: State, gradients: Gradients, order: Order, forms: Forms
) -> Plan:
    """For the weights that have a gradient. It makes their state fit.

    Compiled code steps all that could have one, so that it need not be compiled for each subset.
    """
    fused = any(group["fused"] for group in groups)
    compiled, with_gradients = fused or order.traced, set(map(id, gradients))
    size = sum(p.nbytes for p in parameters(groups) if _may_train(p))
    sorted_out = []
    for group in groups:
        params = group["params"]
        chosen = [p for p in params if id(p) in with_gradients or (compiled and _may_train(p))]
        for shapes in _sorted_by_kind(chosen):
            kinds = [(forms.kind(alike[0], group, order.by_width, size), alike) for alike in shapes]
            sorted_out.append((group, kinds))
    on_host = not any(group["capturable"] for group in groups)
    on_host &= all(kinds[0][1][0].is_cpu for _, kinds in sorted_out)
    made = Plan([], [], order.request._replace(may_read=on_host and not compiled), fused)
    with torch.inference_mode(False), torch.no_grad():
        _conform(sorted_out, state)
        for group, kinds in sorted_out:
            buckets = [b for pair in kinds for b in _buckets(*pair, state, gradients, order)]
            cohort, members = _cohort(group, buckets, order), [p for _, ps in kinds for p in ps]
            if compiled:
                present = tuple(id(p) in with_gradients for p in members)
                _prepare_for_compiling(cohort, present, len(made.cohorts))
            made.cohorts.append(cohort)
            made.params += members
    return made


def _may_train(p: Tensor) -> bool:
    return p.requires_grad and not is_lazy(p)


def _sorted_by_kind(params: list[Tensor]) -> list[list[list[Tensor]]]:
    """The cohorts, and in each the weights of one shape."""
    found: dict[Hashable, dict[Hashable, list[Tensor]]] = {}
    for p in params:
        if p.numel():
            sharding = getattr(p, "placements", None), getattr(p, "device_mesh", None)
            found.setdefault((p.dtype, p.device, sharding), {}).setdefault(p.shape, []).append(p)
    return [list(cohort.values()) for cohort in found.values()]


def _conform(sorted_out: list[tuple[Group, list[tuple[Kind, list[Tensor]]]]], state: State) -> None:
    """It raises, if it does, before any state has changed."""
    stale = [
        (p, group, kind)
        for group, kinds in sorted_out
        for kind, alike in kinds
        for p in alike
        if not is_conforming(state.get(p, {}), kind.layouts, kind.device)
    ]
    for p, _, _ in stale:
        check_fit(p, state.get(p, {}))
    for p, group, kind in stale:
        conform(p, state.setdefault(p, {}), group, kind.layouts)


def _buckets(
    kind: Kind, alike: list[Tensor], state: State, gradients: Gradients, order: Order
) -> Iterator[Bucket]:
    def dense(tensors: list[Tensor]) -> list[Tensor]:
        return tensors if kind.is_plain else list(map(real, tensors))

    def parts(members: list[Tensor], given: Gradients) -> list[Tensor]:
        found = zip(members, map(given.get, members), strict=True)
        return [
            torch.zeros_like(real(p)) if g is None
            else g if kind.is_plain and g.layout is torch.strided
            else real(placed_like(p, g))
            for p, g in found
        ]  # fmt: skip

    for start in range(0, len(alike), kind.weights_at_once):
        members = alike[start : start + kind.weights_at_once]
        slots = [state[p] for p in members]
        yield Bucket(
            kind.form,
            kind.geometry,
            weights=dense(members),
            gradients=parts(members, gradients),
            corrected=None if order.corrected is None else parts(members, order.corrected),
            state={name: dense([slot[name] for slot in slots]) for name in kind.layouts},
            positions=kind.positions,
        )


def _cohort(group: Group, buckets: list[Bucket], order: Order) -> Cohort:
    first = local(buckets[0].weights[0])

    def number(value: Tensor | float) -> Tensor | float:
        if isinstance(value, Tensor):
            return value.reshape(()).to(value.device if value.is_cpu else first.device, dtype)
        return value

    dtype, eps = wide(first.dtype), (group["eps"] or 0.0) + order.damping
    return Cohort(
        buckets,
        steps=[step for bucket in buckets for step in bucket.state.pop("step")],
        numbers=Numbers(*map(number, (group["lr"], *group["betas"], eps, group["weight_decay"]))),
        scale_free=group["eps"] is None,
        maximize=group["maximize"],
        decays=bool(group["weight_decay"]) and order.corrected is None,
    )


def _prepare_for_compiling(cohort: Cohort, present: tuple[bool, ...], index: int) -> None:
    """Numbers become inputs, or the code would be compiled anew for each value.

    A CUDA graph may write only to inputs that are known to stay where they are.
    """
    device, dtype = cohort.steps[0].device, cohort.steps[0].dtype

    def as_input(role: str, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value.to(device, non_blocking=True)
        return _constant(value, device, dtype, (index, role))

    cohort.present = as_input("present", present)
    cohort.numbers = Numbers(*map(as_input, Numbers._fields, cohort.numbers))
    if device.type != "cpu":
        written = [each for b in cohort.buckets for each in (b.weights, *b.state.values())]
        mark_static_address([tensor for each in (cohort.steps, *written) for tensor in each])


@lru_cache(maxsize=4096)
def _constant(value: Any, device: torch.device, dtype: torch.dtype, _use: Hashable) -> Tensor:
    """Each use has its own, since compiled code also depends on which inputs are one tensor."""
    return torch.tensor(value, dtype=dtype, device="cpu").to(device, non_blocking=True)
