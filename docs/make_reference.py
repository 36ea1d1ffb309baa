"""Writes reference.md from the docstrings: python -m docs.make_reference"""

import dataclasses
import inspect
import re
import textwrap
from collections import Counter
from pathlib import Path
from typing import Any

import torch_natasha as tn
from torch_natasha._engine.options import shared_docstrings
from torch_natasha._engine.theory import CONSTANTS
from torch_natasha.integrations.transformers import Trainer

METHODS = ("from_theory", "prune", "best_of_runs", "mark", "close", "density", "plot", "log")
HEADER = """\
# Reference

<!-- Written by make_reference.py from the docstrings. -->

These names are the public interface. Everything else in the package, its module paths included, may
change. Besides the methods of `torch.optim.Optimizer`, every optimizer has `stats` and `steps`, and
all but `NatashaW` have `objective` and `max_grad_norm`. An entry lists the arguments that are its
own; the [shared ones](#shared-arguments) stand once, and `help()` shows both. The examples assume:

```python
import torch
import torch_natasha as tn

model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh())
batches = [(torch.randn(16, 3), torch.rand(16, 2)) for _ in range(4)]


def batch_loss(batch):
    return torch.nn.functional.mse_loss(model(batch[0]), batch[1])


def closure():
    model.zero_grad()
    loss = batch_loss(batches[0])
    loss.backward()
    return loss


def train(opt, data):
    for batch in data:
        opt.zero_grad()
        batch_loss(batch).backward()
        opt.step()


data = tn.Objective(batch_loss, batches)
```"""


def shared_arguments() -> list[str]:
    """The docstrings of the options that optimizers share, and of the theorems' constants."""
    constructors = [getattr(getattr(tn, name), "__init__", None) for name in tn.__all__]
    kinds = [each.options for each in constructors if hasattr(each, "options")]
    parts = Counter(docstring for kind in kinds for docstring in shared_docstrings(kind))
    return [*(docstring for docstring, _ in parts.most_common()), CONSTANTS]


def own_part(docstring: str) -> str:
    return inspect.cleandoc(docstring.removesuffix(CONSTANTS)).rstrip()


def signature(name: str, value: Any) -> str:
    bare = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(value).parameters.values()
        if p.name != "self"
    ]
    text = textwrap.fill(f"{name}{inspect.Signature(bare)}", 96, subsequent_indent="    ")
    return f"```text\n{text}\n```"


def prose(docstring: str) -> str:
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        if heading == "Example:":
            paragraph = f"```pycon\n{textwrap.dedent(body)}\n```"
        elif heading in ("Args:", "Attributes:"):
            body = re.sub(r"(?m)^    (\w[\w, ]*):", r"- `\1`:", body)
            paragraph = body.replace("\n        ", "\n  ")
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def section(name: str, value: Any) -> list[str]:
    is_result = dataclasses.is_dataclass(value) and not name.startswith("prox.")
    parts = [f"## {name}"]
    if not is_result and value is not Trainer:
        parts.append(signature(name, value))
    parts.append(prose(own_part(value.__doc__)))
    for method in METHODS:
        if found := getattr(value, method, None):
            parts += [signature(f"{name}.{method}", found), prose(own_part(found.__doc__))]
    return parts


def render() -> str:
    names = {name: getattr(tn, name) for name in sorted(tn.__all__) if name != "prox"}
    parts = [HEADER, "\n".join(f"[{name}](#{name.lower()}) ·" for name in names) + " [prox](#prox)"]
    parts += ["## Shared arguments", *(prose(inspect.cleandoc(d)) for d in shared_arguments())]
    for name, value in names.items():
        parts += section(name, value)
    parts += ["## prox", prose(inspect.cleandoc(tn.prox.__doc__ or ""))]
    for name in tn.prox.__all__:
        parts += section(f"prox.{name}", getattr(tn.prox, name))
    parts += section("integrations.transformers.Trainer", Trainer)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(render(), encoding="utf-8")
