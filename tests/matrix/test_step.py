"""What both optimizers offer in AdamW's loop."""

import collections
import copy
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_natasha as tn

from ..rig import assert_same, through_disk
from .feeding import both_classes, both_paths, feed, stream, trained, weights


@both_classes
def test_a_weight_is_the_same_alone_as_beside_others_that_come_and_go(device, kind):
    steps = stream(weights(device), 24)
    for index, gradients in enumerate(steps):
        gradients[-1] *= 1e10
        gradients[1] = None if index in (0, 1, 2, 9, 11, 14) else gradients[1]
    together = trained(kind, weights(device), steps)
    for index in (0, 1, -2):
        alone = trained(kind, [weights(device)[index]], [[gs[index]] for gs in steps])[0]
        torch.testing.assert_close(together[index], alone, rtol=0, atol=1e-10)


@both_classes
@both_paths
def test_a_weight_without_a_gradient_is_not_written_and_keeps_its_state(device, kind, rank):
    opt = kind(params := weights(device), rank=rank, weight_decay=0.1)
    steps = stream(params, 20)
    feed(opt, steps[:7])
    before, version = copy.deepcopy((params[1], opt.state[params[1]])), params[1]._version
    feed(opt, [[gradients[0], None, *gradients[2:]] for gradients in steps[7:]])
    assert_same((params[1], opt.state[params[1]]), before)
    assert params[1]._version == version


@both_classes
@both_paths
@pytest.mark.parametrize("poison", [math.nan, math.inf, -math.inf])
def test_a_non_finite_gradient_changes_nothing(device, kind, rank, poison):
    opt = kind(params := weights(device), rank=rank, weight_decay=0.1)
    for count, gradients in enumerate(stream(params, 8), 1):
        feed(opt, [gradients])
        before = copy.deepcopy((params, list(opt.state.values())))
        gradients[2][0, 0] = poison
        feed(opt, [gradients])
        assert_same((params, list(opt.state.values())), before)
        if kind is tn.NatashaK:
            assert opt.stats.skipped_batches == opt.stats.updates == count
            assert math.isfinite(opt.stats.grad_norm)


@both_classes
@both_paths
def test_an_edit_of_the_weights_is_kept_and_a_rate_of_zero_stops_them(device, kind, rank):
    steps, options = stream(weights(device), 14), {"rank": rank, "lr": 0.015, "weight_decay": 0.0}
    opt = kind(params := weights(device), **options)
    feed(opt, steps[:7])[0].data += 3
    expected = trained(kind, weights(device), steps, **options)
    torch.testing.assert_close(feed(opt, steps[7:])[0], expected[0] + 3)
    opt.param_groups[0]["lr"], before = 0.0, copy.deepcopy(params)
    assert_same(feed(opt, steps), before)


@both_classes
def test_layout_sparsity_and_a_tensor_rate_do_not_change_the_run(device, kind):
    steps, params = stream(weights(device), 12), weights(device)
    params[6].data = params[6].data.contiguous(memory_format=torch.channels_last)
    params[2].data = params[2].data.T.contiguous().T
    params.append(nn.Parameter(params[0].new_zeros(0, 3)))
    other = [[gs[0].to_sparse(), *gs[1:], params[-1].detach()] for gs in steps]
    trained(kind, params, other, lr=torch.tensor(0.015, dtype=torch.float64))
    torch.testing.assert_close(params[:-1], trained(kind, weights(device), steps))
    assert params[6].is_contiguous(memory_format=torch.channels_last)


@both_classes
def test_a_complex_weight_is_a_real_one_with_twice_the_columns(device, kind):
    (p,) = weights(device, [(7, 6)], torch.complex128)
    steps, twin = stream([p], 12), torch.view_as_real(p.detach()).flatten(1).clone()
    trained(kind, [twin], [[torch.view_as_real(g).flatten(1)] for (g,) in steps])
    trained(kind, [p], steps)
    torch.testing.assert_close(torch.view_as_real(p.detach()).flatten(1), twin)


@both_classes
def test_gradients_are_left_as_they_are_and_no_random_number_is_drawn(device, kind):
    steps, noise = stream(weights(device), 3), torch.get_rng_state()
    assert_same([p.grad for p in trained(kind, weights(device), steps)], steps[-1])
    assert_same(torch.get_rng_state(), noise)


