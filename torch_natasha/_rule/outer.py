"""Nesterov momentum on the sum of several updates, as in Katyusha X and SNOO."""

from __future__ import annotations

from torch import Tensor

from .state import State

_MOMENTUM, _RATE = 0.5, 0.7


def add_outer_step_(move: Tensor, state: State, due: Tensor) -> Tensor:
    """Record a move of the weights. Where `due` is 1, extend it to the next centre.

    It sums the moves instead of keeping the last centre. So it never magnifies weight decay,
    rounding, or a change that the user makes to the weights.
    """
    travel = state["travel"].add_(move) * due
    state["travel"].sub_(travel)
    velocity = state["velocity"].mul_(1 - due * (1 - _MOMENTUM)).add_(travel)
    return move.add_(travel, alpha=_RATE - 1).addcmul_(velocity, due, value=_RATE * _MOMENTUM)
