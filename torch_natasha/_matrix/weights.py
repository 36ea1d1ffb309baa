"""The parameters that an optimizer was given: their names, and whether they still have shapes."""

from collections import Counter
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._base.groups import Group, parameters
from .flattened import refuse_flat_replacement, refuse_flattened
from .shapes import Reading, reading
from .state import rank_of


class Weights:
    def __init__(self) -> None:
        self._known: list[Tensor] = []
        self._names: dict[Tensor, str] = {}

    def parameters_of(self, source: Any) -> Any:
        """A module's parameters, after noting their names. Anything else is returned as it is."""
        if not isinstance(source, nn.Module):
            return source
        self._names.update({p: name for name, p in source.named_parameters()})
        return list(source.parameters())

    def open_module(self, group: Any) -> None:
        """A group's "params" may be a module too."""
        if isinstance(group, dict) and "params" in group:
            group["params"] = self.parameters_of(group["params"])

    def follow(self, groups: list[Group]) -> None:
        """Frameworks replace the parameters in `groups` after the optimizer is built."""
        refuse_flattened(groups)
        params = parameters(groups)
        if list(map(id, params)) != list(map(id, self._known)):
            refuse_flat_replacement(self._known, groups)
            self._known = params
            self._names = {p: self._names[p] for p in params if p in self._names}

    def names(self, groups: list[Group]) -> dict[Tensor, str]:
        """Those that are known."""
        given = (zip(g["params"], g.get("param_names", ()), strict=False) for g in groups)
        return self._names | {p: name for pairs in given for p, name in pairs}

    def describe(self, groups: list[Group]) -> str:
        """How they are treated, in the manner of torch's `repr`."""
        counts, examples, names = Counter[str](), dict[str, str | None](), self.names(groups)
        for group in groups:
            for p in group["params"]:
                counts[line := _treatment(p, group)] += 1
                examples.setdefault(line, names.get(p))
        lines = ["Weights\n"]
        for line, count in counts.items():
            example = f" ({examples[line]}{', ...' * (count > 1)})" if examples[line] else ""
            lines.append(f"    {count} of {line}{example}\n")
        return "".join(lines)


def _treatment(p: Tensor, group: Group) -> str:
    if is_lazy(p):
        return "not yet initialized"
    if (read_as := reading(p.shape, group["precondition"])) is Reading.ENTRIES:
        return f"{tuple(p.shape)}: AdamW"
    rank = rank_of(p, group)
    return f"{tuple(p.shape)}: {read_as.value}, preconditioned{f' at rank {rank}' if rank else ''}"
