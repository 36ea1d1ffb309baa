"""Runs the user's code an extra time, and leaves no trace of it."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._base.private import is_shared, version
from .._base.random import seed_globals
from .._base.vectors import Space, Vector, as_real, copies, copy_all_, local, wide
from .contents import moved
from .errors import ReplayError, is_numerical, users_code
from .forward_state import ForwardState
from .inspection import Inspection
from .modules import Modules
from .products import (
    DoubleBackward,
    Intercept,
    NoSecondDerivativeError,
    audit,
    central_difference,
    twice_differentiable,
)
from .ranks import Ranks
from .saved import Guard, Saved, Values
from .scaling import Scaling
from .watcher import Watcher
from .wrappers import uncompiled

_MOST_FROZEN = 2**27  # Entries of frozen weights that are copied to see whether a pass writes them.


@dataclass
class Counts:
    """The work so far, in batches."""

    gradients: int = 0
    products: int = 0
    checks: int = 0  # The part of the cost that went into checking products.
    skipped: Tensor | int = 0
    bad_run: Tensor | int = 0

    @property
    def cost(self) -> int:
        return self.gradients + 2 * self.products


@dataclass
class Products:
    hvp: str = "auto"


@dataclass
class Term:
    """One call of the user's code, with the randomness that it must see: a state or a seed."""

    call: Callable[..., Any]
    args: tuple[Any, ...]
    start: ForwardState | int
    inputs: Saved
    weight: float = 1.0


@dataclass
class Replay:
    terms: list[Term]
    guard: Guard
    closure: bool = False  # A closure calls backward() itself.
    root: nn.Module | None = None


