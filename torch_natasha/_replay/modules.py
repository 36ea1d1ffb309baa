"""Finds the modules behind a loss, and undoes what an extra pass does to them."""

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._base.private import buffers_of
from .contents import SCALARS, walk
from .saved import SMALL, Saved, Values, apart_from

_MACHINERY = frozenset(vars(nn.Module()))


class Buffers:
    """Those of some modules: which tensors they are, and what those hold."""

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._slots = [(of, *item) for of in map(buffers_of, modules) for item in of.items()]
        self._values = Values(value for *_, value in self._slots if value is not None)

    def __len__(self) -> int:
        return len(self._slots)

    def has_changed(self) -> bool:
        """Synchronises with the GPU."""
        replaced = any(of[name] is not value for of, name, value in self._slots)
        return replaced or bool(self._values.differing())

    def restore(self, detached: bool = False) -> None:
        """A pass that starts from a buffer must not go back through the graph that made it."""
        for of, name, value in self._slots:
            has_graph = detached and value is not None and value.grad_fn is not None
            if has_graph or of[name] is not value:
                of[name] = value.detach() if has_graph else value
        self._values.restore()


def _keeps_statistics(module: nn.Module) -> bool:
    """A normalisation layer's buffers do not reach its output in training."""
    return "track_running_stats" in vars(module)


def _is_compiled(module: nn.Module) -> bool:
    return type(module).__name__ == "OptimizedModule"


def _attributes(modules: Iterable[nn.Module]) -> Iterator[Any]:
    """What a pass may log to, or count in. Those of torch's wrappers are their own bookkeeping."""
    for module in modules:
        if not (_is_compiled(module) or isinstance(module, DistributedDataParallel)):
            yield (attributes := vars(module))
            for name in attributes.keys() - _MACHINERY:
                if not isinstance(value := attributes[name], SCALARS):
                    yield from walk(value, objects=False, depth=int(isinstance(value, dict)))


class Modules:
    """The modules seen so far. `save` and `restore` bracket the extra passes of one step."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params, self.ours = list(params), set(map(id, params))
        self.recurrent = self._compiled = False
        self.gradients: dict[int, tuple[Tensor, Tensor | None]] = {}
        # They are held weakly, since a forward pass may build modules and drop them.
        self._known = weakref.WeakValueDictionary[int, nn.Module]()
        self._leaves = weakref.WeakValueDictionary[int, Tensor]()  # Others that get a gradient.
        self._sharded: list[Any] = []
        self._met: list[Buffers] = []
        self._undo: list[Callable[[], None]] = []

    def inputs(self, batch: Any) -> Iterator[Any]:
        """What a batch holds, but for parameters of the optimizer's, such as its latent codes."""
        return (thing for thing in walk(batch) if id(thing) not in self.ours)

    def live(self) -> Buffers:
        """What may reach the output, as spectral norm's vectors do, so that a replay needs it."""
        return Buffers(m for m in self._known.values() if not _keeps_statistics(m))

    def is_drifting(self) -> bool:
        """Whether the pass that met some modules has changed what may reach their output."""
        return any(buffers.has_changed() for buffers in self._met)

    def save(self) -> None:
        """Remember the rest, and gradients too: other optimizers' parameters get ours as well."""
        self._remember(list(self._known.values()))
        self.gradients = {id(p): (p, p.grad) for p in (*self.params, *self._leaves.values())}

    def _remember(self, modules: list[nn.Module]) -> None:
        things = (t for t in _attributes(modules) if not getattr(t, "requires_grad", False))
        attributes = Saved(apart_from(self.params, things), SMALL)
        self._undo += [attributes.restore, Buffers(filter(_keeps_statistics, modules)).restore]

    def restore(self) -> None:
        while self._undo:
            self._undo.pop()()
        for p, grad in self.gradients.values():
            p.grad = grad
        self._met, self.gradients = [], {}

    def reshard(self) -> None:
        """FSDP keeps gathered weights after a forward pass, and would ignore our next copy."""
        for module in self._sharded:
            module.reshard()

    def watching(self) -> AbstractContextManager[Any]:
        if self._compiled:  # A compiled module warns about global hooks, and we know its insides.
            return nullcontext()
        return nn.modules.module.register_module_forward_pre_hook(self.meet)

    def meet_leaf(self, leaf: Tensor, set_aside: bool = True) -> None:
        if id(leaf) not in self.gradients:
            self._leaves[id(leaf)] = leaf
            if set_aside:
                self.gradients[id(leaf)], leaf.grad = (leaf, leaf.grad), None

    def meet(self, root: nn.Module, _args: object = None) -> None:
        if torch.compiler.is_compiling() or id(root) in self._known:
            return
        new = [module for module in root.modules() if id(module) not in self._known]
        self._known.update({id(module): module for module in new})
        self._compiled |= any(map(_is_compiled, new))
        self.recurrent |= any(isinstance(m, nn.RNNBase) for m in new)
        self._sharded += [module for module in new if hasattr(type(module), "reshard")]
        self._remember(new)
        self._met.append(Buffers(m for m in new if not _keeps_statistics(m)))
        self._undo.append(self._met[-1].restore)
        for p in [p for module in new for p in module.parameters(False) if p.is_leaf]:
            self.meet_leaf(p)
