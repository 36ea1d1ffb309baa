"""The arguments of the optimizers that use curvature."""

from dataclasses import dataclass
from typing import Literal

from .._base.checks import Count, Positive


@dataclass(kw_only=True)
class ProductOptions:
    """For an algorithm that uses Hessian-vector products.

    Args:
        hvp: How to compute Hessian-vector products. "auto" is double backprop, which falls back to
            finite differences with one warning.
    """

    hvp: Literal["auto", "autograd", "finite_difference"] = "auto"


@dataclass(kw_only=True)
class SearchOptions(ProductOptions):
    """For the search for negative curvature.

    Args:
        curvature: The method that finds the direction. "oja" is the paper's, and "neon2" uses only
            gradients.
        curvature_tol: A curvature under -curvature_tol / 2 is worth a step (delta). The default is
            0.002 of the largest curvature seen.
        smoothness: A bound on the size of the curvature (L). By default it is estimated.
        hessian_lipschitz: The Hessian's Lipschitz constant (L2). With it a step has the length
            delta / L2, and without it a line search finds the length.
        search_steps: The iterations in one search. The default is 10 for Lanczos and otherwise 20,
            and grows after searches that fail.
        confirm: Keep a step only if fresh batches show a lower loss. False is the paper's random
            sign.
    """

    curvature: Literal["lanczos", "oja", "neon2"] = "lanczos"
    curvature_tol: Positive | None = None
    smoothness: Positive | None = None
    hessian_lipschitz: Positive | None = None
    search_steps: Count | None = None
    confirm: bool = True

    def __post_init__(self) -> None:
        if not self.confirm and None in (self.curvature_tol, self.hessian_lipschitz):
            raise ValueError(
                "confirm must be True unless curvature_tol and hessian_lipschitz are given: an "
                "unconfirmed step has the length curvature_tol / hessian_lipschitz."
            )
        if self.curvature == "neon2":
            if self.hvp == "autograd":
                raise ValueError(
                    'hvp must be "auto" or "finite_difference": neon2 uses only gradients'
                )
            self.hvp = "finite_difference"