@both_classes
@both_paths
@pytest.mark.parametrize("precision", ["high", "medium"])
def test_autocast_and_a_reduced_matmul_precision_do_not_change_the_run(
    device, kind, rank, precision
):
    def run():
        params = weights(device, dtype=torch.float32)
        return trained(kind, params, stream(params, 3), rank=rank)

    if rank and device.type == "cuda":
        precision = "highest"  # There the thin products follow TF32, as documented.
    expected = run()
    torch.set_float32_matmul_precision(precision)
    try:
        with torch.autocast(device.type):
            result = run()
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(result, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("scale", [1.0, 1e25])
def test_max_grad_norm_is_torchs_clipping(device, scale):
    def start():
        return weights(device, dtype=torch.float32)

    steps = stream(start(), 12)
    norms = [torch.nn.utils.get_total_norm(gradients) for gradients in steps]
    limit = float(min(norms) if scale > 1 else sorted(norms)[6])
    clipped = [[g * min(1, limit / n) for g in gs] for gs, n in zip(steps, norms, strict=True)]
    scaled = [[scale * g for g in gradients] for gradients in steps]
    result = trained(tn.NatashaK, start(), scaled, max_grad_norm=limit)
    torch.testing.assert_close(result, trained(tn.NatashaK, start(), clipped), rtol=0, atol=2e-3)


class Kernels(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **kwargs or {})


@both_classes
@both_paths
def test_a_step_reads_no_device_and_its_kernels_do_not_grow_with_the_layers(kind, rank):
    def kernels(layers):
        params = weights("meta", [(7, 6), (7,)] * layers)  # Any read of a meta tensor raises.
        opt = kind(params, rank=rank, weight_decay=0.1, total_steps=20)
        for p in params:
            p.grad = torch.zeros_like(p)
        opt.step()
        with Kernels() as counted:
            for _ in range(11):
                opt.step()
        return counted.count

    assert kernels(2) == kernels(20) > 0


@both_classes
@pytest.mark.parametrize(
    "options",
    [
        {"betas": 0.9}, {"betas": (0.9, 1.0)}, {"rank": 0}, {"rank": 1.5}, {"eps": -1.0},
        {"maximize": 1}, {"weight_decay": -1}, {"lr": math.nan}, {"precondition": "yes"},
        {"total_steps": 0}, {"total_steps": 10.5},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_named_for_the_optimizer_and_for_a_group(kind, options):
    first, second = weights("cpu", [(2,), (2,)])
    opt, message = kind([first]), f"^{next(iter(options))} must be"
    with pytest.raises(ValueError, match=message):
        kind([first], **options)
    with pytest.raises(ValueError, match=message):
        opt.add_param_group({"params": [second], **options})
    assert len(opt.param_groups) == 1


@pytest.mark.parametrize("option", ["amsgrad", "differentiable"])
def test_an_option_that_natashaw_cannot_honour_is_refused_mid_run_too(option):
    feed(opt := tn.NatashaW(params := weights("cpu")), stream(params, 1))
    before, opt.param_groups[0][option] = [p.detach().clone() for p in params], True
    with pytest.raises(ValueError, match=f"^{option} must be False"):
        feed(opt, stream(params, 1))
    assert_same([p.detach() for p in params], before)


@pytest.mark.parametrize("kind", [tn.NatashaW, tn.NatashaK])
@pytest.mark.parametrize("sequence", [list, collections.UserList, np.array, torch.tensor])
def test_betas_may_be_any_sequence(kind, sequence):
    opt = kind(params := weights("cpu", [(6, 6)]), lr=0.01, betas=sequence([0.5, 0.75]))
    feed(opt, stream(params, 1))
    assert through_disk(opt.state_dict())["param_groups"][0]["betas"] == (0.5, 0.75)


@both_classes
@both_paths
@pytest.mark.parametrize("shape", [lambda n: (n, 256), lambda n: (256, n), lambda n: (n * 256,)])
def test_what_a_step_borrows_does_not_grow_with_a_weights_length(kind, rank, shape, monkeypatch):
    class Largest(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and not func.is_view:
                self.entries = max(self.entries, result.numel())
            return result

    monkeypatch.setattr("torch_natasha._matrix.forms._MOST_ENTRIES", 2**18)
    p = torch.empty(shape(4096), device="meta", dtype=torch.bfloat16)
    feed(opt := kind([p], rank=rank), [[p]])
    with Largest() as largest:
        opt.step()
    assert largest.entries <= 2**18 + 1
