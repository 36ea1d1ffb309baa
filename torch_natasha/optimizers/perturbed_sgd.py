"""Perturbed SGD."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.checks import NONNEGATIVE, Count, NonNegative, Positive, check, check_positive
from .._base.groups import count_weights, learning_rate, listed
from .._engine.optimizer import Optimizer
from .._engine.options import RuleOptions, takes
from .._replay import Batch
from .._replay.intake import Needs

_PUSH = 1e-4  # How far the default noise moves the weights in a step, over their size.


@dataclass(kw_only=True)
class Options(RuleOptions):
    noise: NonNegative | None = None
    perturb: Literal["always", "langevin", "stalled"] = "always"
    grad_tol: Positive | None = None
    escape_steps: Count = 200
    anneal: bool = False


@dataclass
class _Pushes:
    first_lr: float  # As given: a scheduler's warm-up must not inflate the default noise.
    wait: Tensor | float = 0.0


class PerturbedSGD(Optimizer):
    """SGD with isotropic noise. It works in an unchanged loop. For d weights, `perturb` is:

        "always":    x <- x - lr * (g(x) + noise * N(0, I / d))
        "langevin":  x <- x - lr * g(x) + noise * sqrt(2 lr) * N(0, I)
        "stalled":   x <- x - lr * (g(x) + noise * u), with u uniform in the unit ball, when
                     |g| <= `grad_tol` and not within `escape_steps` of the last time

    Langevin's temperature is noise^2. "stalled" on a full batch is perturbed gradient descent.

    Cost: one gradient per update. Memory: none.

    Args:
        noise: The size of the noise. The default moves the weights by 1e-4 of their size.
        perturb: The kind of noise.
        grad_tol: The gradient norm that counts as stalled. The default is `noise`.
        escape_steps: The fewest updates between two "stalled" perturbations.
        anneal: Divide noise^2 by ln(2 + k) at update k.

    Example:
        >>> opt = tn.PerturbedSGD(model.parameters(), lr=0.1)
        >>> batch_loss(batches[0]).backward()
        >>> opt.step()

    Reference: Ge, Huang, Jin and Yuan (2015); Jin, Ge, Netrapalli, Kakade and Jordan, "How to
    Escape Saddle Points Efficiently" and "On Nonconvex Optimization for Machine Learning".
    """

    _options: Options
    _needs = Needs(replay=False)

    @takes(Options)
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._oracle.look_out()
        self._pushes = self._memory.keep(
            "pushes", _Pushes(max(map(learning_rate, self.param_groups)))
        )

    def _consume(self, batch: Batch) -> None:
        options, space, noise = self._options, self._space, self._noise()
        small = options.grad_tol or noise
        if options.anneal:
            noise /= math.sqrt(math.log(2 + self._run.updates - self._run.warm_start_updates))
        gradient = self._oracle.decayed(batch.gradient().clone())
        norm = gradient.norm()
        bad = self._oracle.screen(norm)
        if options.perturb == "always":
            gradient.add_(self._random.gaussian(space), noise / math.sqrt(space.numel))
        elif options.perturb == "langevin":
            scales = [
                noise * math.sqrt(2 / lr) if lr else 0.0 for lr in self._groups.learning_rates()
            ]
            gradient.add_each_(self._random.gaussian(space), scales)
        else:
            wait = space.scalar(self._pushes.wait)
            due = ((norm <= small) & (wait <= 0)).to(space.dtype)
            gradient.add_(self._random.ball(space, noise).scale_(due))
            self._pushes.wait = (wait - 1).clamp_min(0) + due * options.escape_steps
            self._run.escapes = due + self._run.escapes
        self._mover.descend(gradient, bad, decayed=True)

    def _noise(self) -> float:
        options, lr = self._options, self._pushes.first_lr
        if options.noise is None and lr:
            langevin = options.perturb == "langevin"
            per_noise = math.sqrt(2 * lr * self._space.numel) if langevin else lr
            options.noise = _PUSH * self._space.extent() / per_noise
        return options.noise or 0.0

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        *,
        smoothness: float,
        hessian_lipschitz: float,
        grad_tol: float,
        variance: float = 0.0,
        **options: Any,
    ) -> Self:
        """lr = 1 / (L N), noise = eps sqrt(N), where

        N = 1 + min(V / eps^2 + L / sqrt(rho eps), V d / eps^2).
        """
        check_positive(
            smoothness=smoothness, hessian_lipschitz=hessian_lipschitz, grad_tol=grad_tol
        )
        params, spread = listed(params), check("variance", variance, NONNEGATIVE) / grad_tol**2
        smooth = spread + smoothness / math.sqrt(hessian_lipschitz * grad_tol)
        slowdown = 1 + min(smooth, spread * count_weights(params))
        theory: dict[str, Any] = {
            "lr": 1 / (smoothness * slowdown),
            "noise": grad_tol * math.sqrt(slowdown),
        }
        return cls(params, **theory | options)
