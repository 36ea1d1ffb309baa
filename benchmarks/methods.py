"""The optimizers that are compared. Each has one thing to tune: its rate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

import torch_natasha as tn


@dataclass(frozen=True)
class Method:
    """`build` takes the parameters, the rate, the weight decay and the objective.

    The first grid is around the task's rate for `family`, times `rate_factor`. A `steady` method
    converges at a constant rate, and gets no schedule where the goal is the gradient norm.
    """

    title: str
    build: Callable[[Any, float, float, tn.Objective], Any]
    family: str = "sgd"
    rate_factor: float = 1.0
    steady: bool = False
    applies_decay: bool = True
    full_batch: bool = False


def _torch(kind: Any, **options: Any) -> Any:
    return lambda params, lr, decay, _: kind(params, lr=lr, weight_decay=decay, **options)


def ours(kind: Any, **options: Any) -> Any:
    return lambda params, lr, decay, data: kind(
        params, lr=lr, weight_decay=decay, objective=data, **options
    )


def _lbfgs(params: Any, lr: float, _decay: float, _data: tn.Objective) -> Any:
    return torch.optim.LBFGS(params, lr=lr, max_iter=1, tolerance_grad=0, tolerance_change=0)


def torchzero_svrg(params: Any, lr: float, _decay: float, data: Any) -> Any:
    import torchzero as tz

    return tz.Optimizer(params, tz.m.SVRG(len(data)), tz.m.LR(lr))


def _other_mars(params: Any, lr: float, _decay: float, _data: tn.Objective) -> Any:
    from pytorch_optimizer import MARS

    return MARS(params, lr=lr, optimize_1d=True, weight_decay_1d=0.0)


def _natashaw(params: Any, lr: float, _decay: float, _data: tn.Objective) -> Any:
    return tn.NatashaW(params, lr=lr, weight_decay=0)


def _natashak(params: Any, lr: float, _decay: float, _data: tn.Objective) -> Any:
    return tn.NatashaK(params, lr=lr, search="never")  # A search would miss the L2 term.


RIVALS = {
    "sgd": Method("SGD with momentum", _torch(torch.optim.SGD, momentum=0.9)),
    "adam": Method("Adam", _torch(torch.optim.Adam), "adam"),
    "lbfgs": Method(
        "L-BFGS, full batch", _lbfgs, "lbfgs", steady=True, applies_decay=False, full_batch=True
    ),
    "torchzero-svrg": Method(
        "torchzero's SVRG", torchzero_svrg, rate_factor=3, steady=True, applies_decay=False
    ),
    "pytorch_optimizer-mars": Method(
        "pytorch_optimizer's MARS", _other_mars, "adam", 2, applies_decay=False
    ),
}
OURS = {
    "natashaw": Method("NatashaW", _natashaw, "adam", applies_decay=False),
    "natashak": Method("NatashaK", _natashak, "adam", 5, applies_decay=False),
    "natasha2": Method("Natasha2, default", ours(tn.Natasha2), steady=True),
    "natasha2-preconditioned": Method(
        "Natasha2, preconditioned",
        ours(
            tn.Natasha2,
            base=tn.NatashaW,
            sigma=0,
            snapshot_batches=32,
            inner_steps=32,
            coefficient=0.5,
        ),
        "adam",
    ),
    "natasha2-auto": Method("Natasha2, auto warm start", ours(tn.Natasha2, warm_start="auto")),
    "natasha2-auto-adam": Method(
        "Natasha2, auto warm start, Adam",
        ours(tn.Natasha2, warm_start="auto", base=torch.optim.Adam),
        "adam",
    ),
    "mars": Method("MARS, cheap", ours(tn.MARS, exact=False), "adam", 2),
}
# Ways to close the gap on ordinary networks.
LEADS = {
    "coefficient": Method("Natasha2, coefficient 0.5", ours(tn.Natasha2, coefficient=0.5)),
    "mars-exact": Method("MARS, exact", ours(tn.MARS), "adam", 2),
    "snvrg": Method("SNVRG, two levels", ours(tn.SNVRG, momentum=0.9, snapshot_batches=64)),
    "retraction": Method(
        "Retraction alone", ours(tn.Natasha15, coefficient=0, snapshot_batches=1, inner_steps=200)
    ),
    "averaging": Method(
        "Averaging alone",
        ours(
            tn.Natasha15,
            coefficient=0,
            snapshot_batches=1,
            inner_steps=200,
            sigma=0,
            iterate="average",
            sub_epochs=1,
        ),
    ),
}
METHODS = RIVALS | OURS | LEADS
