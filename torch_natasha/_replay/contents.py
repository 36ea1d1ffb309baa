"""Looks inside the user's batches, attributes and closures."""

import copy
import dataclasses
import random
from collections import deque
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from enum import Enum
from functools import partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

ARRAYS = (Tensor, np.ndarray)
GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
SCALARS = (int, float, str, bytes, type(None), np.generic, Enum)
_CODE = (
    FunctionType,
    MethodType,
    ModuleType,
    partial,
    type,
    torch.nn.Module,
    torch.optim.Optimizer,
)
_CLOSED = (*ARRAYS, *GENERATORS, *SCALARS, *_CODE, Dataset)
_TOO_LONG = 2**14  # A longer container is a data set that the batch points to.
_LONG = 32  # A longer list that starts with a number or a string is taken to hold only those.


def _inside(value: Any, objects: bool) -> Any:
    """What a container holds. None for anything else."""
    if isinstance(value, (list, tuple, deque)):
        plain = len(value) > _LONG and isinstance(value[0], SCALARS)
        return () if plain or len(value) > _TOO_LONG else value
    if isinstance(value, dict):
        return () if len(value) > _TOO_LONG else value.values()
    if isinstance(value, _CLOSED) or hasattr(type(value), "iloc"):
        return None
    if not (objects or isinstance(value, SimpleNamespace) or dataclasses.is_dataclass(value)):
        return None
    if hasattr(value, "__dict__"):
        return [vars(value)]
    if isinstance(value, Mapping):
        return value.values()
    return [getattr(value, name, None) for name in getattr(value, "__slots__", ())] or None


def walk(value: Any, objects: bool = True, depth: int = 8) -> Iterator[Any]:
    """`value` and all that it holds. Without `objects`, only plain data is opened."""
    stack, opened = [(value, depth)], set()
    while stack:
        value, depth = stack.pop()
        yield value
        closed = type(value) is Tensor or not depth or id(value) in opened
        if not closed and (items := _inside(value, objects)):
            opened.add(id(value))
            stack += [(item, depth - 1) for item in items][::-1]


def leaves(batch: Any) -> list[Any]:
    return [item for item in walk(batch) if not _inside(item, objects=True)]


def captured(function: Any, depth: int = 3) -> Iterator[Any]:
    """The values that a function has captured or names, and those of the functions among them."""
    values: list[Any] = []
    if isinstance(function, partial):
        values = [function.func, *function.args, *function.keywords.values()]
    elif isinstance(function, FunctionType):
        scope = function.__globals__
        values = [scope[name] for name in function.__code__.co_names if name in scope]
        values += function.__defaults__ or ()
        for cell in function.__closure__ or ():
            try:
                values.append(cell.cell_contents)
            except ValueError:  # A variable that has no value yet.
                continue
    for value in values:
        if not callable(value):
            yield value
        elif depth:
            yield from captured(value, depth - 1)


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of nested tuples, lists and dicts, with `change` applied to all else in them."""
    if hasattr(value, "to") or not isinstance(value, (tuple, list, deque, dict)):
        return change(value)
    if isinstance(value, tuple):
        items = [mapped(item, change) for item in value]
        return getattr(value, "_make", type(value))(items)
    result = copy.copy(value)
    for key in value.keys() if isinstance(value, dict) else range(len(value)):
        result[key] = mapped(value[key], change)
    return result


def moved(batch: Any, device: torch.device) -> Any:
    """The batch with its tensors on `device`. The original stays where it is."""

    def move(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.to(device)
        if hasattr(leaf, "to"):
            return copy.copy(leaf).to(device)
        if not _inside(leaf, objects=True):
            return leaf
        leaf = copy.copy(leaf)
        fields = leaf if isinstance(leaf, MutableMapping) else getattr(leaf, "__dict__", {})
        fields.update(moved(dict(fields), device))
        return leaf

    return mapped(batch, move)
