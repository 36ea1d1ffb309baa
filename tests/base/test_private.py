"""Each of torch's private names does what we count on."""

import ast
import re
from pathlib import Path

import torch
from torch import nn

import torch_natasha as tn
from torch_natasha._base import private


def test_a_write_counts_a_version_unless_it_is_unseen():
    x = torch.zeros(2)
    with private.unseen():
        x.add_(1)
    assert (private.version(x), private.version(x.add_(1)), x.tolist()) == (0, 1, [2, 2])


def test_a_view_shares_its_memory():
    assert private.is_shared((x := torch.zeros(2))[:1])
    assert not private.is_shared(x)


def test_a_callback_runs_when_every_gradient_is_there():
    (first, second), seen = (torch.ones(1, requires_grad=True) for _ in range(2)), []
    second.register_hook(lambda _: private.after_backward(lambda: seen.append(first.grad.item())))
    (3 * first * second).backward()
    assert seen == [3]


def test_a_scaler_tells_its_device_and_its_stage():
    scaler, opt = torch.amp.GradScaler("cpu"), torch.optim.SGD([torch.ones(1)])
    assert private.serves(scaler, torch.device("cpu"))
    assert not private.serves(scaler, torch.device("cuda"))
    assert private.scaler_record(scaler, opt)["stage"].name == "READY"


def test_a_buffer_can_be_replaced():
    private.buffers_of(layer := nn.BatchNorm1d(2))["running_mean"] = mean = torch.ones(2)
    assert layer.running_mean is mean


def test_hidden_code_is_not_compiled():
    hidden = private.never_compiled(lambda: torch.compiler.is_compiling())
    assert torch.compile(lambda: hidden(), backend="eager")() is False


def test_no_ddp_is_active_outside_a_pass_and_a_mark_leaves_the_values():
    private.mark_static_address([x := torch.ones(1)])
    assert private.active_ddp() is None
    assert x._dynamo_static_input_type == "unguarded"


def test_no_other_file_imports_a_private_module_or_reads_a_private_name_of_torch_or_numpy():
    found = set()
    for path in set(Path(tn.__file__).parent.rglob("*.py")) - {Path(private.__file__)}:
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
