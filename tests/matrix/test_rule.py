"""The mathematics of both optimizers, against a naive transcription and against AdamW."""

from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn
from torch_natasha._matrix import forms

from . import naive
from .feeding import (
    MATRICES,
    both_classes,
    both_paths,
    feed,
    flattens_in_16_bits,
    moves,
    stream,
    trained,
    weights,
)

BETAS, EPS = (0.8, 0.9), 1e-9


def eventful(params, steps):
    gradients = stream(params, steps)
    for index, each in enumerate(gradients):
        each[0][2] = 0  # A masked row,
        each[0][:, 1] *= index < 15  # a column that stops,
        each[1] *= index >= 5  # a weight that starts late,
        each[2] += 5  # a steady gradient,
        each[4][3, 7] *= 1e4 if index == 21 else 1  # a spike,
        each[5][index % 2 :: 2] = 0  # and a table.
    return gradients


@both_paths
@pytest.mark.parametrize("betas", [BETAS, (0.0, 0.99)], ids=str)
def test_it_matches_a_naive_transcription(device, rank, betas):
    params = weights(device)
    steps, expected = eventful(params, 60), []
    for i, p in enumerate(params):
        gradients = [each[i].numpy(force=True) for each in steps]
        updates = naive.updates(gradients, *betas, EPS, p.shape in MATRICES, rank)
        expected.append(naive.descend(p.numpy(force=True), updates, 0.02, 0.1))
    trained(tn.NatashaW, params, steps, lr=0.02, betas=betas, weight_decay=0.1, eps=EPS, rank=rank)
    for p, value in zip(params, expected, strict=True):
        np.testing.assert_allclose(p.numpy(force=True), value, rtol=0, atol=1e-7)


@both_classes
@both_paths
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_streaming_in_chunks_gives_the_same_run(device, kind, rank, dtype, monkeypatch):
    def run():
        shapes = [(61, 5), (5, 70), (5, 9, 2, 2), (3, 17, 90), (3, 17, 18), (99,), (40, 2)]
        params = weights(device, shapes, dtype)
        return trained(kind, params, stream(params, 6), rank=rank, weight_decay=0.1)

    whole = run()
    monkeypatch.setattr(forms, "_MOST_ENTRIES", 32)
    for p, expected in zip(run(), whole, strict=True):
        if dtype is torch.float64:
            torch.testing.assert_close(p, expected, rtol=0, atol=1e-9)
        else:  # The rounding has the same noise, so that few entries go the other way.
            assert (p == expected).float().mean() > (0.6 if flattens_in_16_bits(device) else 0.9)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    "ours",
    [
        partial(tn.NatashaW, precondition=False),
        partial(tn.NatashaK, precondition=False),
    ],
    ids=["W", "K"],
)
def test_without_the_preconditioner_it_is_adamw(device, dtype, maximize, ours):
    def run(kind):
        params = weights(device, dtype=dtype)
        groups = [{"params": params[:4]}, {"params": params[4:], "weight_decay": 0, "eps": 0.1}]
        opt = kind(groups, betas=(0.9, 0.99), weight_decay=0.1, maximize=maximize)
        steps = stream(params, 25)
        for index in (0, 1, 7, 8):
            steps[index][1] = steps[index + 1][4] = None
        return feed(opt, steps, torch.optim.lr_scheduler.OneCycleLR(opt, 0.05, 30).step)

    torch.testing.assert_close(run(ours), run(torch.optim.AdamW), rtol=0, atol=1e-12)


@both_classes
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 3e-3)])
@pytest.mark.parametrize("scale", [1e-9, 1e-4, 1e4, 1e12])
def test_the_scale_of_the_loss_does_not_matter(device, kind, dtype, tolerance, scale):
    if flattens_in_16_bits(device):  # They amplify rounding, which a power of two leaves as it is.
        scale = 2.0 ** round(np.log2(scale))
    steps = stream(weights(device, dtype=dtype), 20)
    scaled = [[scale * gradient for gradient in gradients] for gradients in steps]
    results = [
        trained(kind, weights(device, dtype=dtype), each, eps=None) for each in (steps, scaled)
    ]
    torch.testing.assert_close(*results, rtol=0, atol=tolerance)


@both_classes
@pytest.mark.parametrize("scale", [1e-30, 1e20, 1e36])
def test_a_gradient_whose_square_is_out_of_range_counts(device, kind, scale):
    params = weights(device, dtype=torch.float32)
    opt = kind(params, lr=0.2, weight_decay=0.0, total_steps=300, eps=None)
    for _ in range(300):
        feed(opt, [[scale * p.detach() for p in params]])
    assert max(p.abs().max() for p in params) < 0.1


@both_classes
@both_paths
@pytest.mark.parametrize("shape", [(16, 16), (16, 64)], ids=str)
def test_rounding_errors_in_a_gradient_of_low_rank_are_not_magnified(device, kind, rank, shape):
    (p,) = weights(device, [shape], torch.float32)
    direction = torch.randn(16, device=device).sign() / 4  # So that Adam's divisor keeps the rank.
    steps = [[torch.outer(direction, torch.randn_like(p[0]))] for _ in range(20)]
    moved = moves(kind([p], weight_decay=0.0, rank=rank), steps).sum(0)
    assert (moved - torch.outer(direction, direction @ moved)).norm() < 0.01 * moved.norm()


