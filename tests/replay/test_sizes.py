"""A short batch has its weight in any container, or the user is asked for its size."""

from collections import UserDict, namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from torch.nn.utils.rnn import pack_sequence

from .test_data import VALUES, Mean

Pair = namedtuple("Pair", "name values")


@dataclass(slots=True)
class Slotted:
    name: str
    values: torch.Tensor


class Plain:
    def __init__(self, values):
        self.inner = {"values": values, "owner": self}

    def __call__(self):
        """As PyG's graphs have."""


def full_gradient(pack, read):
    fit = Mean([pack(values) for values in VALUES.split(4)], read)
    return fit.step(next(iter(fit.data))).opt.stats.grad_norm


CONTAINERS = {
    "dataclass": (lambda v: Slotted("a", v), lambda b: b.values),
    "namedtuple": (lambda v: Pair("a", v), lambda b: b.values),
    "namespace": (lambda v: SimpleNamespace(values=v), lambda b: b.values),
    "object": (Plain, lambda b: b.inner["values"]),
    "mapping": (lambda v: UserDict(x=v), lambda b: b["x"]),
    "dict of lists": (lambda v: {"x": v.tolist()}, lambda b: VALUES.new_tensor(b["x"])),
    "shared tensor": (lambda v: (v, torch.ones(7)), lambda b: b[0]),
    "packed": (lambda v: (pack_sequence([torch.ones(5)] * len(v)), v), lambda b: b[1]),
    "samples": (
        lambda v: [(torch.ones(5), value) for value in v],
        lambda b: torch.stack([value for _, value in b]),
    ),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_the_size_is_found(kind):
    assert full_gradient(*CONTAINERS[kind]) == pytest.approx(VALUES.mean().item(), abs=1e-12)


DOUBTFUL = {
    "time first": (lambda v: (torch.ones(5, len(v)), v), lambda b: b[1]),
    "graph": (lambda v: (torch.ones(len(v) ** 2), v), lambda b: b[1]),
    "ragged": (lambda v: [*v[:, None]], torch.cat),
    "opaque": (lambda v: lambda: v, lambda b: b()),
    "file name": (lambda v: "shard", lambda _: VALUES),
}


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_a_size_that_cannot_be_told_is_asked_for(kind):
    with pytest.raises(ValueError, match="Pass batch_size"):
        full_gradient(*DOUBTFUL[kind])
