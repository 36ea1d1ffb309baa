"""One step of all the weights. It is all tensor operations, so that it can be compiled."""

# The private names here are torch's foreach operations.
# ruff: noqa: SLF001
from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from . import low_rank, rule
from .bucket import Bucket, Number, Window
from .chunks import Chunks
from .geometry import COLUMNS, ROWS
from .gradients import Request, Survey, survey
from .polar import polar
from .state import BASIS, FACTOR
from .width import first_factors

_WEIGHTS, _MOMENTUM, _SQUARES = range(3)  # Each is rounded by its own noise.


def step_all(buckets: list[Bucket], request: Request) -> Survey:
    """If any gradient is not finite, no weight moves."""
    with torch.no_grad(), _without_autocast(buckets[0]):
        found = survey(buckets, request)
        if isinstance(found.live, Tensor) or found.live:
            for bucket, scale in zip(buckets, found.scales, strict=True):
                _step_bucket(bucket, scale, found.live)
    return found


def measure(bucket: Bucket, request: Request) -> Tensor:
    """The sums of U², A² and UA in the latest step, without changing anything."""
    with torch.no_grad(), _without_autocast(bucket):
        (scale,), steps = survey([bucket], request).scales, torch.stack(bucket.state["step"])
        sets = (Step(bucket, windows, steps, scale, 0.0) for windows in bucket.form.windows)
        return torch.stack([each.measure() for each in sets]).sum(0)


def _without_autocast(bucket: Bucket) -> torch.autocast:
    return torch.autocast(bucket.weights[0].device.type.replace("meta", "cpu"), enabled=False)


def _step_bucket(bucket: Bucket, scale: Number, live: Number) -> None:
    """`scale` multiplies the gradients. A step is skipped on the device, by a `live` of 0."""
    if isinstance(live, Tensor):
        live = live.to(bucket.weights[0].device, bucket.form.dtype).view(1)
    live = live if bucket.present is None else live * bucket.present
    steps = torch.stack(bucket.state["step"]).add_(live)
    factors = _width_factors(bucket, live)
    for windows in bucket.form.windows:
        Step(bucket, windows, steps, scale, live).take(factors)
    torch._foreach_copy_(bucket.state["step"], steps.unbind())


def _width_factors(bucket: Bucket, live: Number) -> Number:
    """Those that depend on the weights are fixed in their first step, and are 0 before it."""
    width, geometry, dtype = bucket.form.width, bucket.geometry, bucket.form.dtype
    if width is None or width.of_a_table is None:
        return 1.0 if width is None else width.factor
    factors = torch.stack(bucket.state[FACTOR])
    squares = torch.stack(torch._foreach_norm(bucket.weights, dtype=dtype)).square_()
    first = first_factors(width, geometry.total(squares, ROWS, COLUMNS) / geometry.entries)
    factors = torch.where(factors > 0, factors, first * live)
    torch._foreach_copy_(bucket.state[FACTOR], factors.unbind())
    return factors


class _Moments(NamedTuple):
    gradient: Tensor
    momentum: Tensor
    squares: Tensor


