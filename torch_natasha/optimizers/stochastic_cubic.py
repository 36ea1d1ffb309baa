"""Stochastic cubic regularisation."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

from torch.optim.optimizer import ParamsT

from .._base.checks import BelowOne, Count, NonNegative, Positive, check_positive
from .._base.groups import count_weights, listed
from .._base.vectors import Vector
from .._curvature.estimates import Product
from .._curvature.options import ProductOptions
from .._engine.context import Phase
from .._engine.epochs.plan import ONLINE_BATCHES, EpochOptions, Plan
from .._engine.epochs.snapshots import Epochs
from .._engine.optimizer import Optimizer
from .._engine.options import ClipOptions, DecayOptions, takes
from .._engine.theory import sample_size
from .._replay import Batch
from .._replay.intake import Needs

_MOST_FINAL_STEPS = 100  # Times `solver_steps`. Rounding could keep the final solver from its goal.
_NOISE = 1e-7  # The default perturbation of g, as a move over the size of the weights.


@dataclass(kw_only=True)
class Options(ProductOptions, EpochOptions, ClipOptions, DecayOptions):
    inner_steps: int = field(default=1, init=False)
    momentum: BelowOne | None = None
    hessian_lipschitz: Positive | None = None
    smoothness: Positive | None = None
    hessian_batches: Count = 1
    solver_steps: Count = 10
    noise: NonNegative | None = None
    grad_tol: Positive | None = None


@dataclass
class _Ending:
    stopped: bool = False

    def reset(self) -> None:
        self.stopped = False


class _Model(NamedTuple):
    """g's + s'Hs / 2 + rho |s|^3 / 6"""

    gradient: Vector
    hessian: Product
    rho: float

    def value(self, step: Vector) -> float:
        quadratic = step.dot(self.gradient) + step.dot(self.hessian(step)) / 2
        return float(quadratic + self.rho * step.norm() ** 3 / 6)

    def slope(self, step: Vector) -> Vector:
        cubic = step.clone().scale_(self.rho / 2 * step.norm())
        return self.hessian(step).add_(self.gradient).add_(cubic)

    def cauchy_step(self) -> Vector:
        norm = float(self.gradient.norm())
        unit = self.gradient.clone().scale_(1 / norm)
        bend = float(unit.dot(self.hessian(unit))) / self.rho
        return unit.scale_(bend - math.hypot(bend, math.sqrt(2 * norm / self.rho)))


class StochasticCubic(Optimizer):
    """Steps to the minimum of a cubic model, from a snapshot gradient g and a sampled Hessian H:

        y = x + argmin_s  g's + s'Hs / 2 + rho |s|^3 / 6

    The model is minimised by gradient descent, with g perturbed by a random vector. If
    |g| >= L^2 / rho, where that descent is unstable, s is the model's minimum along g: the Cauchy
    step.

    By default it never stops. With `grad_tol` it ends as the paper does: once the model promises
    less than sqrt(eps^3 / rho) / 100, it descends on the unperturbed model until that one's
    gradient is under eps / 2, takes this step, and sets `stopped`. Later steps change nothing.

    Cost: per update, a snapshot and `solver_steps` Hessian-vector products, and a few GPU
    synchronisations. Memory: as much as the parameters, or twice that with momentum.

    Args:
        lr: The step size of the descent on the model.
        momentum: CRm's: the next x is y or y + b (y - previous y), whichever has the lower loss,
            with b = min(momentum, |g(y)|, |y - x|).
        snapshot_batches: The batches for g. The default is at most 16, and 4 without an objective.
        hessian_lipschitz: rho. The default is 1 / (lr max(1, |x|)).
        smoothness: L. The default is 1 / (2 lr).
        hessian_batches: The batches for H and for CRm's test. Without an objective it is one.
        solver_steps: The steps of the descent on the model.
        noise: The length of the random vector. The default moves the weights by 1e-7 of their size.
        grad_tol: The eps of the stopping test. It can stop at a saddle unless `solver_steps` is as
            large as in `from_theory`.

    Example:
        >>> opt = tn.StochasticCubic(model.parameters(), lr=0.1, objective=data, momentum=0.5)
        >>> train(opt, data)

    Reference: Tripuraneni, Stern, Jin, Regier and Jordan, "Stochastic Cubic Regularization for Fast
    Nonconvex Optimization"; Wang, Zhou, Liang and Lan, "Cubic Regularization with Momentum".
    """

    _options: Options
    _needs = Needs(loss=True)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._oracle.hvp = options.hvp
        self._epochs = Epochs(Plan(self._context, options, online=4, max_batches=ONLINE_BATCHES))
        self._memory.declare("previous")
        self._ending = self._memory.keep("ending", _Ending())

    @property
    def stopped(self) -> bool:
        """Whether the stopping test of `grad_tol` has ended the run."""
        return self._ending.stopped

    def _first_phase(self) -> Phase:
        return Phase.UPDATE if self.stopped else Phase.SNAPSHOT

    def _consume(self, batch: Batch) -> None:
        if self.stopped:
            return
        if self._run.phase is Phase.SNAPSHOT:
            if self._epochs.snapshot(batch):
                self._epochs.begin_updates()
            return
        sample = self._oracle.widen(batch, self._options.hessian_batches)
        step, is_last = self._solve(sample)
        if not self._oracle.usable(step.norm()):
            return
        best = landing = self._weights.widened().add_(step)
        if not is_last and any(caps := self._groups.each(lambda group: group["momentum"])):
            if "previous" in self._memory:
                best = self._extrapolated(sample, landing, float(step.norm()), caps)
            self._memory["previous"] = landing
        self._weights.copy_(best)
        self._ending.stopped = is_last
        self._run.count_update()
        self._epochs.count_update()

    def _solve(self, sample: Batch) -> tuple[Vector, bool]:
        """The step, and whether it is the last."""
        options, space = self._options, self._space
        if not (lr := max(self._groups.learning_rates())):
            return space.zeros(), False
        rho, eps = options.hessian_lipschitz or 1 / (lr * space.extent()), options.grad_tol
        gradient = self._context.snapshot_gradient()
        if options.max_grad_norm is not None:
            gradient.clip_(options.max_grad_norm)
        model = _Model(self._groups.movable(gradient), partial(self._oracle.curvature, sample), rho)
        if float(gradient.norm()) >= (options.smoothness or 1 / (2 * lr)) ** 2 / rho:
            step = model.cauchy_step()
        else:
            step = self._perturbed_descent(model, sample, lr)
        if eps is None or not model.value(step) >= -math.sqrt(eps**3 / rho) / 100:
            return step, False
        return self._final_descent(model, eps), True

    def _perturbed_descent(self, model: _Model, sample: Batch, lr: float) -> Vector:
        options, space = self._options, self._space
        noise = _NOISE * space.extent() / lr if options.noise is None else options.noise
        push = self._random.sphere(space)
        push.mask_(self._oracle.support(sample, push, model.gradient))
        model = model._replace(gradient=model.gradient.clone().add_(push, noise))
        step = self._groups.plain_step(model.gradient)  # From zero, it needs no product.
        for _ in range(options.solver_steps - 1):
            self._groups.descend_(step, model.slope(step))
        return step

    def _final_descent(self, model: _Model, eps: float) -> Vector:
        step, slope = self._space.zeros(), model.gradient
        for _ in range(_MOST_FINAL_STEPS * self._options.solver_steps):
            if not float(self._groups.movable(slope).norm()) > eps / 2:
                break
            slope = model.slope(self._groups.descend_(step, slope))
        return step

    def _extrapolated(
        self, sample: Batch, landing: Vector, length: float, caps: list[float]
    ) -> Vector:
        oracle = self._oracle
        bound = min(length, float(oracle.decayed(sample.gradient(landing), landing).norm()))
        ahead = landing.clone().add_each_(
            landing.minus(self._memory["previous"]), [min(cap, bound) for cap in caps]
        )
        return ahead if oracle.value(sample, ahead) < oracle.value(sample, landing) else landing

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        smoothness: float,
        hessian_lipschitz: float,
        variance: float,
        grad_tol: float,
        **options: Any,
    ) -> Self:
        """V / eps^2 batches for g and L^2 / delta^2 for H, with delta = sqrt(rho eps).

        The solver takes 20 L / delta * ln(100 L sqrt(d) / delta) steps at lr = 1 / 20L, and the run
        stops by the paper's test. The paper leaves the logarithm open: this one lets a push grow to
        its full length along a curvature of -delta.

        The push has the length eps delta / L. The paper's is a constant times delta / L, which with
        a constant of 1 could exceed eps itself. Pass `noise` for another.
        """
        rho = hessian_lipschitz
        check_positive(
            smoothness=smoothness, hessian_lipschitz=rho, variance=variance, grad_tol=grad_tol
        )
        params, delta = listed(params), math.sqrt(rho * grad_tol)
        growth = 100 * max(1.0, smoothness / delta) * math.sqrt(count_weights(params))
        theory: dict[str, Any] = {
            "lr": 1 / (20 * smoothness),
            "smoothness": smoothness,
            "hessian_lipschitz": rho,
            "snapshot_batches": sample_size(variance / grad_tol**2, options),
            "hessian_batches": math.ceil((smoothness / delta) ** 2),
            "solver_steps": math.ceil(20 * smoothness / delta * math.log(growth)),
            "grad_tol": grad_tol,
            "noise": grad_tol * delta / smoothness,
        }
        return cls(params, **theory | options)
