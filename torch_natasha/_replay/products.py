"""Hessian-vector products, by double backprop and by finite differences."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from .._base.private import version
from .._base.random import gaussian
from .._base.vectors import Space, Vector, as_kind_of, as_real
from .errors import is_out_of_memory


class NoSecondDerivativeError(RuntimeError):
    pass


@contextmanager
def twice_differentiable(recurrent: bool) -> Iterator[None]:
    """Steer clear of the kernels that have no double backward."""
    with ExitStack() as stack:
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if recurrent:
            # `cudnn.flags` reads and resets every other flag too, which TF32's newer ones forbid.
            stack.callback(setattr, torch.backends.cudnn, "enabled", torch.backends.cudnn.enabled)
            torch.backends.cudnn.enabled = False
        yield


def _nodes(tensors: Sequence[Tensor]) -> set[Any]:
    stack: list[Any] = [tensor.grad_fn for tensor in tensors]
    seen = set()
    while stack:
        if (node := stack.pop()) is not None and node not in seen:
            seen.add(node)
            stack += [following for following, _ in node.next_functions]
    return seen


def _listed(tensors: Any) -> list[Any]:
    return [tensors] if isinstance(tensors, Tensor) else list(tensors)


class DoubleBackward:
    """Stands in for `backward()`, and adds the loss's Hessian times `direction` to `result`.

    With `all_leaves`, every leaf gets its `grad`, since the rest of a closure may look at it.
    """

    gradient: Vector

    def __init__(self, direction: Vector, inspect_graph: bool, all_leaves: bool) -> None:
        self.result = direction.space.zeros()
        self.calls = 0
        self._direction = direction
        self._inspect_graph = inspect_graph
        self._all_leaves = all_leaves

    def __call__(self, loss: Any, weight: Any = None, inputs: Any = None) -> None:
        try:
            self._add(_listed(loss), weight, inputs)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            raise NoSecondDerivativeError(str(error).splitlines()[0]) from error
        self.calls += 1

    def _add(self, losses: list[Tensor], weight: Any, inputs: Any) -> None:
        space = self._direction.space
        if inputs is not None:
            leaves = _listed(inputs)
        elif self._all_leaves:
            leaves = [node.variable for node in _nodes(losses) if hasattr(node, "variable")]
        else:
            leaves = space.params
        for p, total in zip(space.params if self.calls else (), self.result, strict=False):
            if p.grad is None or not (version(p.grad) == 0 or p.grad.any()):
                total.zero_()  # The closure has thrown away what its earlier passes gave.
        if self._inspect_graph and weight is None:
            # A once_differentiable function shows itself only if its incoming gradient has a graph.
            weight = [torch.ones_like(loss, requires_grad=True) for loss in losses]
        first = torch.autograd.grad(losses, leaves, weight, create_graph=True, allow_unused=True)
        parts = dict(zip(map(id, space.params), self._direction, strict=True))
        gradients, directions = [], []
        for leaf, gradient in zip(leaves, first, strict=True):
            if gradient is None:
                continue
            gradient = gradient.to_dense()
            # A copy, since the closure may change it in place.
            value = gradient.detach().clone() if self._all_leaves else gradient.detach()
            leaf.grad = value if leaf.grad is None else value + leaf.grad
            if gradient.requires_grad and id(leaf) in parts:
                gradients.append(gradient)
                directions.append(as_kind_of(leaf, parts[id(leaf)]).to(leaf.dtype))
        if not gradients:
            return
        # `autograd.grad` never visits the error node of such a function, and drops its terms.
        if self._inspect_graph and any(n.name().endswith("::Error") for n in _nodes(gradients)):
            raise RuntimeError("a custom function is marked once_differentiable")
        # The graph is kept for a closure that calls backward() on it again; it dies with the loss.
        second = torch.autograd.grad(
            gradients, space.params, directions, retain_graph=True, allow_unused=True
        )
        with torch.no_grad():
            for total, product in zip(self.result, second, strict=True):
                if product is not None:
                    total.add_(as_real(product))


class Intercept(TorchFunctionMode):
    """Diverts the `backward()` calls inside a closure."""

    def __init__(self, backward: Callable[..., None]) -> None:
        super().__init__()
        self._backward = backward

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not Tensor.backward and func is not torch.autograd.backward:
            return func(*args, **kwargs)
        weight = kwargs.get("gradient", kwargs.get("grad_tensors"))
        return self._backward(args[0], weight, kwargs.get("inputs"))


def difference_step(direction: Vector) -> Tensor:
    """The multiple of `direction` that balances rounding in the weights against truncation."""
    space = direction.space
    length = direction.norm().clamp_min(torch.finfo(space.dtype).tiny ** 0.5)
    magnitudes = [
        Vector(space, list(torch._foreach_abs(v.parts)))  # noqa: SLF001
        for v in (direction, space.weights())
    ]
    return space.eps ** (1 / 3) * (1 + magnitudes[0].dot(magnitudes[1]) / length) / length


def central_difference(gradient_at: Callable[[Vector], Vector], direction: Vector) -> Vector:
    step = difference_step(direction)
    weights = direction.space.weights()
    ahead, behind = (gradient_at(direction.clone().scale_(s).add_(weights)) for s in (step, -step))
    return ahead.add_(behind, -1.0).scale_(0.5 / step)


MOST_COST = 14  # In batch gradients.


def audit(
    space: Space,
    gradient_at: Callable[[Vector | None], Vector],
    product: Callable[[Vector], tuple[Vector, Vector]],
) -> bool:
    """Raise if double backprop drops or adds terms. False if this batch cannot tell.

    `product` returns a product, and the gradient that it differentiated.
    """
    here, direction = gradient_at(None), gaussian(space, 0)
    if not math.isfinite(size := float(here.norm())):
        return False

    def moved(step: float) -> Vector:
        return gradient_at(direction.clone().scale_(step).add_(space.weights()))

    if here.has_zero():  # Entries that get no gradient are constants, whatever they do to the loss.
        direction.mask_(moved(float(difference_step(direction))).support(here))
    image, gradient = product(direction.normalise_())
    if not math.isfinite(scale := float(image.norm())):
        return False
    loose = max(1e-2, 2 * math.sqrt(space.eps))
    # Near a stationary point, rounding in the terms is large beside their sum.
    rounding = 100 * space.eps * scale * space.extent()
    if float(gradient.minus(here).norm()) > loose * size + rounding:
        raise NoSecondDerivativeError("autograd.grad misses a part of the gradient")
    if scale:
        twice = product(image.clone().scale_(1 / scale))[0]
        if abs(float(direction.dot(twice)) - scale) > loose * scale + space.eps * float(
            twice.norm()
        ):
            raise NoSecondDerivativeError("its products are not symmetric")

    # A kink makes a difference depend on its step, or on its side. Those prove nothing.
    step, earlier = float(difference_step(direction)), None
    for _ in range(3):
        ahead, behind = moved(step), moved(-step)
        difference = ahead.minus(behind).scale_(0.5 / step)
        error = float(difference.minus(image).norm())
        if not error > 10 * space.eps ** (2 / 3) * scale + 4 * space.eps * size / step:
            break
        bend = float(ahead.add_(behind).add_(here, -2.0).norm()) / (2 * step)
        if earlier and error > 5 * max(bend, float(difference.minus(earlier).norm())):
            raise NoSecondDerivativeError("its products disagree with differences of the gradient")
        step, earlier = step / 8, difference
    return True
