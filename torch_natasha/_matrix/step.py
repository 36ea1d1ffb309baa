"""One step of all the weights. It is all tensor operations, so that it can be compiled."""

# The private names here are torch's foreach operations.
# ruff: noqa: SLF001
import torch
from torch import Tensor

from . import low_rank, rule
from .bucket import Bucket, Cohort, Number, Role, Term, Window
from .chunks import Chunks
from .coefficients import Coefficients, coefficients
from .geometry import COLUMNS, ROWS
from .gradients import Request, Survey, stacked_scalars, survey
from .polar import polar
from .state import BASIS, FACTOR
from .width import first_factors


def step_all(cohorts: list[Cohort], request: Request) -> Survey:
    """If any gradient is not finite, no weight moves."""
    with torch.no_grad(), _without_autocast(cohorts[0]):
        found = survey(cohorts, request)
        if isinstance(found.live, Tensor) or found.live:
            for cohort, scale in zip(cohorts, found.scales, strict=True):
                _step_cohort(cohort, scale, found.live)
    return found


def measure(cohort: Cohort, request: Request) -> Tensor:
    """The sums of U², A² and UA in one weight's latest step, without changing anything."""
    (bucket,) = cohort.buckets
    with torch.no_grad(), _without_autocast(cohort):
        (scale,) = survey([cohort], request).scales
        own = coefficients(cohort.numbers, torch.stack(cohort.steps), scale, 0.0)
        sets = (Step(cohort, bucket, windows, own) for windows in bucket.form.windows)
        return torch.stack([each.measure() for each in sets]).sum(0)


def _without_autocast(cohort: Cohort) -> torch.autocast:
    return torch.autocast(cohort.steps[0].device.type.replace("meta", "cpu"), enabled=False)


def _step_cohort(cohort: Cohort, scale: Number, live: Number) -> None:
    """`scale` multiplies the gradients. A step is skipped on the device, by a `live` of 0."""
    steps = torch.stack(cohort.steps)
    if isinstance(live, Tensor):
        live = live.to(steps)
    if cohort.present is not None:
        live, scale = _stored(live * cohort.present), _stored(scale * cohort.present)
    shared = coefficients(cohort.numbers, steps.add_(live), scale, live)
    counts = [len(bucket.weights) for bucket in cohort.buckets]
    for bucket, own in zip(cohort.buckets, shared.split(counts), strict=True):
        if bucket.form.width is not None:
            own = own._replace(step_size=own.step_size * _width_factors(bucket, own.live))
        for windows in bucket.form.windows:
            Step(cohort, bucket, windows, own).take()
    torch._foreach_copy_(cohort.steps, steps.unbind())


def _stored(vector: Tensor) -> Tensor:
    """Compiled code keeps it in memory, and so no foreach kernel reads the scalars behind it.

    Inductor may write such a scalar in one of the kernel's blocks while the others read it.
    """
    return vector.as_strided(vector.shape, (1,))


def _width_factors(bucket: Bucket, live: Number) -> Number:
    """Those that depend on the weights are fixed in their first step, and are 0 before it."""
    width, geometry = bucket.form.width, bucket.geometry
    assert width is not None
    if width.of_a_table is None:
        return width.factor
    factors = torch.stack(bucket.state[FACTOR]).view(-1, 1, 1)
    if not isinstance(live, Tensor) and all(factors.flatten().tolist()):
        return factors
    squares = stacked_scalars(torch._foreach_norm(bucket.weights, dtype=factors.dtype)).square_()
    first = first_factors(width, geometry.total(squares, ROWS, COLUMNS) / geometry.entries)
    factors = torch.where(factors > 0, factors, first.view_as(factors) * live)
    torch._foreach_copy_(bucket.state[FACTOR], factors.flatten().unbind())
    return factors


