"""The sizes that the `from_theory` constructors derive their constants from."""

import math
from typing import Any, Literal

from .._base.checks import COUNT, check, require
from .._replay import Objective
from .._replay.objective import length_of

CONSTANTS = """The arguments of `from_theory`. One batch counts as one of a paper's samples.

Args:
    params: Parameters, named parameters, or groups of them.
    objective: A `tn.Objective` with a length, which is the n of a finite sum.
    smoothness: A bound on the size of the curvature (L).
    hessian_lipschitz: The Hessian's Lipschitz constant (L2, or rho).
    sigma: A bound on the size of the negative curvature.
    variance: A bound on the variance of a batch's gradient (V).
    grad_tol: The gradient norm to reach (epsilon).
    curvature_tol: The size of negative curvature that may remain (delta).
    batch_size: The samples in a batch, for a theorem that is stated on single samples. The other
        constants are then one sample's, and the loader must form new batches on each pass.
    options: Any other argument of the constructor.
"""


def count_batches(objective: Objective | None) -> int:
    """The n of a finite sum."""
    if (length := length_of(objective)) is None:
        raise ValueError(
            "objective must be a tn.Objective over batches with a length: this is a method for a "
            "finite sum. Pass objective=tn.Objective(batch_loss, loader)."
        )
    return length


def require_batch_size(batch_size: int, objective: Objective | None, power: str) -> None:
    """Refuse batches of fewer than samples^`power`, for a theorem that is stated on samples."""
    least = count_batches(objective) ** {"1/2": 1, "2/3": 2}[power]
    bound = "sqrt(samples)" if power == "1/2" else f"samples^({power})"
    enough = check("batch_size", batch_size, COUNT) >= least
    require(enough, f"batch_size >= {bound}", "use larger batches")


def sample_size(batches: float, options: dict[str, Any]) -> int | Literal["all"]:
    """A theorem's B, which need not exceed the data."""
    count, length = max(1, math.ceil(batches - 1e-9)), length_of(options.get("objective"))
    return "all" if length is not None and count >= length else count


def has_prox(params: Any, options: dict[str, Any]) -> bool:
    """Whether any group has a proximal term, for the result of `listed`."""
    groups = [item if isinstance(item, dict) else {} for item in params]
    return any(group.get("prox", options.get("prox")) is not None for group in groups)
