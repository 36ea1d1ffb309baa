"""A rare step with a NaN is skipped. Many of them are a dead run, which must not look healthy."""

import math
from collections import Counter, deque
from typing import Any, NamedTuple

import torch
from torch import Tensor

_PERIOD, _PERIODS = 25, 8
_MOST_SKIPPED = _PERIOD * _PERIODS // 10


class _Step(NamedTuple):
    """`largest` has the largest entry of each weight's gradient."""

    params: list[Tensor]
    largest: Tensor
    excused: Tensor | None


class _Report(NamedTuple):
    """`skipped` is on the host once `arrival` has happened."""

    steps: list[_Step]
    skipped: Tensor
    arrival: Any


class Skips:
    """Each period's count is copied to the host without waiting, and read one period later.

    So the GPU never idles, and all ranks raise in the same step.
    """

    def __init__(self) -> None:
        self._steps: list[_Step] = []
        self._sent: _Report | None = None
        self._counts: deque[int] = deque(maxlen=_PERIODS)
        self._read = 0

    @property
    def total(self) -> int:
        """It waits for the GPU."""
        unread = (self._sent.steps if self._sent else []) + self._steps
        return self._read + (int(_skipped(unread)) if unread else 0)

    def note(self, params: list[Tensor], largest: Tensor, excused: Tensor | None) -> None:
        """A step is `excused` where that is not 0: a `GradScaler` deals with its own overflows."""
        self._steps.append(_Step(params, largest, excused))

    def check(self, names: Any) -> None:
        """Call before a step. `names()` gives the parameters' names."""
        if len(self._steps) < _PERIOD:
            return
        report, self._steps = _report(self._steps), []
        if not report.steps[-1].largest.is_cpu:
            report, self._sent = self._sent, report  # type: ignore[assignment]
            if report is None:
                return
        if report.arrival is not None:
            report.arrival.synchronize()
        self._counts.append(int(report.skipped))
        self._read += self._counts[-1]
        if (skipped := sum(self._counts)) > _MOST_SKIPPED and self._counts[-1]:
            steps = _PERIOD * len(self._counts)
            self._counts.clear()
            self._read, self._sent = self.total, None
            raise FloatingPointError(
                f"{skipped} of the last {steps} steps were skipped, since a gradient was NaN or "
                f"infinite: most often that of {_culprits(report.steps, names())}. The weights are "
                "still finite. torch.autograd.detect_anomaly() finds the operation; if training "
                "diverged, lower lr."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Skips, ()


def _skipped(steps: list[_Step]) -> Tensor:
    skipped = torch.stack([step.largest.max().to(steps[-1].largest) for step in steps]) == math.inf
    for index, step in enumerate(steps):
        if step.excused is not None:
            skipped[index] &= ~step.excused.to(skipped).any()
    return skipped.sum()


def _report(steps: list[_Step]) -> _Report:
    skipped, arrival = _skipped(steps), None
    if skipped.is_meta:
        return _Report(steps, torch.zeros((), device="cpu"), None)
    count = skipped.to("cpu", non_blocking=True)
    if not skipped.is_cpu and hasattr(torch.get_device_module(skipped.device), "Event"):
        arrival = torch.Event(skipped.device)
        arrival.record(torch.accelerator.current_stream(skipped.device))
    return _Report(steps, count, arrival)


def _culprits(steps: list[_Step], names: dict[Tensor, str]) -> str:
    counts = Counter(
        p
        for step in steps
        for p, largest in zip(step.params, step.largest.tolist(), strict=True)
        if largest == math.inf
    )
    most = max(counts.values())
    first, *others = (p for p, count in counts.items() if count == most)
    name = names.get(first, "a parameter") + f" of shape {tuple(first.shape)}"
    return name + f", and of {len(others)} more" * bool(others)