class Step:
    """The step of some of a bucket's matrices, whose chunks are the `windows`."""

    def __init__(
        self, cohort: Cohort, bucket: Bucket, windows: tuple[Window, ...], own: Coefficients
    ) -> None:
        self._cohort, self._bucket = cohort, bucket
        self._windows = Chunks(len(windows), lambda index: windows[index])
        self._of = own.for_each_matrix(windows[0].matrices[1]) if len(bucket.weights) > 1 else own

    def take(self) -> None:
        """The moments go first, since a matrix in several chunks is flattened in several passes."""
        windows, of = self._windows, self._of
        gradients = windows.map(self._gradient)
        for index in range(windows.count):
            self._advance_(windows[index], gradients[index])
        updates, kept = self._updates(gradients), of.kept_weights if self._cohort.decays else 1.0
        for index in range(windows.count):
            term = Term(kept, of.step_size, updates[index], of.steps, Role.WEIGHTS)
            self._bucket.accumulate_(self._bucket.weights, windows[index], term)

    def measure(self) -> Tensor:
        def products(ours: Tensor, adamws: rule.Adam) -> Tensor:
            pairs = (ours, ours), (adamws.step, adamws.step), (ours, adamws.step)
            return torch.stack([(x * y).sum() for x, y in pairs])

        adam = self._windows.combine(self._windows.map(self._gradient), self._adam)
        updates = self._updates(self._windows.map(self._gradient))
        return updates.combine(adam, products).sum(lambda sums: sums)

    def _gradient(self, window: Window, plain: bool = False) -> Tensor:
        bucket, scale = self._bucket, self._of.scale
        stack = bucket.read((not plain and bucket.corrected) or bucket.gradients, window)
        if isinstance(scale, Tensor):
            return stack.mul_(scale).nan_to_num_(0.0)
        return stack if scale == 1 else stack.mul_(scale)

    def _advance_(self, window: Window, gradient: Tensor) -> None:
        """A skipped gradient is 0. The squares get the plain one: a corrected one goes to zero."""
        bucket, of, numbers = self._bucket, self._of, self._cohort.numbers
        term = Term(of.kept_momentum, 1 - numbers.beta1, gradient, of.steps, Role.MOMENTUM)
        bucket.accumulate_(bucket.state["exp_avg"], window, term)
        plain = self._gradient(window, plain=True) if bucket.corrected else gradient
        term = Term(of.kept_squares, 1 - numbers.beta2, plain.square(), of.steps, Role.SQUARES)
        bucket.accumulate_(bucket.state["exp_avg_sq"], window, term)

    def _divisor(self, window: Window) -> Tensor:
        bucket, dtype = self._bucket, self._bucket.form.scratch_dtype
        root = bucket.read(bucket.state["exp_avg_sq"], window).sqrt_().mul_(self._of.correction2)
        out = root if dtype is root.dtype else torch.empty_like(root, dtype=dtype)
        return torch.add(root, self._of.eps, out=out)

    def _adams_step(self, window: Window, divisor: Tensor) -> Tensor:
        momentum = self._bucket.read(self._bucket.state["exp_avg"], window)
        return momentum.div_(divisor).mul_(self._of.correction1)

    def _adam(self, window: Window, gradient: Tensor) -> rule.Adam:
        divisor = self._divisor(window)
        return rule.Adam(self._adams_step(window, divisor), gradient.div_(divisor))

    def _updates(self, gradients: Chunks[Tensor]) -> Chunks[Tensor]:
        form, geometry = self._bucket.form, self._bucket.geometry
        if not form.flattens:
            return self._windows.map(lambda window: self._adams_step(window, self._divisor(window)))
        adam = self._windows.combine(gradients, self._adam)
        gradients.release()
        flatten = self._polar if form.rank is None else self._lower_top
        return rule.update(adam, self._of.newest_share, geometry, flatten, form.scratch_dtype)

    def _polar(self, x: Chunks[Tensor]) -> Chunks[Tensor]:
        geometry, form = self._bucket.geometry, self._bucket.form
        shapes = self._windows.map(self._bucket.shape_in)
        x = x.spend(lambda chunk: geometry.gather(chunk.to(form.iteration_dtype), form.streamed))
        return polar(x, geometry, form.streamed).combine(
            shapes, lambda flat, shape: geometry.scatter(flat, shape, form.streamed).to(form.dtype)
        )

    def _lower_top(self, x: Chunks[Tensor]) -> Chunks[Tensor]:
        form, geometry, positions = self._bucket.form, self._bucket.geometry, self._bucket.positions
        dtype = torch.promote_types(form.dtype, form.iteration_dtype)  # float16 would underflow.
        x = x.spend(lambda chunk: chunk.to(dtype))
        bases = [basis.narrow(0, *self._windows[0].matrices) for basis in self._bucket.state[BASIS]]
        old = torch.cat(bases)
        new = low_rank.power_step(x, old.to(dtype), geometry, positions[geometry.short])
        kept = old.lerp_(new.to(old.dtype), self._of.live)
        torch._foreach_copy_(bases, kept.tensor_split(len(bases)))
        flat = low_rank.lower_top(x, new.index_select(1, positions[geometry.short]), geometry)
        return flat.spend(lambda chunk: chunk.to(form.dtype))
