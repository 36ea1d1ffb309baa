"""The search for a way out of a saddle, as a machine that consumes one batch at a time.

Its stages: find a candidate direction; check its curvature on fresh batches; measure a step length
on another; confirm on yet others that the step lowers the loss.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from itertools import islice

from .._base.memory import Memory
from .._base.vectors import Vector
from .._replay import Batch, Oracle
from .._replay.line_search import Line
from .._replay.products import difference_step
from .hessian import Hessian
from .lanczos import lanczos
from .neon2 import chebyshev, gradient_change
from .oja import oja_step
from .options import SearchOptions


def below(samples: list[float], bound: float, most: int, exact: bool) -> bool | None:
    """Whether the samples' expectation is under `bound`; None if another one is needed.

    It takes three standard errors to decide early, and two at the last of `most` samples.
    """
    mean = statistics.fmean(samples)
    if exact:
        return mean < bound
    if len(samples) < 3:
        return None
    error = statistics.stdev(samples) / math.sqrt(len(samples))
    if len(samples) >= most:
        return mean + 2 * error < bound
    return mean < bound if abs(mean - bound) >= 3 * error else None


_SMALL = 8  # An objective of at most this many batches is checked on all of them.
_BASIS = 12
_RELATIVE_TOLERANCE = 2e-3  # The default delta, over the largest curvature seen.
_NEON2_GROWTH = 30.0


class Stage(Enum):
    FIND = "find"
    CHECK = "check"
    MEASURE = "measure"
    CONFIRM = "confirm"
    DONE = "done"


@dataclass
class Findings:
    effort: int = 1
    repeats: int = 1  # Candidates left to try.
    stage: Stage = Stage.FIND
    position: int = 0
    chosen: int = 0  # The iterate that becomes the candidate.
    samples: list[float] = field(default_factory=list)
    largest: float = 0.0
    radius: float = 0.0
    curvature: float | None = None
    length: float = 0.0
    retries: int = 1
    gain: float = 0.0
    promising: bool = False


class Search:
    """When `feed` returns True, `length` times the vector "direction" is the step."""

    def __init__(self, memory: Memory, oracle: Oracle, options: SearchOptions) -> None:
        self._memory = memory
        self._oracle = oracle
        self._settings = options
        oracle.hvp = options.hvp
        memory.declare(
            "direction", *(() if options.curvature == "lanczos" else ("probe", "support"))
        )
        self.record = memory.keep("search", Findings())

    def begin(self, effort: int, repeats: int) -> None:
        vars(self.record).update(vars(Findings(effort, repeats)))

    def cost(self, effort: int) -> int:
        """The most that a search costs, in batch gradients, if it finds no negative curvature."""
        width = self._width(effort) if self._fixed_hessian(effort) else 1
        return 3 * (self._steps(effort) * width + self._most_samples(effort))

    def feed(self, batch: Batch, restrict: Callable[[Vector], Vector]) -> bool:
        """`restrict` zeroes the parts of a candidate that must not move."""
        stage = self.record.stage
        {
            Stage.FIND: self._find,
            Stage.CHECK: self._check,
            Stage.MEASURE: self._measure,
            Stage.CONFIRM: self._confirm,
        }[stage](batch)
        if stage is Stage.FIND and self.record.stage is Stage.CHECK:
            restrict(self._memory["direction"]).normalise_()
        return self.record.stage is Stage.DONE

    def _steps(self, effort: int) -> int:
        if self._settings.search_steps:
            return self._settings.search_steps
        return 8 + 2 * effort if self._settings.curvature == "lanczos" else 20 * effort

    def _width(self, effort: int) -> int:
        return min(effort, self._oracle.length or effort) if self._oracle.objective else 1

    def _most_samples(self, effort: int) -> int:
        return _SMALL * effort if self._settings.confirm else max(_SMALL, self._steps(effort))

    def _fixed_hessian(self, effort: int) -> bool:
        method = self._settings.curvature
        return method == "lanczos" or (method == "neon2" and self._oracle.covers(effort))

    def _bound(self) -> float:
        return -(self._settings.curvature_tol or _RELATIVE_TOLERANCE * self.record.largest) / 2

    def _enter(self, stage: Stage) -> None:
        self.record.stage, self.record.samples, self.record.position = stage, [], 0

    def _fresh(self, batch: Batch) -> tuple[Batch, bool]:
        exact = self._oracle.covers(_SMALL)
        return (self._oracle.whole(finite_only=True) if exact else batch), exact

    def _find(self, batch: Batch) -> None:
        if self._fixed_hessian(self.record.effort):
            self._solve(self._oracle.widen(batch, self.record.effort))
            return
        if "probe" not in self._memory:
            self._memory["probe"] = self._oracle.random.sphere(self._oracle.space)
            steps = self._steps(self.record.effort)
            # The theorem covers a random one of the iterates.
            self.record.chosen = (
                steps if self._settings.confirm else 1 + self._oracle.random.index(steps)
            )
        if self._iterate(batch, self._memory["probe"]):
            support = self._memory["support"] if "support" in self._memory else None
            self._memory["direction"] = self._memory["probe"].mask_(support).normalise_()
            self._memory.drop("probe", "support")
            self._enter(Stage.CHECK)

    def _solve(self, sample: Batch) -> None:
        product = Hessian(self._oracle, sample)
        start = self._oracle.random.sphere(self._oracle.space)
        steps = self._steps(self.record.effort)
        if self._settings.curvature == "lanczos":
            estimates = lanczos(product, start, min(steps + 1, _BASIS))
        else:
            estimates = chebyshev(product, start)
        for estimate in islice(estimates, steps):
            if not estimate.residual > -0.2 * estimate.value:  # Close enough, or not finite.
                break
        if self._oracle.usable(estimate.value):
            self.record.largest = estimate.largest
            self.record.promising = estimate.value < self._bound()
            self._memory["direction"] = product.confined(estimate.vector())
            self._enter(Stage.CHECK)

    def _iterate(self, batch: Batch, probe: Vector) -> bool:
        """One step of Oja or of online Neon2. True when the candidate is ready."""
        record, settings = self.record, self._settings
        neon2 = settings.curvature == "neon2"
        if neon2 and record.position == 0:
            record.radius = float(difference_step(probe.normalise_()))
            probe.scale_(record.radius / _NEON2_GROWTH**0.5)
        image = gradient_change(self._oracle, batch, probe) if neon2 else batch.product(probe)
        reached = image.support() if image.has_zero() else None
        self._oracle.decayed(image, probe)
        stretch = float(image.norm() / probe.norm())
        if not self._oracle.usable(stretch):
            return False
        self._reach(reached)
        record.largest = max(record.largest, stretch)
        record.position += 1
        if not (smoothness := settings.smoothness or record.largest):
            return record.position >= record.chosen
        if neon2:
            # The paper's step size delta / L^2, for the delta that so many steps can find: T is
            # 2 (L / delta)^2 log d. A longer step would multiply the batches' noise instead.
            size, steps = max(probe.space.numel, 3), self._steps(record.effort)
            step_size = min(0.99, math.sqrt(2 * math.log(size) / steps))
            distance = float(probe.add_(image, -step_size / smoothness).norm())
            if distance < record.radius / _NEON2_GROWTH:  # Rounding would soon swallow it.
                probe.scale_(record.radius / _NEON2_GROWTH**0.5 / distance)
            # Overshooting a curvature that we have not yet seen in full grows the distance too.
            if distance >= record.radius * _NEON2_GROWTH**0.5 and stretch < record.largest:
                return True
        else:
            slowed = (
                None if settings.confirm else min(1.0, 8 / math.sqrt(self._steps(record.effort)))
            )
            oja_step(probe, image, smoothness, slowed)
        return record.position >= record.chosen

    def _reach(self, reached: Vector | None) -> None:
        """Collect the entries that some batch's product has reached, while there are others."""
        if reached is None:
            self._memory.drop("support")
        elif self.record.position == 0:
            self._memory["support"] = reached
        elif "support" in self._memory:
            self._memory["support"] = reached.support(self._memory["support"])

    def _check(self, batch: Batch) -> None:
        record, settings, direction = self.record, self._settings, self._memory["direction"]
        batch, exact = self._fresh(batch)
        curvature = float(direction.dot(self._oracle.curvature(batch, direction)))
        if not self._oracle.usable(curvature):
            return
        record.samples = [*record.samples, curvature]
        negative = below(record.samples, self._bound(), self._most_samples(record.effort), exact)
        if negative is None:
            return
        record.curvature = statistics.fmean(record.samples)
        record.promising = record.promising or record.curvature < 0
        if not negative:
            record.repeats -= 1
            self._enter(Stage.FIND if record.repeats else Stage.DONE)
        elif settings.confirm:
            self._enter(Stage.MEASURE)
        else:
            sign = 1 if self._oracle.random.uniform() < 0.5 else -1
            assert settings.curvature_tol and settings.hessian_lipschitz
            record.length = sign * settings.curvature_tol / settings.hessian_lipschitz
            self._enter(Stage.DONE)

    def _line(self, batch: Batch) -> Line | None:
        """The batch's loss along the candidate. None if it is not finite here."""
        oracle = self._oracle
        if not oracle.usable(value := oracle.value(batch)):
            return None
        return Line(oracle, batch, oracle.space.weights(), self._memory["direction"], value)

    def _measure(self, batch: Batch) -> None:
        record, settings = self.record, self._settings
        assert record.curvature is not None
        if not (line := self._line(self._fresh(batch)[0])):
            return
        if settings.hessian_lipschitz:
            length = (settings.curvature_tol or -record.curvature) / settings.hessian_lipschitz
            record.length = min((length, -length), key=line.value_at)
        else:
            record.length = line.escape(record.curvature)
        self._enter(Stage.CONFIRM if record.length else Stage.DONE)

    def _confirm(self, batch: Batch) -> None:
        record = self.record
        batch, exact = self._fresh(batch)
        if not (line := self._line(batch)):
            return
        change = line.value_at(record.length) - line.value
        record.samples = [*record.samples, change]
        lower = math.isfinite(change) and below(
            record.samples, 0.0, self._most_samples(record.effort), exact
        )
        if lower:
            record.gain = -statistics.fmean(record.samples)
            self._enter(Stage.DONE)
        elif lower is not None:
            # A length measured on one batch tends to be too long for the others.
            record.length = record.length / 4 if record.retries else 0.0
            self._enter(Stage.CONFIRM if record.retries else Stage.DONE)
            record.retries -= 1
