"""A checkpoint's header as one string of JSON, which every tool passes on untouched."""

import base64
import io
import json
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.vectors import local


def encode(header: Any) -> str:
    """Equal headers give equal strings."""
    return json.dumps(_plain(header), separators=(",", ":"), sort_keys=True)


def decode(text: str | bytes) -> Any:
    if isinstance(text, bytes):  # The whole header of format 2.
        return torch.load(io.BytesIO(text), map_location="cpu", weights_only=True)
    return json.loads(text, object_hook=_restored)


def _plain(value: Any) -> Any:
    """What JSON lacks becomes an object whose only key starts with "$"."""
    if value is None or isinstance(value, (bool, str)):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, tuple):
        return {"$tuple": _plain(list(value))}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _plain(item) for key, item in value.items()}
        return {"$dict": [_plain(list(pair)) for pair in value.items()]}
    if isinstance(value, torch.dtype):
        return {"$dtype": str(value).removeprefix("torch.")}
    if isinstance(value, Tensor):
        part = local(value).detach()
        dense = (torch.zeros_like(part, device="cpu") if part.is_meta else part.cpu()).contiguous()
        data = base64.b64encode(dense.view(-1).view(torch.uint8).numpy().tobytes()).decode()
        return {"$tensor": [_plain(dense.dtype), list(dense.shape), data]}
    torch.save(value, file := io.BytesIO())  # A base optimizer may save anything.
    return {"$saved": base64.b64encode(file.getvalue()).decode()}


def _restored(found: dict[str, Any]) -> Any:
    match found:
        case {"$tuple": items}:
            return tuple(items)
        case {"$dict": pairs}:
            return dict(pairs)
        case {"$saved": data}:
            return decode(base64.b64decode(data))
        case {"$dtype": name}:
            return getattr(torch, name)
        case {"$tensor": [dtype, shape, data]}:
            tensor = torch.empty(shape, dtype=dtype, device="cpu")
            raw = np.frombuffer(base64.b64decode(data), np.uint8)
            tensor.view(-1).view(torch.uint8).numpy()[:] = raw
            return tensor
    return found
