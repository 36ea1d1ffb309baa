"""The update of a matrix: KL-Shampoo with low-rank factors, at the step size of Adam.

Tensors have the shape (matrices, rows, columns), with 1 for a dimension that they lack.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .factor import Factor
from .numerics import flush_, safe
from .settings import Settings
from .sharding import Axis, Sums
from .state import State

FIRST_REFRESHES, REFRESH_EVERY = 9, 4
_SPIKE = 10.0  # A gradient is clipped to this many times its running root mean square.
_NESTEROV = 0.1
_FACTOR_MEMORY = 0.95**4
_EVERY_STEP_MEMORY = 0.95
_ROW_MEMORY = 0.9
_ROW_DAMPING = 1e-4
_GAIN = 1.5  # The step's root mean square, over Adam's.
_LARGEST_ENTRY = 5.0


def is_refresh(clock: int) -> bool:
    """Whether a weight's step of this number, counted from 1, refreshes its factors."""
    return clock <= FIRST_REFRESHES or clock % REFRESH_EVERY == 0


def direction(
    gradient: Tensor, state: State, settings: Settings, sums: Sums, longer: Axis, refresh: bool
) -> Tensor:
    """What to subtract from the weights, times the learning rate. `gradient` is overwritten."""
    left, right = (Factor(state, axis, sums) for axis in Axis)
    idle = idle_decay(gradient, state, settings, sums)
    clip_spike_(gradient, state, settings, sums)
    momentum = update_momentum_(gradient, state, settings)
    nesterov = gradient.lerp_(momentum, 1 - _NESTEROV * settings.bias_correction1)
    nesterov.div_(safe(sums.rms(nesterov)))
    if refresh:
        refresh_factors(nesterov, left, right, settings, _FACTOR_MEMORY)
    update = right.precondition(left.precondition(nesterov).mT).mT
    evening, rms = even_out(update, state, settings, sums, longer)
    size = _GAIN * adam_step_size(momentum, state, settings, sums).clamp_max_(1.0)
    update.mul_(evening * (size / safe(rms))).mul_(idle[0]).mul_(idle[1])
    return bound_(update, momentum)


def corrected_direction(
    gradient: Tensor, corrected: Tensor, state: State, settings: Settings, sums: Sums
) -> Tensor:
    """The same for a variance-reduced gradient, which goes to zero at a minimum.

    All that scales the step is fitted to the plain `gradient`. So the step is a symmetric positive
    map of the momentum, as linear convergence needs. Every step refreshes the factors, or a short
    cycle of batches would show them only a few.
    """
    left, right = (Factor(state, axis, sums) for axis in Axis)

    def precondition(x: Tensor) -> Tensor:
        return right.precondition_symmetric(left.precondition_symmetric(x).mT).mT

    rms = sums.rms(gradient)
    update_mean_square_(rms, state, settings)
    momentum = update_momentum_(corrected, state, settings)
    gradient.div_(safe(rms))
    refresh_factors(gradient, left, right, settings, _EVERY_STEP_MEMORY)
    # A gradient of zero tells nothing of the preconditioner's gain, so it is measured on ones.
    gain = sums.rms(precondition(torch.where(rms > 0, gradient, 1.0)))
    divisor = safe(running_rms(state, settings) + settings.eps) * settings.bias_correction1
    return bound_(precondition(momentum / divisor).div_(safe(gain)), momentum)


def running_rms(state: State, settings: Settings) -> Tensor:
    return (state["mean_square"] / settings.bias_correction2).sqrt_()


def update_mean_square_(rms: Tensor, state: State, settings: Settings) -> None:
    flush_(state["mean_square"].lerp_(rms.square(), settings.share(settings.beta2)))


def clip_spike_(gradient: Tensor, state: State, settings: Settings, sums: Sums) -> None:
    """Or one outlier would stay in the mean square, and shorten thousands of steps."""
    rms = sums.rms(gradient)
    correction = 1 - settings.beta2 ** (settings.step - 1).clamp_min(1)
    limit = _SPIKE * (state["mean_square"] / correction).sqrt_()
    clipping = torch.where((rms > limit) & (limit > 0), limit / rms, 1.0)
    gradient.mul_(clipping)
    update_mean_square_(rms * clipping, state, settings)


def update_momentum_(gradient: Tensor, state: State, settings: Settings) -> Tensor:
    return flush_(state["exp_avg"].lerp_(gradient, settings.share(settings.beta1)))


def refresh_factors(
    sample: Tensor, left: Factor, right: Factor, settings: Settings, memory: float
) -> None:
    """Fit each factor to `sample` as the other factor whitens it."""
    left.start_if_zero()
    right.start_if_zero()
    coordinates = right.project(left.project(sample).mT).mT
    squares = coordinates.square()
    seen = (
        left.measure(coordinates, squares, right),
        right.measure(coordinates.mT, squares.mT, left),
    )
    share = settings.step.reciprocal().clamp_min_(1 - memory) * settings.live
    left.refresh(*seen[0], share)
    right.refresh(*seen[1], share)


def even_out(
    update: Tensor, state: State, settings: Settings, sums: Sums, axis: Axis
) -> tuple[Tensor, Tensor]:
    """Factors that even out the rows, or the columns; and the root mean square that they leave."""
    squares = sums.mean_square(update, axis.other)
    relative = squares / safe(sums.mean(squares, axis))
    running = flush_(state["row_squares"].lerp_(relative, settings.share(_ROW_MEMORY)))
    weights = (running + _ROW_DAMPING).reciprocal_()
    return weights.sqrt(), sums.mean(squares * weights, axis).sqrt_()


def adam_step_size(momentum: Tensor, state: State, settings: Settings, sums: Sums) -> Tensor:
    """The root mean square of Adam's step, if all entries shared one second moment."""
    divisor = safe(running_rms(state, settings) + settings.eps)
    return sums.rms(momentum) / settings.bias_correction1 / divisor


def idle_decay(gradient: Tensor, state: State, settings: Settings, sums: Sums) -> list[Tensor]:
    """Factors that bring a row or column to rest once its gradient stops, as fast as Adam does."""
    factors = []
    for axis in Axis:
        steps = state[f"{axis.side}_idle_steps"]
        is_idle = sums.mean_square(gradient, axis.other) == 0
        steps.lerp_((steps + 1) * is_idle, settings.live)
        factors.append(flush_(settings.beta1**steps))
    return factors


def bound_(update: Tensor, momentum: Tensor) -> Tensor:
    """The preconditioner may pile a step on few entries, or spread it to masked ones."""
    has_gradient = torch.ne(momentum, 0, out=torch.empty_like(momentum))
    return update.clamp_(-_LARGEST_ENTRY, _LARGEST_ENTRY).mul_(has_gradient)
