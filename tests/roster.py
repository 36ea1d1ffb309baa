"""Every exported optimizer. A line here enters it in the contract suite."""

from dataclasses import dataclass, field

import pytest

SHORT = {"snapshot_batches": 3, "inner_steps": 4}
STALLED = {**SHORT, "grad_tol": 1e3}
SEARCHING = {**SHORT, "search": "always", "search_steps": 3}


@dataclass(frozen=True)
class Entry:
    """`busy` holds options under which a few steps pass through every phase."""

    lr: float
    busy: dict = field(default_factory=dict)
    finite_sum: bool = False
    uses_gradients: bool = True
    replays: bool = True
    follows_lr: bool = True  # False if a search sets the step's length.
    takes_base: bool = True


SEARCHED = {"follows_lr": False, "takes_base": False}

ROSTER = {
    "AAM": Entry(0.5, {"sample_batches": 1, "search_steps": 1, "block_steps": 1}, **SEARCHED),
    "AGMsDR": Entry(0.5, {"sample_batches": 1, "search_steps": 1}, **SEARCHED),
    "AdaptiveSGD": Entry(0.2, {"grad_tol": 0.1}, follows_lr=False),
    "ArmijoSGD": Entry(0.4),
    "MARS": Entry(0.02),
    "Natasha1": Entry(0.02, {"full": True, "iterate": "average"}, finite_sum=True),
    "Natasha15": Entry(0.02, {**SHORT, "sub_epochs": 2, "iterate": "random"}),
    "Natasha2": Entry(0.02, {**SEARCHING, "curvature": "oja", "curvature_tol": 20.0}),
    "NatashaK": Entry(0.02, {**SHORT, "rank": 1}, takes_base=False),
    "PAGE": Entry(0.1, SHORT),
    "PerturbedSGD": Entry(0.1, {"perturb": "stalled", "grad_tol": 1e3}, replays=False),
    "PolyakSGD": Entry(0.1),
    "RepeatSVRG": Entry(0.1, {"stage_epochs": 2, "inner_steps": 3}, finite_sum=True),
    "SAGA": Entry(0.1, finite_sum=True),
    "SARAH": Entry(0.1, SHORT),
    "SCSG": Entry(0.1, SHORT),
    "SNVRG": Entry(0.1, SHORT),
    "SSRGD": Entry(0.1, {**STALLED, "escape_steps": 3}),
    "STORM": Entry(0.1),
    "SVRG": Entry(0.1, {**SHORT, "warm_start": 2}),
    "Spider": Entry(0.1, SHORT),
    "SpiderBoost": Entry(0.1, SHORT),
    "SpiderPlus": Entry(0.1, {**SEARCHING, "curvature": "lanczos", "escape_steps": 3}),
    "SpiderSZO": Entry(0.05, {**SHORT, "directions": 2}, uses_gradients=False),
    "StabilizedSVRG": Entry(0.1, {**STALLED, "escape_steps": 3}),
    "StochasticCubic": Entry(
        0.05, {"snapshot_batches": 2, "solver_steps": 2, "momentum": 0.5}, takes_base=False
    ),
    "StochasticTensor": Entry(0.1, {"sample_batches": 1, "solver_steps": 1}, **SEARCHED),
    "ZOSGD": Entry(0.05, {"directions": 1}, uses_gradients=False),
    "ZOSVRG": Entry(0.05, {**SHORT, "directions": 2}, uses_gradients=False),
}

RUNS = [
    (name, loop)
    for name, entry in ROSTER.items()
    for loop in (["plain"] if entry.finite_sum else ["closure", "plain"])
]
every_optimizer = pytest.mark.parametrize("name", ROSTER)
every_run = pytest.mark.parametrize(("name", "loop"), RUNS)
both_loops = pytest.mark.parametrize("loop", ["closure", "plain"])
