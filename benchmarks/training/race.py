"""Several methods on one task: who gets to a result in fewer steps and seconds."""

from __future__ import annotations

import math
from functools import cached_property

from .contest import Contest, fastest
from .curves import Panel
from .methods import Setting
from .speed_up import SpeedUp, combined, speed_up

# One of ours, against the stronger of some rivals.
SWAP = "NatashaW over AdamW"
DUELS = {
    SWAP: ("natashaw", ("adamw",)),
    "NatashaK over AdamW": ("natashak", ("adamw",)),
    "NatashaW over Muon or SOAP": ("natashaw", ("muon", "soap")),
    "NatashaK over Muon or SOAP": ("natashak", ("muon", "soap")),
}


class Race:
    def __init__(self, contest: Contest, methods: list[str]) -> None:
        self.contest, self.task, self.methods = contest, contest.task, methods
        self.title = contest.task.title + " (held out)" * (contest.task.role == "held out")

    @cached_property
    def settings(self) -> dict[str, Setting]:
        return {name: self.contest.entrant(name) for name in self.methods}

    @cached_property
    def times(self) -> dict[str, float]:
        return self.contest.step_times(self.settings)

    def panel(self, methods: list[str] | None = None) -> Panel:
        runs = {n: self.contest.seeds(self.contest.entrant(n)) for n in methods or self.methods}
        return Panel(self.task.title, self.task.measure, runs)

    def steps_saved(self, ours: str, rival: str) -> SpeedUp:
        contest = self.contest

        def result_at(share: float) -> float:
            return contest.mean(contest.entrant(ours), max(1, round(share * contest.steps)))

        return speed_up(result_at, contest.mean(contest.entrant(rival)))

    def speed_ups(self, duel: str) -> dict[str, SpeedUp]:
        """The least over the rivals, in steps and in seconds. Empty if a side is not in the race.

        The rival with the better result may have so slow a step that it would flatter us.
        """
        ours, rivals = DUELS[duel]
        rivals = [name for name in rivals if name in self.methods]
        if not rivals or ours not in self.methods:
            return {}
        steps = {name: self.steps_saved(ours, name) for name in rivals}
        seconds = [
            saved.times(fastest(self.times, name) / fastest(self.times, ours))
            for name, saved in steps.items()
        ]
        return {"steps": combined(min, steps.values()), "seconds": combined(min, seconds)}

    def break_even(self) -> float:
        """The multiple of this batch at which NatashaW would be level with AdamW by the clock.

        It takes AdamW's whole step to grow with the batch, and the steps saved to stay as they are.
        """
        ours, adamws = (fastest(self.times, name) for name in ("natashaw", "adamw"))
        saved = self.steps_saved("natashaw", "adamw").value
        return max(ours / adamws - 1, 0) / (saved - 1) if saved > 1 else math.inf
