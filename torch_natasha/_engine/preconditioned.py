"""NatashaW's update as one of the engine's rules, for NatashaK."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.checkpoints import FORMAT
from .._base.groups import Group, parameters
from .._base.memory import Layout
from .._base.shards import all_reduce_, splits_of
from .._base.vectors import Vector, wide
from .._matrix.flattened import refuse_flattened
from .._matrix.gradients import Request, Survey
from .._matrix.migration import migrate_group, migrate_slot
from .._matrix.options import check_group
from .._matrix.plan import Gradients, Order, Plan
from .._matrix.schedule import join
from .._matrix.state import Slot, layouts, real
from .._matrix.stepper import Stepper, execute, gradients_of
from .context import Context
from .epochs.stall import Reading
from .rules import Rule


@dataclass
class _Running:
    ticks: int = 0
    norm: Tensor | None = None  # Of the latest finite gradient.
    damping: float = 0.0  # Added to eps.
    loss: float = math.inf  # At the latest exact snapshot,
    square: float = math.inf  # and the squared norm of its gradient.


class PreconditionedRule(Rule):
    """With `snapshots`, weight decay is a term of the objective, so that there is a fixed point."""

    def __init__(self, defaults: Group, snapshots: bool) -> None:
        self.defaults, self.takes_complex = defaults, not snapshots
        self.running, self._stepper = _Running(), Stepper()
        self.weights = self._stepper.weights
        self._snapshots, self.starts_empty = snapshots, not snapshots
        self._context: Context | None = None

    def attach(self, context: Context) -> None:
        self._context = context
        self.weights.follow(self._groups)

    @property
    def _groups(self) -> list[Group]:
        return self._context.groups.all if self._context else []

    @property
    def _state(self) -> dict[Tensor, Slot]:
        return self._context.memory.state if self._context else {}

    def check(self, group: Group) -> None:
        check_group(group)
        if group["maximize"] and self._snapshots:
            raise ValueError("maximize must be False with snapshots. Negate batch_loss instead.")
        if group["capturable"] and self._snapshots:
            raise ValueError("capturable must be False with snapshots: the host times the epochs.")

    def add_group(self, group: Group) -> None:
        super().add_group(group)
        refuse_flattened([group])
        join(group, self._groups)

    def l2(self, group: Group) -> float:
        return group["weight_decay"] if self._snapshots else 0.0

    def layouts(self, p: Tensor, group: Group) -> dict[str, Layout]:
        return layouts(p, group, by_width=True) if p.numel() else {}

    def describe(self) -> str:
        return self.weights.describe(self._groups)

    def make_state(self) -> None:
        if self.starts_empty:
            self.plan(gradients_of(self._groups), Order())

    def receive(self, group: Group, slots: dict[Tensor, Slot], version: int) -> bool:
        if version < FORMAT:
            migrate_group(group, version)
            for p, slot in slots.items():
                migrate_slot(p, slot, group)
            join(group, [])
        return version < FORMAT

    def apply(
        self, context: Context, estimate: Vector, bad: Tensor, plain: Vector | None = None
    ) -> None:
        """The second moment is that of the `plain` gradient: a corrected one goes to zero."""

        def present(vector: Vector) -> dict[Tensor, Tensor]:
            pairs = enumerate(zip(vector.space.params, vector, strict=True))
            return {p: part for i, (p, part) in pairs if i not in context.groups.absent}

        order = Order(Request(skip=bad), corrected=present(estimate))
        planned = self.plan(present(plain or estimate), order)
        if planned is not None and (found := execute(planned)) is not None:
            self.note(planned, found)

    def plan(self, gradients: Gradients, order: Order) -> Plan | None:
        request = order.request._replace(max_norm=order.request.max_norm or math.inf)
        order = order._replace(request=request, by_width=True, damping=self.running.damping)
        return self._stepper.plan(self._groups, self._state, gradients, order)

    def note(self, planned: Plan, found: Survey) -> None:
        self._stepper.note(self._groups, planned, found)
        now, norm = self.running, found.norm
        assert norm is not None
        if isinstance(found.live, Tensor):
            last: Any = 0.0 if now.norm is None else now.norm.to(norm)
            norm = torch.where(found.live.bool(), norm, last)
        elif not found.live:
            return
        now.ticks, now.norm = now.ticks + 1, norm

    def steady(self, reading: Reading, variance: float) -> None:
        """Damp the steps if an exact snapshot shows that its epoch gained nothing.

        Adam's divisor shrinks with the gradient, so where the noise vanishes no `lr` is low enough.
        """
        if reading.noise:
            return
        now, count = self.running, sum(p.numel() for p in parameters(self._groups))
        if reading.loss < now.loss or reading.square < now.square:
            now.damping *= 0.95
        else:
            typical = math.sqrt((reading.square + variance) / count)
            now.damping = max(now.damping, min(2 * now.damping, 1e6 * typical), 0.1 * typical)
        now.loss, now.square = reading.loss, reading.square

    @torch.no_grad()
    def signal_and_noise(self) -> tuple[Tensor, Tensor, Tensor]:
        """The momentum's squared norm, what noise alone would make it, and |x|."""
        norm = self.running.norm
        assert norm is not None
        squares = norm.new_zeros(2)
        for p in parameters(self._groups):
            if (momentum := self._state.get(p, {}).get("exp_avg")) is not None:
                own = [real(t).to(wide(norm.dtype)).square().sum() for t in (momentum, p)]
                squares += all_reduce_(torch.stack(own), splits_of(p)).to(norm)
        beta = self._groups[0]["betas"][0]
        left = beta**self.running.ticks
        share = (1 - beta) / (1 + beta) * (1 + left) / (1 - left)
        return squares[0] / (1 - left) ** 2, share * norm.square(), squares[1].sqrt()
