"""The runs on one task of the zoo."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ..training.contest import Contest
from ..training.methods import Setting
from .catalogue import ARCHITECTURES, TASKS

# Learning rates are rungs of the ladder 1, 3, 10, 30, ..., so that the search's runs are reused.
OFFSETS = {"A tenth": -2, "A third": -1, "Best": 0, "Three times": 1}
_FIRST_RUNG, _RUNGS = -5, range(-10, 1)


def rate(rung: int) -> float:
    return float(f"{3 if rung % 2 else 1}e{rung // 2}")


LADDER = tuple(map(rate, _RUNGS))


class Comparison(Contest):
    """The recipe is AdamW's default betas and the README's decay; a small problem has no decay."""

    def __init__(self, args: Any, name: str) -> None:
        super().__init__(args, f"zoo-{name}", task=TASKS[name])
        self.entry = name

    def _setting(self, method: str, rung: int) -> Setting:
        betas = {"momentum": 0.0, "beta2": 0.99} if "gan" in self.entry else {"beta2": 0.999}
        return Setting(method, rate(rung), 0.1 * (self.entry in ARCHITECTURES)).given(**betas)

    def _validation(self, rung: int) -> float:
        """The sum over the seeds, since one of them is easily lucky."""
        return sum(run["validation"] for run in self.seeds(self._setting("adamw", rung)))

    @cached_property
    def best_rung(self) -> int:
        best, last = _FIRST_RUNG, None
        while best != last and not self.args.quick:
            around = (rung for rung in (best - 1, best, best + 1) if rung in _RUNGS)
            best, last = min(around, key=self._validation), best
        return best

    def entrant(self, name: str) -> Setting:
        return self._setting(name, self.best_rung)

    def losses(self, method: str) -> dict[str, list[float]]:
        """Each seed's test loss, by the learning rate's relation to AdamW's best."""
        return {
            label: self.tests(self._setting(method, self.best_rung + offset))
            for label, offset in OFFSETS.items()
        }
