"""A rival's hyperparameters, and a search along each that never ends at the edge of its grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .methods import Setting

MOMENTA = (0.0, 0.4, 0.6, 0.8, 0.9, 0.95, 0.975, 0.99)


class Knob(NamedTuple):
    """`grid` has the values to choose from, or is the factor between two neighbours.

    `default` gives the value of an option that a setting leaves out.
    """

    name: str
    grid: Sequence[float] | float
    default: Callable[[Setting], float] | None = None

    def turned(self, setting: Setting, direction: int) -> Setting | None:
        """One notch up or down. None past the end of the range that makes sense."""
        options, is_field = dict(setting.options), self.name in Setting._fields
        usual = self.default(setting) if self.default else None
        now = getattr(setting, self.name) if is_field else options.pop(self.name, usual)
        if isinstance(self.grid, float):
            value = float(f"{now * self.grid**direction:.2g}")
        elif beyond := [each for each in self.grid if (each - now) * direction > 0]:
            value = min(beyond, key=lambda each: abs(each - now))
        else:
            return None
        if is_field:
            return setting._replace(**{self.name: value})
        own = {} if value == usual else {self.name: value}
        return setting._replace(options=()).given(**options, **own)


def climbed(setting: Setting, knob: Knob, score: Callable[[Setting], float]) -> Setting:
    """Turn the knob for as long as the score falls, downwards first."""
    for direction in (-1, 1):
        start = setting
        while (turned := knob.turned(setting, direction)) and score(turned) < score(setting):
            setting = turned
        if setting != start:
            break
    return setting
