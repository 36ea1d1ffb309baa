"""The package works without each of torch's private names that it uses."""

import ast
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import nn

import torch_natasha as tn
from torch_natasha import _private

from .matrix.feeding import stream, trained, weights
from .rig import Rig, noisy


def absent(_):
    raise AttributeError


HIDDEN = {
    "_storage_Use_Count": lambda patch: patch.delattr(torch._C, "_storage_Use_Count", False),
    "_cdata": lambda patch: patch.setattr(torch.UntypedStorage, "_cdata", property(absent)),
    "_AutoDispatchBelowADInplaceOrView": lambda patch: patch.delattr(
        torch._C, "_AutoDispatchBelowADInplaceOrView"
    ),
    "_fused_sgd_": lambda patch: patch.delattr(torch, "_fused_sgd_"),
    "_version": lambda patch: patch.setattr(torch.Tensor, "_version", property(absent)),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_runs_are_the_same_without(name, monkeypatch):
    def runs():
        rigs = (Rig(loop=loop, model=noisy, dtype=torch.float64) for loop in ("closure", "plain"))
        stacked = trained(tn.NatashaW, weights("cpu"), stream(weights("cpu"), 3))
        return [rig.run(12).weights() for rig in rigs], stacked

    expected = runs()
    HIDDEN[name](monkeypatch)
    torch.testing.assert_close(runs(), expected)


def test_without_the_queue_of_callbacks_nothing_is_called(monkeypatch):
    monkeypatch.delattr(torch.autograd.Variable, "_execution_engine")
    assert _private.after_backward(pytest.fail) is None


def test_without_the_private_decorator_the_public_one_serves(monkeypatch):
    monkeypatch.setattr(_private, "torch", SimpleNamespace(compiler=torch.compiler))
    hidden = _private.never_compiled(lambda: torch.compiler.is_compiling())
    assert torch.compile(lambda: hidden(), backend="eager")() is False


def test_buffers_can_be_read_and_replaced_through_public_calls():
    buffers = _private._Buffers(layer := nn.BatchNorm1d(2))
    assert list(buffers.keys()) == ["running_mean", "running_var", "num_batches_tracked"]
    buffers["running_mean"] = mean = torch.ones(2)
    assert layer.running_mean is buffers["running_mean"] is mean


def test_no_other_file_imports_a_private_module_or_reads_a_private_name_of_torch_or_numpy():
    found = set()
    for path in set(Path(tn.__file__).parent.rglob("*.py")) - {Path(_private.__file__)}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and not node.level:
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.Attribute):
                found.add(ast.unparse(node))
    theirs = {name for name in found if re.fullmatch(r"(torch|np|numpy)(\.\w+)+", name)}
    assert "torch.Tensor" in theirs
    assert not {
        name for name in theirs if "._" in name and "._foreach_" not in name and ".__" not in name
    }
    assert "ctypes" not in found


def test_no_file_walks_the_heap_or_the_call_stack():
    for path in Path(tn.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"\bimport gc\b|\bgc\.|currentframe|_getframe|inspect\.stack", text), (
            path
        )
