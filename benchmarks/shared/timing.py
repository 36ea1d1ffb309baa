"""Times that can be compared, since they come from one run."""

from __future__ import annotations

import time
from collections.abc import Callable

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
    runs: dict[str, Callable[[int], object]], steps: int, warm_up: int, device: torch.device
) -> dict[str, float]:
    """Each of `runs` takes a number of steps. They take short turns, so all see one machine."""

    def seconds(advance: Callable[[int], object], count: int) -> float:
        start = clock(device)
        advance(count)
        return clock(device) - start

    fastest = min(seconds(advance, warm_up) for advance in runs.values()) / warm_up
    turn = max(k for k in range(1, steps + 1) if not steps % k and (k - 1) * fastest < _TURN)
    rounds = [[seconds(advance, turn) for advance in runs.values()] for _ in range(steps // turn)]
    return dict(zip(runs, (sum(each) / steps for each in zip(*rounds, strict=True)), strict=True))
