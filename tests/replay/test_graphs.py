"""CUDA graphs and cuDNN: mocks that follow torch's source, and the real ones on a GPU."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn

from ..gpu.checks import compiles
from ..rig import Rig, assert_same, regression, smooth
from ..roster import both_loops

on_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


class Graph:
    """As in torch/cuda/graphs.py: it reads the memory that it captured, and writes its own."""

    def __init__(self, weight):
        self.weight = weight.detach()
        self.loss, self.gradient = torch.zeros(()), torch.zeros_like(weight)

    def replay(self, target):
        self.gradient.copy_((self.weight - target) * target.abs())
        self.loss.copy_(((self.weight - target) * self.gradient).sum() / 2)
        return self.loss


class Graphed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, weight, graph, target):
        ctx.graph = graph
        return graph.replay(target).detach()

    @staticmethod
    def backward(ctx, _):
        return ctx.graph.gradient.detach(), None, None


def run(kind, size, captured_at):
    weight, targets = torch.zeros(size, requires_grad=True), torch.tensor([1.0, -2.0, 3.0])
    opt, graph, seen = tn.SVRG([weight], 0.1, snapshot_batches=3, inner_steps=4), None, []

    def closure():
        if graph and kind == "whole pass":
            return graph.replay(target)
        opt.zero_grad()
        eager = ((weight - target).square() * target.abs()).sum() / 2
        (loss := Graphed.apply(weight, graph, target) if graph else eager).backward()
        return loss

    for step in range(14):
        target = targets[step % 3]
        if step == captured_at:
            graph = Graph(weight)
            if kind == "whole pass":
                opt.zero_grad()
                Graphed.apply(weight, graph, target).backward()
        seen.append((opt.step(closure).item(), weight.grad[0].item(), weight[0].item()))
    return seen


@pytest.mark.parametrize("captured_at", [0, 3])
def test_a_graphed_callable_gives_the_eager_run(captured_at):
    ours, eager = run("callable", 2, captured_at), run("callable", 2, None)
    torch.testing.assert_close(ours, eager, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("captured_at", [0, 3])
def test_a_graph_of_the_whole_pass_is_refused(captured_at):
    with pytest.raises(RuntimeError, match="make_graphed_callables"):
        run("whole pass", 2, captured_at)


@both_loops
def test_dropout_that_is_seeded_only_when_the_generator_is_set_is_replayed(monkeypatch, loop):
    """As `get_dropout_state` in aten/src/ATen/native/cudnn/RNN.cpp has it."""
    hidden, set_state, masks = [], torch.set_rng_state, []
    monkeypatch.setattr(torch, "set_rng_state", lambda state: (hidden.clear(), set_state(state)))
    rig = Rig("STORM", loop, model=smooth)

    def loss(batch):
        if not hidden:
            hidden.append(torch.Generator().manual_seed(int(torch.randint(2**62, ()))))
        masks.append(float(torch.rand((), generator=hidden[0])))
        return F.mse_loss(rig.model(batch[0]) * masks[-1], batch[1])

    rig.loss = loss
    for _ in range(6):
        loss(rig.batch)  # Some other use of the layer.
        masks.clear()
        rig.step()
        assert len(masks) > len(set(masks)) == 1


GRAPHS = {
    "callable": lambda model, x: torch.cuda.make_graphed_callables(model, (x.clone(),)),
    "compiled": lambda model, _: torch.compile(model, mode="reduce-overhead"),
}


@on_a_gpu
@both_loops
@compiles
@pytest.mark.parametrize("kind", GRAPHS)
def test_cuda_graphs_give_the_eager_run(loop, kind):
    rig, eager = (Rig("SVRG", loop, "cuda", model=smooth, batches=regression(32)) for _ in range(2))
    rig.model = GRAPHS[kind](rig.model, rig.batch[0])
    torch.testing.assert_close(rig.run(20).weights(), eager.run(20).weights(), rtol=0, atol=1e-4)


@on_a_gpu
def test_cuda_replays_cudnns_own_dropout():
    rig = Rig("SVRG", device="cuda", model=lambda: nn.LSTM(3, 2, 2, dropout=0.5), lr=0.0)
    seen = []
    rig.loss = lambda b: seen.append(F.mse_loss(rig.model(b[0])[0], b[1])) or seen[-1]
    for _ in range(10):
        seen.clear()
        rig.step()
        assert_same(seen[-1], seen[0])
