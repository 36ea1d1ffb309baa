"""NatashaW and NatashaK with a GPU's precision, graphs and compiler."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn

from ..matrix.feeding import both_classes, both_paths, feed, flattens_in_16_bits, stream, weights
from .checks import compiles, no_synchronisation, require_cuda

SHAPES = [(96, 32), (96, 32), (32, 32), (24, 80), (32,)]
OPTIONS = {"lr": 0.01, "weight_decay": 0.1, "total_steps": 60}


def moved(params, dtype=torch.float32):
    starts = weights("cpu", SHAPES, dtype)
    return [p.detach().cpu().double() - start for p, start in zip(params, starts, strict=True)]


def assert_moves_as_in_float64(params, kind, steps, tolerance=None, **options):
    tolerance = tolerance or (0.04 if flattens_in_16_bits(params[0].device) else 0.02)
    exact = kind(weights("cpu", SHAPES), **OPTIONS | options)
    expected = feed(exact, [[g.cpu().double() for g in step] for step in steps])
    for ours, theirs in zip(moved(params, params[0].dtype), moved(expected), strict=True):
        assert (ours - theirs).norm() < tolerance * theirs.norm()


def start(device, kind, dtype=torch.float32, **options):
    params = weights(device, SHAPES, dtype)
    return params, kind(params, **OPTIONS | options), stream(params, 60)


@both_classes
@both_paths
def test_the_step_never_waits_for_the_gpu(device, kind, rank):
    params, opt, steps = start(device, kind, rank=rank)
    feed(opt, steps[:1])
    with no_synchronisation(device):
        feed(opt, steps[1:])  # The count of skipped steps is sent twice and read once.
    assert_moves_as_in_float64(params, kind, steps, rank=rank)


@both_classes
@both_paths
def test_replays_of_a_cuda_graph_make_the_whole_run(device, kind, rank):
    require_cuda(device)
    params, opt, steps = start(device, kind, rank=rank, capturable=True)
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        feed(opt, steps[:2])
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        opt.step()
    for gradients in steps[2:]:
        torch._foreach_copy_([p.grad for p in params], gradients)
        graph.replay()
    assert_moves_as_in_float64(params, kind, steps, rank=rank)


@pytest.mark.filterwarnings("ignore:The CUDA Graph is empty")
@both_classes
@pytest.mark.parametrize("options", [{}, {"capturable": True, "lr": torch.tensor(0.01)}], ids=str)
def test_a_capture_that_would_freeze_the_learning_rate_is_refused(device, kind, options):
    require_cuda(device)
    _, opt, steps = start(device, kind, total_steps=None, **options)
    feed(opt, steps[:2])
    with pytest.raises(RuntimeError, match="capturable"), torch.cuda.graph(torch.cuda.CUDAGraph()):
        opt.step()


@pytest.mark.slow
@compiles
@pytest.mark.parametrize("how", ["fused", "reduce-overhead"])
def test_a_compiled_step_gives_the_run(device, how):
    require_cuda(device)
    from torch._dynamo.utils import counters

    torch.compiler.reset()
    counters.clear()
    params, opt, steps = start(device, tn.NatashaW, fused=how == "fused")
    if how != "fused":
        opt.step = torch.compile(opt.step, mode=how)
    feed(opt, steps[:4])
    with no_synchronisation(device):
        feed(opt, steps[4:])
    assert_moves_as_in_float64(params, tn.NatashaW, steps)
    assert counters["stats"]["unique_graphs"] == 1
    assert not counters["inductor"]["cudagraph_skips"]


@pytest.mark.slow
@compiles
def test_a_large_weight_that_is_alone_in_its_shape_compiles(device):
    """Its sums are split among blocks, which has crashed the compiler of torch 2.11."""
    require_cuda(device)
    torch.compiler.reset()
    ours, eager, start = (weights(device, [(1024, 768)], torch.float32) for _ in range(3))
    opt, steps = tn.NatashaW(ours, **OPTIONS), stream(ours, 4)
    opt.step = torch.compile(opt.step)
    (ours,), (eager,) = feed(opt, steps), feed(tn.NatashaW(eager, **OPTIONS), steps)
    assert (ours - eager).norm() < 0.15 * (eager - start[0]).norm()  # Fusing skips roundings.


@pytest.mark.slow
@compiles
@both_classes
def test_weights_of_one_entry_compile(device, kind):
    """Inductor merges their kernels with those of the step's own scalars."""
    require_cuda(device)
    torch.compiler.reset()

    def run(compile):
        params = weights(device, [(1,)] * 4, torch.float32)
        opt = kind([{"params": params[:1]}, {"params": params[1:]}], **OPTIONS)
        opt.step, steps = compile(opt.step), stream(params, 8)
        steps[3][2][0] = torch.nan
        return feed(opt, steps)

    torch.testing.assert_close(run(torch.compile), run(lambda step: step))


def test_bfloat16_weights_follow_the_run_but_for_their_rounding(device):
    params, opt, steps = start(device, tn.NatashaW, torch.bfloat16, lr=0.05)
    feed(opt, steps)
    assert_moves_as_in_float64(params, tn.NatashaW, steps, tolerance=0.25, lr=0.05)


def final_loss(device, scaler=None, **options):
    """A student of a fixed random network."""
    torch.manual_seed(0)
    teacher, model = (
        nn.Sequential(
            nn.Linear(16, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 8)
        ).to(device)
        for _ in range(2)
    )
    inputs = 3 * torch.randn(201, 64, 16).to(device)
    targets = teacher(inputs).detach()
    opt = tn.NatashaW(model.parameters(), lr=0.005, total_steps=200, **options)
    scaler = scaler or torch.amp.GradScaler(device.type, enabled=False)
    for x, y in zip(inputs[1:], targets[1:], strict=True):
        opt.zero_grad()
        with torch.autocast(device.type, torch.float16, enabled=scaler.is_enabled()):
            loss = F.mse_loss(model(x), y)
        scaler.scale(loss).backward()
        scaler.step(opt)
        scaler.update()
    return F.mse_loss(model(inputs), targets).item()


def test_the_precision_of_a_gpu_costs_no_loss(device, use_gpu_precision):
    expected = final_loss(torch.device("cpu"))
    use_gpu_precision()
    assert final_loss(device) == pytest.approx(expected, rel=0.03)


def test_tf32_in_the_thin_products_costs_no_loss(device):
    require_cuda(device)
    expected = final_loss(device, rank=8)
    torch.set_float32_matmul_precision("high")
    try:
        assert final_loss(device, rank=8) == pytest.approx(expected, rel=0.05)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_float16_under_a_scaler_that_overflows_costs_little_loss(device):
    scaler = torch.amp.GradScaler(device.type, init_scale=2.0**28)
    assert final_loss(device, scaler) < 1.25 * final_loss(device)
    assert scaler.get_scale() < 2.0**28


@pytest.mark.parametrize("shape", [(512, 64), (64, 64), (64, 128)], ids=str)
def test_16_bits_do_not_blow_up_a_gradient_of_low_rank(device, shape, use_gpu_precision):
    """Its first step is a sign pattern of rank 1, whose flattening is itself."""
    use_gpu_precision()
    p = torch.zeros(shape, device=device)
    p.grad = torch.outer(*(torch.randn(side, device=device) for side in shape))
    tn.NatashaW([p], lr=1.0).step()
    assert F.cosine_similarity(p.flatten(), -p.grad.sign().flatten(), dim=0) > 0.5
    assert p.square().mean().sqrt().item() == pytest.approx(0.5, rel=0.02)
