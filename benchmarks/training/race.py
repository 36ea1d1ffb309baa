"""Several methods on one task: who gets to a result in fewer steps and seconds."""

from __future__ import annotations

from functools import cached_property

from .contest import Contest, fastest
from .curves import Panel
from .methods import Setting
from .speed_up import SpeedUp, speed_up

# One of ours, against the better of some rivals.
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

    def steps_saved(self, duel: str) -> tuple[SpeedUp, str] | None:
        """The speed-up in steps, and the rival with the better result."""
        contest, (ours, rivals) = self.contest, DUELS[duel]
        means = {n: contest.mean(contest.entrant(n)) for n in rivals if n in self.methods}
        if not means or ours not in self.methods:
            return None

        def result_at(share: float) -> float:
            return contest.mean(contest.entrant(ours), max(1, round(share * contest.steps)))

        rival = min(means, key=means.__getitem__)
        return speed_up(result_at, means[rival]), rival

    def speed_ups(self, duel: str) -> dict[str, SpeedUp]:
        """In steps and in seconds. It is empty if either side of the duel is not in the race."""
        if not (saved := self.steps_saved(duel)):
            return {}
        steps, rival = saved
        cheaper = fastest(self.times, rival) / fastest(self.times, DUELS[duel][0])
        return {"steps": steps, "seconds": steps.times(cheaper)}
