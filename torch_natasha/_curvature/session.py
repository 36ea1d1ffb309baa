"""Evaluating an objective at given weights, with no optimizer and no side effects."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.checks import NONE, NONNEGATIVE, check, integer
from .._base.groups import listed
from .._base.memory import Memory
from .._replay import Objective, Oracle
from .._replay.oracle import HVP, OBJECTIVE, check_kind

Hvp = Literal["auto", "autograd", "finite_difference"]


def refuse_prox(group: dict[str, Any]) -> None:
    if group.get("prox") is not None:
        raise ValueError(
            "prox must be None: gradients and curvature describe only a smooth objective. Train "
            "with Natasha15 or SVRG, and read stats.grad_norm."
        )


def _decays(params: ParamsT, weight_decay: float) -> dict[Tensor, float]:
    decays = {}
    for item in listed(params):
        group = item if isinstance(item, dict) else {"params": [item]}
        refuse_prox(group)
        decay = check("weight_decay", group.get("weight_decay", weight_decay), NONNEGATIVE)
        decays.update({p[1] if isinstance(p, tuple) else p: decay for p in group["params"]})
    return decays


def refuse_randomness(oracle: Oracle, first: float | None = None) -> None:
    """`first` is the loss of `oracle.whole()`, if that is known."""
    first = float(oracle.whole().loss()) if first is None else first
    second = float(oracle.whole(1).loss())
    if not math.isfinite(first):
        raise ValueError(
            f"The objective's loss is {first} at these weights. Check them and the data."
        )
    # Another shuffle changes the order of the sum, and so the last digits.
    eps = oracle.space.eps
    if abs(first - second) > max(eps, 64 * min(eps, 1e-6)) * abs(first):
        raise ValueError(
            f"The objective is not deterministic: two passes gave the losses {first!r} and "
            f"{second!r}. Call model.eval() to turn off dropout, use data without random "
            "augmentation, and do not shuffle with drop_last."
        )


@contextmanager
def examining(
    params: ParamsT,
    objective: Objective,
    weight_decay: float,
    hvp: str,
    seed: int | None,
    checked: bool = True,
    gradient: bool = False,
) -> Iterator[tuple[Oracle, list[Tensor]]]:
    """A session, and all parameters. Unless `checked`, the caller must `refuse_randomness`.

    Then the loss need have a `gradient` only if the caller says so.
    """
    decays = _decays(params, weight_decay)
    trainable = [p for p in decays if p.requires_grad]
    if not trainable:
        raise ValueError("params must hold at least one tensor with requires_grad=True")
    check_kind(trainable, takes_complex=True)
    oracle = Oracle(Memory(), check("seed", seed, integer(0) | NONE))
    oracle.hvp = check("hvp", hvp, HVP)
    oracle.objective = check("objective", objective, OBJECTIVE)
    oracle.connect(list(decays))
    oracle.evaluator.activate(trainable)
    oracle.decay = [decays[p] for p in trainable]
    with oracle.session():
        oracle.discover(gradient=checked or gradient)
        if checked:
            refuse_randomness(oracle)
        yield oracle, list(decays)
