"""One step of all the weights that have a gradient."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, MutableMapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._groups import Group
from .._precision import full_precision
from . import adamw, rule
from .batching import Batch, Member, batches
from .flattened import refuse_flattened
from .gradients import Gradients, joined, largest_entries, total_norm
from .numerics import squarable
from .outer import add_outer_step_
from .roles import Role, Roles, width_factor
from .schedule import learning_rate
from .settings import Settings
from .sharding import Axis, real_shape
from .state import CLOCK, Slot, check_fit, conform, entries, longer_axis

_RELATIVE_EPS = 1e-7  # The default eps, over a gradient's largest entry.
_ADAMW_EPS = 1e-8
_TABLE_GAIN = 8.0
_BAD_RUN = 50


class Request(NamedTuple):
    """What an optimizer asks of a step. The defaults are NatashaW's.

    Attributes:
        skip: Leave everything as it is if this is not 0.
        loss_scale: The gradients are this many times too large.
        by_width: Scale each weight's learning rate by its width, as NatashaK does.
        max_norm: Clip the whole gradient to this norm. With infinity it is only measured.
        corrected: Variance-reduced gradients for the momentum. Weight decay is a term of them.
        damping: Added to eps.
    """

    skip: Tensor | None = None
    loss_scale: Tensor | None = None
    by_width: bool = False
    max_norm: float | None = None
    corrected: Gradients | None = None
    damping: float = 0.0


class Outcome(NamedTuple):
    """`skipped` is 1 or 0. On a GPU it is a tensor, which nothing has waited for."""

    skipped: Tensor | float
    norm: Tensor | None = None


def step(
    groups: list[Group],
    state: MutableMapping[Tensor, Slot],
    roles: Roles,
    gradients: Gradients,
    request: Request,
) -> Outcome:
    """If any gradient is not finite, no weight moves."""
    with torch.inference_mode(False), torch.no_grad():
        refuse_flattened(groups)
        planned = list(plan(groups, state, roles, gradients))
        if not planned:
            return Outcome(0.0)
        largest = largest_entries(planned, gradients)
        skipped = joined(largest).isinf().any()
        if request.skip is not None:
            skipped = skipped | request.skip.to(skipped).any()
        if skipped.is_cpu and skipped.tolist():
            return Outcome(1.0)

        live = (~skipped).float()
        factor, norm = live if request.loss_scale is None else live / request.loss_scale, None
        if request.max_norm is not None:
            norm = total_norm(planned, gradients, largest)
            factor = (request.max_norm / norm).nan_to_num_(1.0).clamp_max_(1.0) * factor
        for batch, entry in zip(planned, largest, strict=True):
            with full_precision(batch.device):
                _step_batch(batch, gradients, entry, factor.to(entry), live.to(entry), request)
        return Outcome(0.0 if skipped.is_cpu else skipped.float(), norm)


def plan(
    groups: list[Group], state: MutableMapping[Tensor, Slot], roles: Roles, chosen: Gradients
) -> Iterator[Batch]:
    """The chosen weights in batches, with their state made to fit."""
    treatments = {
        p: roles.treatment(p, g, groups) for g in groups for p in g["params"] if p in chosen
    }
    for p in chosen:
        check_fit(p, state.get(p, {}))
    for group in groups:
        members = []
        for p in dict.fromkeys(group["params"]):
            if p in chosen and p.numel():
                slot, treatment = state.setdefault(p, {}), treatments[p]
                conform(p, slot, wanted := entries(p, treatment, bool(group.get("outer_steps"))))
                refresh = CLOCK in wanted and rule.is_refresh(slot[CLOCK].tolist() + 1)
                members.append(Member(p, slot, treatment, wanted, refresh))
        yield from batches(group, members)


def _step_batch(
    batch: Batch,
    gradients: Gradients,
    largest: Tensor,
    factor: Tensor,
    live: Tensor,
    request: Request,
) -> None:
    """`largest` is each gradient's largest entry, and `factor` what multiplies all of them."""
    group, eps = batch.group, batch.group["eps"]
    if eps is None and group["precondition"] is False:
        eps = _ADAMW_EPS
    largest = (largest * factor).nan_to_num_(0.0)
    in_range = squarable(largest, lift=eps is None)
    factors = in_range * (-factor if group["maximize"] else factor)
    if eps is None:  # A matrix divides by a mean over all its entries, and needs none.
        eps = 0.0 if batch.treatment.rank else batch.each_matrix(largest * in_range * _RELATIVE_EPS)
    count = batch.each_matrix(batch["step"].add_(live))
    settings = Settings(group["betas"], eps + request.damping, count, live)

    def gather(given: Gradients) -> Tensor:
        stack = batch.gradients(given, factors)
        return stack if stack.is_cpu else stack.nan_to_num_(0.0)  # A skipped step gets zeros.

    corrected = None if request.corrected is None else gather(request.corrected)
    direction = _direction(batch, gather(gradients), corrected, settings)

    lr, weights = learning_rate(group), batch.weights()
    lr = live * (lr.reshape(()).to(live) if isinstance(lr, Tensor) else lr)
    move = direction.mul_(-lr * _width_factor(batch, weights) if request.by_width else -lr)
    if period := group.get("outer_steps"):
        add_outer_step_(move, batch, ((count % period == 0) & (lr > 0)).to(lr))
    if group["weight_decay"] and corrected is None:
        weights.mul_(1 - lr * group["weight_decay"])
    weights.add_(move)
    batch.write_back()


def _direction(
    batch: Batch, gradient: Tensor, corrected: Tensor | None, settings: Settings
) -> Tensor:
    if not batch.treatment.rank:
        if corrected is None:
            return adamw.direction(gradient, batch, settings)
        return adamw.corrected_direction(gradient, corrected, batch, settings, batch.sums)
    torch._foreach_add_([member.slot[CLOCK] for member in batch.members], 1)
    if corrected is None:
        longer = longer_axis(real_shape(batch.first), batch.treatment)
        return rule.direction(gradient, batch, settings, batch.sums, longer, batch.refresh)
    return rule.corrected_direction(gradient, corrected, batch, settings, batch.sums)


def _width_factor(batch: Batch, weights: Tensor) -> Tensor | float:
    """A lookup sums no inputs, so a table with entries near 1, as torch starts them, moves fast.

    One with small entries is pretrained or serves as the output layer too, and moves as a matrix.
    """
    if batch.group["rank"] == 0 or batch.group["precondition"] is False:
        return 1.0
    factor = width_factor(batch.first.shape, batch.treatment)
    if batch.treatment.role is Role.EMBEDDING:
        return (_TABLE_GAIN * batch.sums.mean_square(weights, *Axis)).clamp_(factor, _TABLE_GAIN)
    return factor


def warn_of_bad_run(length: Tensor | float) -> None:
    """`length` counts the skipped steps in a row. A GPU's count is not read."""
    if not isinstance(length, Tensor) and length == _BAD_RUN:
        warnings.warn(
            f"{_BAD_RUN} gradients in a row were not finite, and were left out. Check the data "
            "and the loss; if training diverged, lower lr.",
            stacklevel=4,
        )
