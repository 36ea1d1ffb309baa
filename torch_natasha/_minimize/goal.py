"""Where a run of `minimize` ends, the verdict on that point, and the way on from a saddle."""

import math
from dataclasses import dataclass, replace

from tqdm.auto import tqdm

from .._curvature.certify import Certificate, examine
from .._curvature.estimates import Estimate
from .._engine.theory import count_batches
from .._replay import Oracle
from .._replay.line_search import Line

ESCAPE_PASSES = 25  # The most that `step_along` takes.
_BASIS = 20
_STALLED = (
    " No step lowered the loss or the gradient any further, as at the limit of the precision or "
    "on a kink: use float64 and a smooth loss, or raise grad_tol."
)


@dataclass
class Goal:
    """These tolerances, or `budget` batch gradients."""

    grad_tol: float
    curvature_tol: float | None
    budget: int
    bar: tqdm
    progress: bool | None

    def left(self, oracle: Oracle) -> int:
        return self.budget - oracle.cost

    def show(self, oracle: Oracle, grad_norm: float) -> None:
        self.bar.set_postfix_str(f"gradient {grad_norm:.2g}", refresh=False)
        self.bar.update(oracle.cost - self.bar.n)

    def verdict(
        self, oracle: Oracle, grad_norm: float | None = None, stalled: bool = False
    ) -> tuple[Certificate, Estimate | None]:
        """The certificate of the current weights, and a direction of negative curvature if any."""
        if self.curvature_tol is None:
            certificate, way_down = self._gradient_only(oracle, grad_norm), None
        else:
            batches = count_batches(oracle.objective)
            passes = max(1, (self.left(oracle) - batches) // (2 * batches))
            certificate, lowest = examine(
                oracle, self.grad_tol, self.curvature_tol, passes, _BASIS, self.progress
            )
            negative = certificate.converged and lowest.value < -self.curvature_tol
            way_down = lowest if negative else None
        if stalled and certificate.grad_norm > self.grad_tol:
            certificate = replace(certificate, message=certificate.message + _STALLED)
        return certificate, way_down

    def _gradient_only(self, oracle: Oracle, grad_norm: float | None) -> Certificate:
        if grad_norm is None:
            grad_norm = float(oracle.decayed(oracle.whole().gradient()).norm())
        flat, counts = grad_norm <= self.grad_tol, oracle.counts
        message = (
            "Stationary within grad_tol. The curvature was not examined."
            if flat
            else f"Not stationary: the gradient norm {grad_norm:.3g} is above {self.grad_tol:.3g}."
        )
        return Certificate(
            grad_norm, math.nan, False, flat, message, counts.gradients, counts.products
        )


def step_along(oracle: Oracle, estimate: Estimate) -> bool:
    """Leave a saddle that the certificate found. False if no step lowers the loss."""
    weights, direction, whole = oracle.space.weights(), estimate.vector(), oracle.whole()
    length = Line(oracle, whole, weights, direction, oracle.value(whole)).escape(estimate.value)
    weights.add_(direction, length)
    return length != 0
