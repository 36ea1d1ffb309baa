"""What an optimizer reports about its run, and a logger for it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from ._checks import COUNT, check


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


class TensorBoardLogger:
    """Writes each number in `opt.stats` as the scalar `optimizer/<name>`, every `every` steps.

    `NatashaW`'s figures for each layer are `optimizer/<figure>/<layer>`.

    Reading the stats synchronises with the GPU, so keep `every` well above 1 there. The x axis is
    the optimizer's own count of steps, which goes on after a checkpoint is loaded.

    Args:
        opt: Any of this library's optimizers.
        writer: A `SummaryWriter`.
        every: The steps between two records.
    """

    def __init__(self, opt: Any, writer: Any, every: int = 50) -> None:
        opt = getattr(opt, "optimizer", opt)  # Accelerate and Lightning wrap the optimizer.
        if not all(hasattr(type(opt), name) for name in ("stats", "steps")):
            raise ValueError(f"opt must be a torch_natasha optimizer, got {type(opt).__name__}")
        if not hasattr(writer, "add_scalar"):
            raise ValueError(f"writer must be a SummaryWriter, got {type(writer).__name__}")
        self._every = check("every", every, COUNT)
        self._writer = writer
        self._handle = opt.register_step_post_hook(self._write)

    def close(self) -> None:
        """Stop logging. The writer stays open."""
        self._handle.remove()

    def _write(self, opt: Any, _args: Any, _kwargs: Any) -> None:
        if opt.steps % self._every == 0:
            numbers = asdict(opt.stats)
            for layer, figures in numbers.pop("layers", {}).items():
                numbers |= {f"{name}/{layer}": value for name, value in figures.items()}
            for name, value in numbers.items():
                if isinstance(value, (int, float)):
                    self._writer.add_scalar(f"optimizer/{name}", value, opt.steps)
