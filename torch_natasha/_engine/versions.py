"""The number of the checkpoint format."""

from __future__ import annotations

from typing import Any

FORMAT = 3
Saved = dict[str, Any]


def check_version(version: Any) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT:
        raise ValueError(
            f"This checkpoint has format version {version}, and this release reads up to "
            f"{FORMAT}: it is from a newer one. Upgrade torch-natasha."
        )
