"""What an optimizer reports about its run, and a logger for it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stats:
    """A reading of `opt.stats`. A measurement is `None` until it has been made.

    Attributes:
        phase: What the next batch is for: "warm_start", "snapshot", "update" or "search".
        updates: Updates made by the base rule, the warm start's included.
        snapshots: Snapshot gradients completed.
        escapes: Negative-curvature steps or perturbations taken.
        gradient_evaluations: Batches evaluated, the user's own pass included. A pass that needs
            only the loss counts as one too.
        hvp_evaluations: Hessian-vector products, in batches.
        grad_norm: The norm of the latest snapshot gradient, with weight decay. With a proximal
            term, the norm of the gradient mapping.
        min_curvature: The curvature along the direction that the latest search found.
        variance_ratio: An upper estimate of the estimator's variance over a plain gradient's.
        warm_start_updates: Those of `updates` that the warm start made.
        searches: Curvature searches completed.
        skipped_batches: Batches left out because they were not finite.
    """

    phase: str
    updates: int
    snapshots: int
    escapes: int
    gradient_evaluations: int
    hvp_evaluations: int
    grad_norm: float | None
    min_curvature: float | None
    variance_ratio: float | None
    warm_start_updates: int
    searches: int
    skipped_batches: int
