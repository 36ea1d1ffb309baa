"""Finished runs, one line of JSON each. This is how a suite resumes, and what is committed."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


class MissingRunError(Exception):
    pass


def _rounded(result: Any) -> Any:
    return json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.5g}"))


class Ledger:
    """Several processes may append to one file."""

    def __init__(self, path: Path, read_only: bool = False) -> None:
        self._path, self._read_only = path, read_only
        self._text = ""
        self._parsed: list[dict[str, Any]] = []

    def _lines(self) -> list[dict[str, Any]]:
        text = self._path.read_text(encoding="utf-8") if self._path.exists() else ""
        if text != self._text:
            self._text, self._parsed = text, [json.loads(line) for line in text.splitlines()]
        return self._parsed

    def latest(self, field: str) -> Any:
        """Its value in the key of the latest run."""
        return next((line["run"].get(field) for line in reversed(self._lines())), None)

    def result(self, key: dict[str, Any], compute: Callable[[], Any]) -> Any:
        """The result that is stored under `key`, computed if there is none."""
        for line in self._lines():
            if line["run"] == key:
                return line["result"]
        if self._read_only:
            raise MissingRunError(f"{self._path} lacks {key}. Run its suite with --results.")
        result = _rounded(compute())
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"run": key, "result": result}, separators=(",", ":")) + "\n")
        return result
