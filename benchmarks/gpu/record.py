"""gpu.json, which has a section for each part, and its tables."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from ..shared import cli

COMMITTED = Path(__file__).parents[1] / "results/gpu.json"
_CAPTIONS = {
    "tests": "The tests that take a device",
    "cost": "A step's own milliseconds, and its peak memory over the parameters', state included",
    "race": "A GPT of 27M parameters, on 16M tokens",
    "cifar": "ResNet-20 on CIFAR-10, for 12 passes' worth of gradients",
}


def text(sections: dict[str, Any]) -> str:
    return "\n\n".join(
        f"{_CAPTIONS[name]} ({section['machine']}{', cut short' * (not section['finished'])}):\n\n"
        + (cli.table(section["rows"]) if section["rows"] else "Nothing was finished.")
        for name, section in sections.items()
    )


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def committed_text(names: Iterable[str] = _CAPTIONS) -> str:
    sections = _read(COMMITTED)
    return text({name: sections[name] for name in names})


class Record:
    """Neither a rehearsal nor a selection of tests touches the committed file."""

    def __init__(self, args: Any) -> None:
        is_real = args.device.type == "cuda" and not (args.quick or args.select)
        self.paths = [COMMITTED] * is_real + [args.out / "gpu.json"]
        self._device = args.device

    def write(
        self, name: str, rows: list[Any], finished: bool, failures: Iterable[str] = ()
    ) -> None:
        card = torch.cuda.get_device_name(self._device) if self._device.type == "cuda" else "a CPU"
        section = {"machine": f"{card}, torch {torch.__version__}", "finished": finished}
        sections = _read(self.paths[0]) | {name: section | {"rows": rows, "failures": [*failures]}}
        for path in self.paths:
            partial = path.with_suffix(".tmp")
            partial.write_text(json.dumps(sections, indent=1) + "\n", encoding="utf-8")
            partial.replace(path)

    def text(self) -> str:
        sections = _read(self.paths[-1])
        failures = [line for section in sections.values() for line in section["failures"]]
        return "\n".join([text(sections), *(f"FAILED {line}" for line in failures)])

    def is_clean(self, names: Iterable[str]) -> bool:
        sections = [_read(self.paths[-1]).get(name, {}) for name in names]
        return all(each.get("finished") and not each["failures"] for each in sections)
