"""The Hessian's spectrum: both ends, the trace and the density."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.checks import COUNT, NONE, POSITIVE, check, integer
from .._base.progress import progress_bar
from .._base.vectors import Vector
from .._replay import Objective, Oracle
from .estimates import Product
from .hessian import Hessian
from .krylov import Krylov, Ritz, ends, without
from .min_eigenpair import Eigenpair
from .session import Hvp, examining

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_ROUNDS = 10  # In many dimensions, a random vector is nearly an eigenvector of the bulk.
_FLAT = 1e-3  # Eigenvalues below this share of the largest are found to that absolute tolerance.


@dataclass(frozen=True)
class Spectrum:
    """The result of `spectrum`.

    Attributes:
        top: The highest eigenpairs, from the highest down.
        bottom: The lowest eigenpairs, from the lowest up.
        trace: The sum of all eigenvalues.
        trace_error: Its standard error over the random probes; 0 if `exact`.
        nodes: Rising eigenvalues, or points that stand for many of them.
        weights: The share of all eigenvalues that each node stands for.
        exact: Whether the problem was small enough to find every eigenvalue.
        hvp_evaluations: Hessian-vector products used, in batches.
    """

    top: list[Eigenpair] = field(repr=False)
    bottom: list[Eigenpair] = field(repr=False)
    trace: float
    trace_error: float
    nodes: Tensor = field(repr=False)
    weights: Tensor = field(repr=False)
    exact: bool
    hvp_evaluations: int

    def __str__(self) -> str:
        top, bottom = (", ".join(f"{p.value:.4g}" for p in end) for end in (self.top, self.bottom))
        error = "" if self.exact else f" ± {self.trace_error:.2g}"
        return f"top: {top}; bottom: {bottom}; trace: {self.trace:.4g}{error}"

    def density(self, points: int = 1000, width: float | None = None) -> tuple[Tensor, Tensor]:
        """A grid of eigenvalues, and the density on it, whose integral is 1.

        Args:
            points: The size of the grid.
            width: The standard deviation of the Gaussian that spreads each node. The default is 1%
                of their range.
        """
        check("points", points, integer(2))
        low, high = float(self.nodes[0]), float(self.nodes[-1])
        span = max(high - low, 0.01 * abs(high)) or 1.0
        width = check("width", width, POSITIVE | NONE) or 0.01 * span
        grid = torch.linspace(low - 5 * width, high + 5 * width, points, dtype=torch.float64)
        bumps = ((grid[:, None] - self.nodes) / width).square().div(-2).exp()
        return grid, bumps @ self.weights / (width * math.sqrt(2 * math.pi))

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """A matplotlib figure of the density and of both ends.

        Args:
            path: Where to save it, if anywhere.
        """
        from .spectrum_plot import draw

        bottom, top = ([pair.value for pair in end] for end in (self.bottom, self.top))
        figure = draw(*self.density(), bottom, top, str(self))
        if path is not None:
            figure.savefig(path)
        return figure

    def log(self, writer: Any, step: int | None = None, tag: str = "spectrum") -> None:
        """Write the figure, the extreme eigenvalues and the trace to a TensorBoard writer.

        Args:
            writer: A `SummaryWriter`.
            step: The position on the x axis.
            tag: The prefix of the names.
        """
        if not hasattr(writer, "add_figure"):
            raise ValueError(f"writer must be a SummaryWriter, got {type(writer).__name__}")
        writer.add_figure(f"{tag}/density", self.plot(), step)
        scalars = {"top": self.top[0].value, "bottom": self.bottom[0].value, "trace": self.trace}
        for name, value in scalars.items():
            writer.add_scalar(f"{tag}/{name}", value, step)


def spectrum(
    params: ParamsT,
    objective: Objective,
    *,
    k: int = 3,
    tol: float = 1e-2,
    max_passes: int = 1000,
    probes: int = 4,
    steps: int = 30,
    trace_probes: int = 30,
    weight_decay: float = 0.0,
    hvp: Hvp = "auto",
    seed: int | None = None,
    progress: bool | None = None,
) -> Spectrum:
    """The top and bottom `k` eigenpairs of the objective's Hessian, its trace and its density.

    A repeated eigenvalue is listed as often as it occurs. Weights, gradients, buffers and random
    generators are left as they were. It warns if an eigenpair does not converge.

    Args:
        params: Parameters or groups; a group may have its own "weight_decay".
        objective: A deterministic objective.
        k: The number of eigenpairs at each end, or of parameters if that is less.
        tol: An eigenpair has converged when its residual is at most `tol` times the value's size,
            or times a thousandth of the largest value's, or is at the limit of the precision.
        max_passes: The most Hessian-vector products over the whole data, for the eigenpairs.
        probes: Random vectors for the trace and the density.
        steps: Products for each probe. With no more parameters than `probes * steps`, it finds
            every eigenvalue instead.
        trace_probes: Further random vectors for the trace, at one product each.
        weight_decay, hvp, seed, progress: As for `min_eigenpair`.

    Example:
        >>> found = tn.spectrum(model.parameters(), data, k=2)
        >>> found.bottom[0].value <= found.bottom[1].value <= found.top[0].value
        True
    """
    check("k", k, COUNT)
    check("tol", tol, POSITIVE)
    check("max_passes", max_passes, integer(2 * k))
    check("probes", probes, integer(2))
    check("steps", steps, COUNT)
    check("trace_probes", trace_probes, integer(0))
    with (
        examining(params, objective, weight_decay, hvp, seed) as (oracle, everything),
        progress_bar(progress, desc="spectrum", unit="pass") as bar,
    ):
        space, hessian = oracle.space, Hessian(oracle, oracle.whole())

        def product(direction: Vector) -> Vector:
            bar.update()
            return hessian(direction)

        def draw() -> Tensor:
            return oracle.random.sphere(space).flatten()

        size = 10 * k + 10
        exact = space.numel <= min(max(size, probes * steps), max_passes + probes * steps)
        krylov = Krylov(space, product, draw(), space.numel if exact else size, draw, block=k)
        if exact:
            while not krylov.exhausted:
                krylov.step()
            ritz = krylov.ritz()
        else:
            ritz = _both_ends(oracle, krylov, k, tol, max_passes)
        chosen = ends(len(ritz.values), k)
        vectors, products = krylov.vectors(ritz.rotation[:, chosen]), oracle.counts.products
        del krylov
        floor, settled = oracle.precision * abs(ritz.values).max(), _settled(oracle, ritz, tol)
        pairs = []
        for index, flat in zip(chosen, vectors, strict=True):
            vector = space.by_parameter(space.unflatten(flat), everything)
            value, residual = float(ritz.values[index]), float(max(ritz.residuals[index], floor))
            pairs.append(Eigenpair(value, vector, residual, bool(settled[index]), products))
        nodes, error = ritz.values if exact else ritz.values[chosen], 0.0
        counts, trace = np.ones(len(nodes)), float(nodes.sum())
        if len(nodes) < space.numel:
            rules = _rest(oracle, product, vectors, [steps] * probes + [1] * trace_probes)
            traces = [more @ shares for more, shares in rules]
            trace += float(np.mean(traces))
            error = float(np.std(traces, ddof=1)) / math.sqrt(len(traces))
            for more, shares in rules[:probes]:
                nodes, counts = np.append(nodes, more), np.append(counts, shares / probes)
    if missed := sum(not pair.converged for pair in pairs):
        warnings.warn(
            f"spectrum did not converge for {missed} of {len(pairs)} eigenpairs, whose values may "
            "lie further out than they show. Raise max_passes or tol.",
            stacklevel=2,
        )
    order = nodes.argsort()
    return Spectrum(
        pairs[::-1][:k],
        pairs[:k],
        trace,
        error,
        torch.from_numpy(nodes[order]),
        torch.from_numpy(counts[order] / space.numel),
        exact,
        oracle.counts.products,
    )


def _settled(oracle: Oracle, ritz: Ritz, tol: float) -> np.ndarray:
    sizes = abs(ritz.values)
    floor = max(tol * _FLAT, oracle.precision) * sizes.max()
    return ritz.residuals <= np.maximum(tol * sizes, floor)


def _both_ends(oracle: Oracle, krylov: Krylov, k: int, tol: float, passes: int) -> Ritz:
    for count in range(1, passes + 1):
        krylov.step()
        ritz = krylov.ritz()
        found = len(ritz.values)
        settled = count >= _LEAST_ROUNDS * k and _settled(oracle, ritz, tol)[ends(found, k)].all()
        if settled or krylov.exhausted or count == passes:
            break
        if krylov.full:
            krylov.restart(ritz, ends(found, 3 * k + 2))
    return ritz


def _rest(
    oracle: Oracle, product: Product, known: Tensor, lengths: list[int]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Lanczos quadrature outside the `known` vectors, whose outliers would be most of its noise.

    For a probe of each length: its nodes, and the number of eigenvalues that each stands for.
    """
    space = oracle.space
    others = space.numel - len(known)

    def confined(direction: Vector) -> Vector:
        return space.unflatten(without(space, known, product(direction)))

    def draw() -> Tensor:
        flat = without(space, known, oracle.random.sphere(space))
        return flat / space.norm([flat])

    rules = []
    for steps in lengths:
        krylov = Krylov(space, confined, draw(), steps + 1, draw)
        for _ in range(max(1, min(steps, others - 1))):
            krylov.step()
        ritz = krylov.ritz()
        rules.append((ritz.values, others * ritz.rotation[0] ** 2))
    return rules
