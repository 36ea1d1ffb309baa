"""A rare batch with a NaN is left out. Many of them are a dead run, which must not look healthy."""

from .._base.groups import parameters
from .._base.vectors import local
from .._replay.errors import NonFiniteError
from .context import Context

_FIRST_STEPS = 50  # Before these, a few bad batches may just have been drawn again and again.
_PATIENCE = 50  # Steps to wait for one of the user's own gradients to show the cause.


class Skips:
    def __init__(self, context: Context) -> None:
        self._context, self._waited = context, 0

    def check(self) -> None:
        """Call after the user's pass. It waits for the GPU only once the run is known to be bad."""
        oracle = self._context.oracle
        if oracle.too_many_skipped is None or self._context.run.steps < _FIRST_STEPS:
            return
        culprits, self._waited = self._culprits(), self._waited + 1
        if oracle.anywhere(bool(culprits)) or self._waited > _PATIENCE:
            (skipped, seen), oracle.too_many_skipped = oracle.too_many_skipped, None
            self._waited = 0
            named = f" Just now, so was the gradient of {culprits[-1]}." if culprits else ""
            raise NonFiniteError(
                f"{skipped} of the last {seen} batches were left out, since their result was not "
                f"finite (NaN or infinite).{named} torch.autograd.detect_anomaly() finds the "
                "operation; if training diverged, lower lr."
            )

    def _culprits(self) -> list[str]:
        groups = self._context.groups.all
        names = [name for group in groups for name in group.get("param_names", ())]
        return [
            f"{names[index] if names else f'parameter {index}'} of shape {tuple(p.shape)}"
            for index, p in enumerate(parameters(groups))
            if p.grad is not None and not local(p.grad).to_dense().isfinite().all()
        ]
