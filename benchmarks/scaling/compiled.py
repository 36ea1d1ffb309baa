"""The kernels and bytes of a compiled step on a GPU, from the compiler's plan. It needs no GPU.

The step is traced on the meta device, and Inductor gets it with pretended CUDA tensors. It is
stopped once it has fused its kernels. This reads the compiler's private names.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from unittest import mock

import torch
from torch import nn
from torch.utils._pytree import tree_map_only

from .weights import Size, Stepper, weights


class _PlannedError(BaseException):
    pass


def _traced(model: nn.Module) -> tuple[torch.fx.GraphModule, list[torch.Tensor]]:
    def backend(graph: torch.fx.GraphModule, inputs: list[torch.Tensor]) -> Any:
        found.append((graph, inputs))
        return graph.forward

    found: list[Any] = []
    torch.compiler.reset()
    torch.compile(Stepper(model, "natashaw").opt.step, backend=backend, dynamic=False)()
    ((graph, inputs),) = found
    for node in graph.graph.nodes:
        moved = tree_map_only(torch.device, lambda _: torch.device("cuda", 0), node.args)
        node.args = moved
    graph.recompile()
    return graph, inputs


def each_kernel(model: nn.Module, read: Callable[[Any], Any]) -> list[Any]:
    """What `read` gives for each kernel in the step of a model on the meta device."""
    from torch._inductor import config, ir, scheduler
    from torch._inductor.compile_fx import compile_fx
    from torch._inductor.runtime.hints import DeviceProperties
    from torch._subclasses import FakeTensorMode

    def note(nodes: list[Any]) -> None:
        for node in nodes:
            is_output = isinstance(node.node, ir.MultiOutput)
            if not (is_output or isinstance(node, scheduler.NopKernelSchedulerNode)):
                found.append(read(node))
        raise _PlannedError

    found: list[Any] = []
    graph, inputs = _traced(model)
    with FakeTensorMode():
        inputs = [torch.empty(t.shape, dtype=t.dtype, device="cuda") for t in inputs]
    h100 = DeviceProperties("cuda", 0, 132, 90, 9, 65536, 2048, 1024, 32)
    # The passes that are left out would run kernels.
    without_a_gpu = {"use_joint_graph_passes": False, "shape_padding": False}
    with (
        mock.patch.object(DeviceProperties, "create", lambda _: h100),
        mock.patch.object(scheduler, "has_triton", lambda: True),
        config.patch(_post_fusion_custom_pass=note, fx_graph_cache=False, **without_a_gpu),
        torch.no_grad(),
        suppress(_PlannedError),
    ):
        compile_fx(graph, inputs)
    return found


def compiled_counts(size: Size) -> dict[str, str]:
    with torch.device("meta"):
        model = weights(*size)
    moved = each_kernel(model, lambda kernel: kernel.get_read_write_buffers_sizes())
    return {"Kernels": f"{len(moved):,}", "GB moved": f"{sum(moved) / 1e9:.1f}"}
