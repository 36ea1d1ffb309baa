"""Times that can be compared, since they come from one run."""

from __future__ import annotations

import time
from collections.abc import Callable
from itertools import product
from operator import truediv

import torch

_TURN = 0.03  # Seconds: enough to refill the caches.


def clock(device: torch.device) -> float:
    """With one CPU thread it is the time computed, which other processes disturb less."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    elif torch.get_num_threads() == 1:
        return time.process_time()
    return time.perf_counter()


def seconds_per_step(
    runs: dict[str, Callable[[int], int]], steps: int, warm_up: int, device: torch.device
) -> dict[str, float]:
    """The runs take short turns, so all see one machine.

    Each is asked for a number of steps, and returns how many it took. That may be more, as when a
    snapshot cannot be interrupted, and then it sits out some turns.
    """

    def timed(name: str, count: int) -> tuple[float, int]:
        start = clock(device)
        done = runs[name](count)
        return clock(device) - start, done

    fastest = min(truediv(*timed(name, warm_up)) for name in runs)
    turn = max(k for k in range(1, steps + 1) if not steps % k and (k - 1) * fastest < _TURN)
    seconds, taken = dict.fromkeys(runs, 0.0), dict.fromkeys(runs, 0)
    for goal, name in product(range(turn, steps + 1, turn), runs):
        if taken[name] < goal:
            spent, done = timed(name, goal - taken[name])
            seconds[name] += spent
            taken[name] += done
    return {name: seconds[name] / taken[name] for name in runs}
