"""An optimizer's arguments are the fields of a dataclass.

One line gives an argument's type, range and default, and with them the constructor's signature,
its check, the `repr` and the checkpoint's record. A part declares the options that it reads, and
an optimizer combines those of its parts.
"""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from functools import wraps
from typing import (
    Annotated,
    Any,
    ClassVar,
    Concatenate,
    Literal,
    get_type_hints,
)

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.optim.optimizer import ParamsT

from .._base.checks import (
    CALLABLE,
    BelowOne,
    LearningRate,
    Natural,
    NonNegative,
    Positive,
    Range,
    check,
    range_of,
)
from .._base.groups import Group
from .._replay import Objective
from .._replay.oracle import OBJECTIVE

Base = Annotated[Callable[[list[Group]], torch.optim.Optimizer], CALLABLE]
Prox = Annotated[Callable[[Tensor, float], Tensor], CALLABLE]
_SCALER = Range("a torch.amp.GradScaler", lambda value: isinstance(value, GradScaler))


@dataclass
class Options:
    """The arguments of every optimizer.

    Args:
        params: Parameters, named parameters, or groups of them.
        lr: The learning rate: a number, or a tensor that is read at each update.
        objective: A `tn.Objective`, which gives the optimizer the loss function and the data. It
            can be assigned later, as `opt.objective`.
        grad_scaler: The loop's `GradScaler`. It is needed only with `step(closure)`.
        warm_start: The number of steps on plain gradients before the algorithm begins. "auto"
            begins it when variance reduction would pay.
        seed: For the optimizer's own random numbers. By default it follows from torch's seed.
        check_replay: Check that evaluating a batch again gives the same gradient.
    """

    params: ParamsT
    lr: LearningRate
    _: KW_ONLY
    objective: Annotated[Objective, OBJECTIVE] | None = None
    grad_scaler: Annotated[GradScaler, _SCALER] | None = None
    warm_start: Natural | Literal["auto"] = 0
    seed: Natural | None = None
    check_replay: bool = True

    # The groups and the parts take these over. The rest are saved, and a load restores them.
    unsaved: ClassVar[tuple[str, ...]] = (
        "params", "lr", "objective", "grad_scaler", "seed", "check_replay", "momentum",
        "weight_decay", "base", "prox",
    )  # fmt: skip

    def get(self, name: str) -> Any:
        """An option that only some algorithms have. It is None for the others."""
        return getattr(self, name, None)

    def hand_over(self) -> None:
        """Let go of objects that now belong to others, and that a copy might fail on."""
        for name in vars(self).keys() & {"params", "objective", "base", "prox"}:
            setattr(self, name, None)


@dataclass(kw_only=True)
class ClipOptions:
    """For an algorithm whose step follows the length of its gradient estimate.

    Args:
        max_grad_norm: Clips the final gradient estimate to this norm. Clipping its terms one by one
            would bias it. It can be assigned later, as `opt.max_grad_norm`.
    """

    max_grad_norm: Positive | None = None


@dataclass(kw_only=True)
class DecayOptions(Options):
    """For every algorithm of the papers.

    Args:
        weight_decay: An L2 term that is part of the loss, for gradient norms and curvature too.
            If `base` is AdamW or `NatashaW`, it is that optimizer's decoupled decay instead.
    """

    weight_decay: NonNegative = 0.0


@dataclass(kw_only=True)
class RuleOptions(ClipOptions, DecayOptions):
    """For an algorithm that steps by SGD's rule, or by the user's `base`.

    Args:
        momentum: As in `torch.optim.SGD`. The default is 0.9 in `Natasha1`, `Natasha15` and
            `Natasha2`, and otherwise 0, which is the papers' update.
        base: Another optimizer to step by, in place of SGD: its class, or any callable from groups
            to an optimizer. It gets this algorithm's gradient estimate.
    """

    momentum: BelowOne | None = None
    base: Base | None = None


@dataclass(kw_only=True)
class ProxOptions(RuleOptions):
    """For an algorithm whose paper has a proximal term.

    Args:
        prox: A proximal operator, such as `tn.prox.L1`, applied after each update. It cannot be
            combined with `base`.
    """

    prox: Prox | None = None


def takes[**P, Record, Owner](
    kind: Callable[P, Record],
) -> Callable[[Callable[[Owner, Record], None]], Callable[Concatenate[Owner, P], None]]:
    """Make `__init__(self, options)` take the fields of the dataclass `kind` as its arguments.

    A subclass's constructor may pass its own options on, as they are, to `super().__init__`.
    """
    signature, hints = inspect.signature(kind), get_type_hints(kind)
    types = {name: hints[name] for name in signature.parameters}
    ranges = {
        name: range_of(hint)
        for name, hint in get_type_hints(kind, include_extras=True).items()
        if name in types and name != "params"
    }

    def decorate(body: Callable[[Owner, Record], None]) -> Any:
        @wraps(body)
        def construct(self: Any, *args: Any, **kwargs: Any) -> None:
            if args and isinstance(args[0], Options):
                return body(self, *args)
            try:
                given = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise TypeError(f"{type(self).__name__}(): {error}") from None
            given |= {
                name: check(name, given[name], ranges[name]) for name in given if name in ranges
            }
            return body(self, kind(**given))  # type: ignore[call-arg]

        shown = [p.replace(annotation=types[name]) for name, p in signature.parameters.items()]
        first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        construct.__signature__ = inspect.Signature([first, *shown])  # type: ignore[attr-defined]
        construct.__annotations__ = types
        construct.__doc__ = "\n\n".join(map(inspect.cleandoc, shared_docstrings(kind)))
        construct.options = kind  # type: ignore[attr-defined]
        return construct

    return decorate


def shared_docstrings(kind: Any) -> list[str]:
    """Those of the parts that an optimizer's options are made of. `help()` shows them."""
    return [part.__doc__ for part in reversed(kind.__mro__) if "Args:" in (part.__doc__ or "")]


def describe(options: Options) -> str:
    """The options that no group shows, in the manner of torch's `repr`."""
    names = {f.name for f in fields(options) if f.init} - {*options.unsaved}
    shown = sorted(names | {"seed", "check_replay"})
    return "Options\n" + "".join(f"    {name}: {getattr(options, name)}\n" for name in shown)