class Step:
    """The step of some of a bucket's matrices, whose chunks are the `windows`."""

    def __init__(
        self, bucket: Bucket, windows: tuple[Window, ...], steps: Tensor, scale: Number,
        live: Number,
    ) -> None:  # fmt: skip
        self._bucket, self._windows = bucket, Chunks(len(windows), lambda index: windows[index])
        self._scale, self._live = self._each_matrix(scale), self._each_matrix(live)
        self._steps = bucket.each_matrix(steps.to(bucket.form.dtype), windows[0]).clamp_min(1)
        self._correction1 = (1 - bucket.numbers.beta1**self._steps).reciprocal_()
        self._correction2 = (1 - bucket.numbers.beta2**self._steps).rsqrt_()

    def take(self, factors: Number) -> None:
        updates = self._updates(self._advanced())
        for index in range(self._windows.count):
            self._move_weights_(self._windows[index], updates[index], self._each_matrix(factors))

    def measure(self) -> Tensor:
        def products(ours: Tensor, adamws: Tensor) -> Tensor:
            pairs = (ours, ours), (adamws, adamws), (ours, adamws)
            return torch.stack([(x * y).sum() for x, y in pairs])

        moments = self._windows.map(self._moments)
        each = self._updates(moments).combine(moments.map(self._adams_step), products)
        return each.sum(lambda sums: sums)

    def _each_matrix(self, values: Number) -> Number:
        if isinstance(values, Tensor):
            return self._bucket.each_matrix(values, self._windows[0])
        return values

    def _advanced(self) -> Chunks[_Moments]:
        """The moments, with this step's gradient in them."""
        if self._windows.count == 1:
            return self._windows.map(self._advance_)
        for index in range(self._windows.count):
            self._advance_(self._windows[index])
        return self._windows.map(self._moments)

    def _gradient(self, gradients: list[Tensor], window: Window) -> Tensor:
        stack = self._bucket.read(gradients, window)
        if isinstance(self._scale, Tensor):
            return (stack * self._scale).nan_to_num_(0.0)
        return stack if self._scale == 1 else stack * self._scale

    def _moments(self, window: Window) -> _Moments:
        bucket = self._bucket
        return _Moments(
            self._gradient(bucket.corrected or bucket.gradients, window),
            bucket.read(bucket.state["exp_avg"], window),
            bucket.read(bucket.state["exp_avg_sq"], window),
        )

    def _advance_(self, window: Window) -> _Moments:
        """The second moment gets the plain gradient, since a corrected one goes to zero."""
        bucket, numbers, moments = self._bucket, self._bucket.numbers, self._moments(window)
        plain = self._gradient(bucket.gradients, window) if bucket.corrected else moments.gradient
        _flush_(moments.momentum.lerp_(moments.gradient, self._live * (1 - numbers.beta1)))
        _flush_(moments.squares.lerp_(plain.square(), self._live * (1 - numbers.beta2)))
        self._write_(bucket.state["exp_avg"], window, moments.momentum, _MOMENTUM)
        self._write_(bucket.state["exp_avg_sq"], window, moments.squares, _SQUARES)
        return moments

    def _divisor(self, moments: _Moments) -> Tensor:
        # The second moment underflows first. The floor keeps such an entry's step short.
        floor = 1000 * torch.finfo(moments.squares.dtype).tiny ** 0.5
        return moments.squares.sqrt().mul_(self._correction2).add_(self._bucket.numbers.eps + floor)

    def _adams_step(self, moments: _Moments) -> Tensor:
        return (moments.momentum / self._divisor(moments)).mul_(self._correction1)

    def _adam(self, moments: _Moments) -> rule.Adam:
        inverse = self._divisor(moments).reciprocal_()
        step = (moments.momentum * inverse).mul_(self._correction1)
        return rule.Adam(step, inverse.mul_(moments.gradient))

    def _updates(self, moments: Chunks[_Moments]) -> Chunks[Tensor]:
        bucket = self._bucket
        if not bucket.form.flattens:
            return moments.map(self._adams_step)
        newest_share = (1 - bucket.numbers.beta1) * self._correction1
        flatten = self._polar if bucket.form.rank is None else self._lower_top
        return rule.update(moments.map(self._adam), newest_share, bucket.geometry, flatten)

    def _polar(self, x: Chunks[Tensor]) -> Chunks[Tensor]:
        geometry, form = self._bucket.geometry, self._bucket.form
        shapes = self._windows.map(self._bucket.shape_in)
        x = x.map(lambda chunk: geometry.gather(chunk.to(form.iteration_dtype), form.streamed))
        return polar(x, geometry, form.streamed).combine(
            shapes, lambda flat, shape: geometry.scatter(flat, shape, form.streamed).to(form.dtype)
        )

    def _lower_top(self, x: Chunks[Tensor]) -> Chunks[Tensor]:
        geometry, positions = self._bucket.geometry, self._bucket.positions
        bases = [basis.narrow(0, *self._windows[0].matrices) for basis in self._bucket.state[BASIS]]
        old = torch.cat(bases)
        new = low_rank.power_step(x, old, geometry, positions[geometry.short])
        torch._foreach_copy_(bases, old.lerp_(new, self._live).tensor_split(len(bases)))
        return low_rank.lower_top(x, new.index_select(1, positions[geometry.short]), geometry)

    def _move_weights_(self, window: Window, update: Tensor, factors: Number) -> None:
        bucket, lr = self._bucket, self._live * self._bucket.numbers.lr
        weights, step_size = bucket.read(bucket.weights, window), -lr * factors
        if bucket.form.decays:
            weights.mul_(1 - lr * bucket.numbers.weight_decay)
        if isinstance(step_size, Tensor):
            weights.addcmul_(update, step_size)
        else:
            weights.add_(update, alpha=step_size)
        self._write_(bucket.weights, window, weights, _WEIGHTS)

    def _write_(self, tensors: list[Tensor], window: Window, stack: Tensor, noise: int) -> None:
        self._bucket.write_(tensors, window, stack, self._steps, noise)


def _flush_(x: Tensor) -> None:
    """Zero what is about to decay into denormal numbers, which slow a CPU."""
    if x.is_cpu:
        floor = 1000 * torch.finfo(x.dtype).tiny
        if torch.compiler.is_compiling():
            x.copy_(torch.hardshrink(x, floor))
        else:
            torch.hardshrink(x, floor, out=x)