def _scalar_loss(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise ValueError(
            f"batch_loss must return the batch's mean loss as a scalar tensor, got {got}"
        )
    return loss.reshape(())


def _unscaled(vector: Vector, scale: Tensor | None) -> Vector:
    return vector if scale is None else vector.scale_(1 / scale.to(vector.space.dtype))


class Evaluator:
    """Between `leave_home` and `return_home`, no module, gradient or generator is changed."""

    space: Space

    def __init__(self, params: Sequence[Tensor], counts: Counts, settings: Products) -> None:
        self.params = list(params)
        self.ranks = Ranks(params)
        self.modules = Modules(params)
        self.devices = {p.device for p in params}
        self.scaling: Scaling | None = None
        self.differentiable = True
        self.forgiving = False  # A numerical error in the loss counts as a result of NaN.
        self.drifting = False  # The pass that found the modules changed their state.
        self.audited = self._tallies_audit = False
        # A CUDA graph writes every gradient and loss to the same memory, and so do DDP's buckets.
        self.reuses_memory = any(device.type != "cpu" for device in self.devices)
        self._counts = counts
        self._settings = settings
        self._home: ForwardState | None = None
        self._eps = 0.0
        self._written: list[Tensor] = []  # Weights that a forward pass changes.
        self._visited: list[Any] = []
        self._moves_batches = False

    def activate(self, params: Sequence[Tensor]) -> None:
        self.space = self.ranks.space(params)
        self.space.eps = max(self.space.eps, self._eps)
        self.audited = False

    def distrust(self) -> None:
        """Check double backprop again before the next product."""
        self.audited, self._tallies_audit = False, True

    def leave_home(self) -> ForwardState:
        if self._home is None:
            if self.reuses_memory and not self.ranks.sharded:
                graded = {p: p.grad for p in self.params if p.grad is not None}
                for p, grad in zip(graded, copies(list(graded.values())), strict=True):
                    p.grad = grad
            self._home = ForwardState(self.modules)
            self.modules.save()
        return self._home

    def return_home(self) -> None:
        if self._home is not None:
            self.modules.restore()
            self._home.restore()
            self._home = None

    @contextmanager
    def discovering(self) -> Iterator[None]:
        """Around one pass at the current weights, which finds the modules and the precision."""
        weights, budget = list(self.space.weights()), _MOST_FROZEN
        for p in self.params:
            if not p.requires_grad and (budget := budget - p.numel()) > 0:
                weights.append(local(p))
        values, marks = Values(weights), [version(p) for p in weights]
        self.leave_home()
        try:
            with uncompiled(), self.ranks.looking(), Inspection(self._meet_leaf) as seen:
                yield
            self.ranks.check()
            self._eps = self.space.eps = max(self.space.eps, seen.eps)
            self.drifting = self.ranks.any(self.modules.is_drifting())
        finally:
            written = {id(p): p for p in (*self._written, *values.differing())}
            for p, mark in zip(weights, marks, strict=True):
                if version(p) != mark:
                    written[id(p)] = p
            self._written = list(written.values())
            values.restore()
            self.return_home()  # The next departure saves what was just found to be live.

    def _meet_leaf(self, leaf: Tensor) -> None:
        # A tensor of the batch has been rewound by now, and its guard puts its gradient back.
        self.modules.meet_leaf(leaf, set_aside=not any(leaf is thing for thing in self._visited))

    def shared(self, loss: Any) -> Tensor:
        """A loss as every rank sees it."""
        return self.ranks.mean(self.space.scalar(0.0 if loss is None else loss).reshape(()))

    def kept(self, loss: Any) -> Any:
        """A loss that the next evaluation does not overwrite."""
        return loss.clone() if self.reuses_memory and isinstance(loss, Tensor) else loss

    def collect(self, scale: Tensor | None) -> Vector:
        """The parameters' gradients: dense, unscaled, at least float32, and zero where absent."""
        parts, copy = [], self.reuses_memory or self.ranks.replicated or scale is not None
        for p in self.space.params:
            grad = p.grad
            if grad is None:
                grad = torch.zeros_like(p)
            elif grad.layout is not torch.strided:
                grad = grad.to_dense()
            if self.space.sharded:
                grad = local(grad)
            grad = as_real(grad)
            copy = copy or grad.dtype.itemsize < 4 or grad.requires_grad
            parts.append(grad)
        if copy:
            found, parts = parts, [torch.empty_like(g, dtype=wide(g.dtype)) for g in parts]
            copy_all_(parts, found)
        return _unscaled(Vector(self.space, parts), scale)

    @property
    def _scale(self) -> Tensor | None:
        return self.scaling.scale if self.scaling else None

    def gradient(self, replay: Replay, at: Vector | None, count: bool = True) -> tuple[Vector, Any]:
        loss, gradient = math.nan, None
        with self._trial(), self._elsewhere(at):
            loss = self._run(replay, None if replay.closure else torch.autograd.backward)
            self.notice_reuse()
            gradient = self.collect(self._scale)
            if self.scaling:
                self.scaling.adapt(gradient)
        self._counts.gradients += count * len(replay.terms)
        return gradient or self.space.zeros().scale_(math.nan), self.kept(loss)

    @contextmanager
    def _trial(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # Other ranks would wait in a backward pass that this one has left.
            if not (self.forgiving and self.ranks.count == 1 and is_numerical(error)):
                raise

    def notice_reuse(self) -> None:
        """Look for gradients that something else holds. Later on, a few stand for all."""
        if not (self.reuses_memory or self.ranks.sharded):
            grads = [p.grad for p in self.params[:: 1 + len(self.params) // 3 if self._eps else 1]]
            self.reuses_memory = any(
                g is not None and not g.is_sparse and is_shared(g) for g in grads
            )

    def loss(self, replay: Replay, at: Vector | None) -> Any:
        # The loss may need autograd itself, as a gradient penalty does.
        loss = math.nan
        with self._trial(), self._elsewhere(at), ExitStack() as stack:
            if not replay.closure:
                stack.enter_context(self.ranks.unsynchronised())
                stack.enter_context(torch.set_grad_enabled(self.differentiable))
            loss = self._run(replay, None)
        self._counts.gradients += len(replay.terms)
        return self.kept(loss)

    def product(self, replay: Replay, direction: Vector) -> Vector:
        result = None
        if self._settings.hvp != "finite_difference":
            try:
                with self._trial():
                    if not self.audited:
                        self._audit(replay)
                    result = self._double_backprop(replay, direction).result
            except NoSecondDerivativeError as error:
                self._fall_back(str(error))
        if result is None:
            result = central_difference(lambda at: self.gradient(replay, at, False)[0], direction)
        self._counts.products += len(replay.terms)
        return result

    def _audit(self, replay: Replay) -> None:
        counts = self._counts
        before = counts.gradients, counts.products, counts.cost

        reached: list[Tensor] = []

        def gradient_at(point: Vector | None) -> Vector:
            gradient = self.gradient(replay, point)[0]
            if point is None and self.ranks.count == 1:  # Other ranks may reach other parameters.
                reached[:] = [p for p in self.space.params if p.grad is not None]
            return gradient

        def product(direction: Vector) -> tuple[Vector, Vector]:
            backward = self._double_backprop(replay, direction)
            counts.products += len(replay.terms)
            if any(p.grad is None for p in reached):
                raise NoSecondDerivativeError("autograd.grad misses a parameter")
            return backward.result, backward.gradient

        if self.space.sharded:
            raise NoSecondDerivativeError("FSDP has no double backward")
        try:
            # With the kernels of the products, whose dropout may differ from the usual ones'.
            with twice_differentiable(self.modules.recurrent):
                self.audited = audit(self.space, gradient_at, product)
        finally:
            # A resumed run checks again, and must keep the tally of an unbroken one.
            if before[1] and not self._tallies_audit:
                counts.gradients, counts.products = before[:2]
            counts.checks += counts.cost - before[2]
            self._tallies_audit = False

    def _double_backprop(self, replay: Replay, direction: Vector) -> DoubleBackward:
        backward = DoubleBackward(direction, not self.audited, all_leaves=replay.closure)
        try:
            with (
                self._elsewhere(None),
                self.ranks.unsynchronised(),
                twice_differentiable(self.modules.recurrent),
            ):
                self._run(replay, backward)
                if not self.audited:
                    backward.gradient = self.collect(self._scale)
            failure = None if backward.calls else "the closure does not call backward()"
        except NoSecondDerivativeError as error:
            failure = str(error)
        if self.ranks.any(failure is not None):
            raise NoSecondDerivativeError(failure or "on another rank")
        backward.result = _unscaled(self.ranks.mean_vector(backward.result), self._scale)
        if not self.audited:
            backward.gradient = self.ranks.mean_vector(backward.gradient)
        return backward

    def _fall_back(self, failure: str) -> None:
        problem = f"Double backprop is not available for this loss ({failure})"
        if self._settings.hvp == "autograd":
            raise ReplayError(f'{problem}. Pass hvp="finite_difference" or hvp="auto".')
        warnings.warn(
            f"{problem}, so Hessian-vector products use finite differences, which are rough on "
            'ReLU networks. Pass hvp="finite_difference" to choose them without this warning.',
            stacklevel=2,
        )
        self._settings.hvp = "finite_difference"

    @contextmanager
    def _elsewhere(self, point: Vector | None) -> Iterator[None]:
        self.leave_home()
        for p, _ in self.modules.gradients.values():
            p.grad = None
        self.modules.reshard()
        torch.clear_autocast_cache()  # It would serve casts of the weights from before the move.
        weights = [] if point is None else list(point.space.weights())
        home = Values([*weights, *self._written])
        try:
            copy_all_(weights, [] if point is None else list(point))
            with self.modules.watching(), Watcher.muted(), torch.enable_grad():
                yield
        finally:
            self.modules.reshard()
            home.restore()

    @users_code()
    def _run(self, replay: Replay, backward: Callable[..., None] | None) -> Any:
        if replay.root is not None:
            self.modules.meet(replay.root)
        total = None
        for term in replay.terms:
            now, self._visited = replay.guard.rewind(term.inputs), term.inputs.things
            try:
                if replay.closure:
                    self._rewind(term)
                    if backward is None:
                        return term.call()
                    with Intercept(backward):
                        return term.call()
                loss = _scalar_loss(self._batch_loss(term))
                if term.weight != 1:
                    loss = loss * term.weight
                if backward is not None and loss.requires_grad:
                    backward(loss * self.scaling.scale.to(loss.device) if self.scaling else loss)
            finally:
                self._visited = []
                replay.guard.restore(now)
            total = loss.detach() if total is None else total + loss.detach()
        return total

    def _rewind(self, term: Term) -> None:
        home, start = self.leave_home(), term.start
        # One from before the modules were found lacks their state.
        if not isinstance(start, ForwardState) or len(start.state) < len(home.state):
            home.state.restore(detached=True)
        if isinstance(start, ForwardState):
            start.restore(detached=True)
        else:
            seed_globals(start, self.params)

    def _batch_loss(self, term: Term) -> Any:
        """The usual GPU loop moves each batch itself, and `batch_loss` counts on that."""
        self._rewind(term)
        device = self.space.device
        try:
            return term.call(*(moved(term.args, device) if self._moves_batches else term.args))
        except RuntimeError as error:
            misplaced = device.type != "cpu" and device.type in str(error)
            if not misplaced or isinstance(error, torch.OutOfMemoryError):
                raise
            if self._moves_batches:
                error.__notes__ = [  # type: ignore[attr-defined, unused-ignore]
                    f"batch_loss was given a batch of the objective, moved to {device}. If its "
                    "tensors belong elsewhere, move them inside batch_loss, not in the loop."
                ]
                raise
        self._moves_batches = True
        term.inputs.restore()
        return self._batch_loss(term)
