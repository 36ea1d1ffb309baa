"""`torch.compile(opt.step)`, `fused` and `capturable` all give the eager run."""

import functools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import torch_natasha as tn
from torch_natasha._matrix import stepper

from ..rig import assert_same
from .feeding import both_classes, both_paths, feed, flattens_in_16_bits, stream, trained, weights

SHAPES = [(7, 6), (7, 6), (5, 9), (6,)]
OPTIONS = {"lr": 0.015, "weight_decay": 0.1, "total_steps": 40}
compiles = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:bf16 and fp16 are mixed"
)


@pytest.fixture(autouse=True)
def _fresh_compiler(monkeypatch):
    monkeypatch.setattr(stepper, "_compiler", stepper._Compiler())
    torch.compiler.reset()


def steps_with_a_nan(params, count=34):
    steps = stream(params, count)
    steps[11][2][0, 0] = torch.nan
    return steps


@pytest.mark.slow
@compiles
@both_classes
@pytest.mark.parametrize(
    ("how", "options"),
    [("step", {"lr": torch.tensor(0.015625)}), ("step", {"rank": 3}), ("fused", {})],
    ids=["tensor lr", "rank", "fused"],
)
def test_there_is_one_graph_whatever_the_schedule_and_the_missing_gradients(
    device, kind, how, options, monkeypatch
):
    def backend(graph, _):
        graphs.append([str(node.target) for node in graph.graph.nodes])
        return graph.forward

    graphs, steps = [], steps_with_a_nan(weights(device, SHAPES))
    for index in range(0, 34, 3):
        steps[index][index % 4] = None
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    opt = kind(weights(device, SHAPES), **OPTIONS | options, fused=how == "fused")
    if how == "step":
        opt.step = torch.compile(opt.step)
    expected = trained(kind, weights(device, SHAPES), steps, **OPTIONS | options)
    torch.testing.assert_close(feed(opt, steps), expected, rtol=0, atol=1e-7)
    assert [any("bmm" in name for name in graph) for graph in graphs] == [True]


@pytest.mark.slow
@compiles
def test_fused_gives_the_eager_run_through_the_real_compiler(device):
    def start():
        return weights(device, [(7, 6)], torch.float32) + weights(device, [(6,)], torch.bfloat16)

    fused, eager = (
        trained(tn.NatashaW, start(), stream(start(), 12), fused=f) for f in (True, False)
    )
    share = 0.15 if flattens_in_16_bits(device) else 0.01  # Fusing skips some roundings.
    assert (fused[0] - eager[0]).norm() < share * (eager[0] - start()[0]).norm()
    torch.testing.assert_close(fused[1], eager[1], rtol=0.01, atol=1e-3)
    assert stepper._compiler.works


@pytest.mark.slow
@compiles
@both_classes
def test_without_a_compiler_fused_warns_once_and_runs_eagerly(kind, monkeypatch):
    def broken(*_):
        raise OSError("no compiler")

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=broken))
    steps = stream(weights("cpu", [(6,)]), 12)
    with pytest.warns(UserWarning, match="could not compile") as caught:
        fused = trained(kind, weights("cpu", [(6,)]), steps, fused=True)
    assert sum("could not compile" in str(warning.message) for warning in caught) == 1
    torch.testing.assert_close(fused, trained(kind, weights("cpu", [(6,)]), steps))


class Graph(TorchDispatchMode):
    """As a CUDA graph does, it replays the operations with the same memory and the same numbers."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func not in (
            torch.ops.aten._local_scalar_dense.default,
            torch.ops.aten.lift_fresh.default,
        )
        self.calls.append((func, args, kwargs or {}, result := func(*args, **kwargs or {})))
        return result

    def replay(self):
        new = {}

        def current(value):
            return new.get(id(value), value)

        for func, args, kwargs, old in self.calls:
            args, kwargs = tree_map(current, (args, kwargs))
            with torch.no_grad():
                result = func(*args, **kwargs)
            pairs = zip(tree_leaves(old), tree_leaves(result), strict=True)
            new |= {id(a): b for a, b in pairs if isinstance(a, torch.Tensor)}


@both_classes
@both_paths
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_replays_of_one_captured_step_make_the_whole_run(device, kind, dtype, rank):
    def make(**options):
        lr = torch.tensor(0.015625, device=device)
        return kind(weights(device, SHAPES, dtype), **OPTIONS | {"lr": lr, "rank": rank} | options)

    opt, steps = make(capturable=True), steps_with_a_nan(weights(device, SHAPES, dtype))
    params = feed(opt, steps[:1])
    graph = Graph()
    for index, gradients in enumerate(steps[1:]):
        torch._foreach_copy_([p.grad for p in params], gradients)
        if index:
            graph.replay()
        else:
            with graph:
                opt.step()
    assert_same(params, feed(make(capturable=True), steps))
    if dtype is torch.float64:
        torch.testing.assert_close(params, feed(make(), steps), rtol=0, atol=1e-6)


@both_classes
def test_a_run_may_become_capturable_and_stop_being_so(device, kind):
    opt, steps = kind(weights(device), **OPTIONS), stream(weights(device), 30)
    for start in range(0, 30, 10):
        opt.param_groups[0]["capturable"] = start == 10
        params = feed(opt, steps[start : start + 10])
    expected = feed(kind(weights(device), **OPTIONS), steps)
    torch.testing.assert_close(params, expected, rtol=0, atol=1e-6)