@both_classes
def test_entries_without_a_gradient_only_decay_and_all_others_move_at_once(device, kind):
    params, start = weights(device), weights(device)
    masks = [torch.rand_like(p) < 0.7 for p in params]
    steps = [[g * mask for g, mask in zip(gs, masks, strict=True)] for gs in stream(params, 12)]
    trained(kind, params, steps, weight_decay=0.5)
    for p, before, mask in zip(params, start, masks, strict=True):
        torch.testing.assert_close(p[~mask], before[~mask] * 0.9925**12, rtol=1e-14, atol=0)
    params = trained(kind, weights(device), steps[:1], weight_decay=0.0)
    for p, before, mask in zip(params, start, masks, strict=True):
        assert torch.equal(p != before, mask)


@both_classes
def test_a_symmetric_weight_stays_symmetric(device, kind):
    (p,) = weights(device, [(12, 12)])
    p.data += p.data.T.clone()
    trained(kind, [p], [[g + g.T] for (g,) in stream([p], 30)])
    torch.testing.assert_close(p, p.T)


@both_classes
def test_entries_whose_gradient_has_stopped_come_to_rest(device, kind):
    (p,) = weights(device, [(24, 12)])
    live = torch.rand_like(p) < 0.5
    steps = [[g * (live | (index < 50))] for index, (g,) in enumerate(stream([p], 200))]
    moved = moves(kind([p], weight_decay=0.0), steps)[150:].abs().sum(0)
    assert moved[~live].max() < 0.01 * moved[live].mean()


@both_classes
def test_the_units_of_an_input_do_not_change_the_steps(device, kind):
    steps, units = stream(weights(device, [(9, 6)]), 20), torch.logspace(-3, 3, 6, device=device)
    runs = [steps, [[g * units] for (g,) in steps]]
    torch.testing.assert_close(*(trained(kind, weights(device, [(9, 6)]), r, eps=0) for r in runs))


@pytest.mark.parametrize("shape", [(300, 16), (16, 16)], ids=str)
def test_a_steady_gradient_moves_a_weight_at_least_as_far_as_adamw_does(device, shape):
    """As the tokens' frequencies move an output layer: a pattern of rank 1, under some noise."""
    (p,) = weights(device, [shape])
    pattern = torch.outer(torch.randn_like(p[:, 0]), torch.randn_like(p[0])).sign()
    steps = [[pattern + 0.5 * torch.randn_like(p)] for _ in range(50)]
    ours, adamws = (
        -(moves(kind([p], weight_decay=0.0), steps).sum(0) * pattern).mean()
        for kind in (tn.NatashaW, torch.optim.AdamW)
    )
    assert ours > adamws > 0


@both_classes
def test_a_late_token_learns_and_one_that_has_stopped_comes_to_rest(device, kind):
    table = nn.Embedding(100, 80).to(device)
    target = torch.randn(100, 80).to(device)
    lr = 0.05 if kind is tn.NatashaW else 0.01
    opt = kind(table.parameters(), lr=lr, weight_decay=0.0)

    def train(first, last, steps):
        start = table.weight.detach().clone()
        for _ in range(steps):
            tokens = torch.randint(first, last, (64,)).to(device)
            opt.zero_grad()
            F.mse_loss(table(tokens), target[tokens]).backward()
            opt.step()
        return (table.weight.detach() - start).abs().amax(1)

    assert train(0, 99, 100)[99] == 0
    train(1, 100, 200)  # As with Adam, a new row's steps are long until its mean square is learned.
    assert train(1, 100, 100)[0] < 1e-3
    assert F.mse_loss(table.weight[99], target[99]) < 0.05


@both_classes
def test_long_silence_leaves_no_denormal_numbers_to_slow_a_cpu(kind):
    opt = kind(params := weights("cpu", dtype=torch.float32), betas=(0.6, 0.5), rank=3)
    steps = stream(params, 10)
    feed(opt, steps)
    for _ in range(40):
        feed(opt, [[0 * gradient for gradient in steps[0]]] * 6)
        for slot in opt.state.values():
            assert not any(((v.abs() > 0) & (v.abs() < 1.2e-38)).any() for v in slot.values())
    assert moves(opt, steps)[-1].abs().mean() > 1e-4


@pytest.mark.parametrize("shape", [(40, 90), (90, 40)], ids=str)
def test_the_cheap_path_finds_the_top_singular_vectors(device, shape):
    (p,) = weights(device, [shape], torch.float32)
    gradient = stream([p], 1)[0][0]
    feed(opt := tn.NatashaW([p], rank=3), [[gradient]] * 30)
    left, _, right = torch.linalg.svd(gradient.sign())
    expected = left[:, :3] if shape[0] < shape[1] else right[:3].T
    overlap = (expected.T @ opt.state[p]["basis"][0]).abs()
    torch.testing.assert_close(overlap, torch.eye(3, device=device), rtol=0, atol=0.01)
