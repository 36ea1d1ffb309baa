"""The mathematics of both optimizers, against a naive transcription and against AdamW."""

import math
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn
from torch_natasha._rule.execution import execute
from torch_natasha._rule.numerics import orthonormalize
from torch_natasha._rule.plan import Request, plan

from . import naive
from .feeding import MATRICES, RANK, both_classes, feed, moves, stream, trained, weights

BETAS, EPS = (0.8, 0.9), 1e-9


def naive_directions(gradients, size):
    """Returns them with NatashaK's width factor."""
    shape = gradients[0].shape
    if shape not in MATRICES:
        return naive.adam(gradients, *BETAS, EPS), 1.0
    if len(shape) == 3:
        each = [naive.matrix(own, *BETAS, EPS, *size) for own in np.stack(gradients, 1)]
        return map(np.stack, zip(*each, strict=True)), 1.0
    factor = min(1, 128 / shape[1]) / min(5, math.sqrt(math.prod(shape[2:])))
    return naive.matrix([g.reshape(len(g), -1) for g in gradients], *BETAS, EPS, *size), factor


@pytest.mark.parametrize(
    ("kind", "options"), [(tn.NatashaW, {}), (tn.NatashaK, {}), (tn.NatashaK, {"outer_steps": 7})]
)
def test_it_matches_a_naive_transcription(device, kind, options):
    params = weights(device)
    steps = stream(params, 162)
    for index, gradients in enumerate(steps):
        gradients[0][2] = 0  # A masked row,
        gradients[0][:, 1] *= index < 15  # a column that stops,
        gradients[1] *= index >= 5  # a weight that starts late,
        gradients[5][3, 7] *= 1e4 if index == 21 else 1  # and a spike.
    expected = []
    for i, p in enumerate(params):
        size = (3, 0.22) if kind is tn.NatashaK else (1.5, 1.5)
        directions, factor = naive_directions([g[i].numpy(force=True) for g in steps], size)
        factor = factor if kind is tn.NatashaK else 1
        expected.append(
            naive.descend(p.numpy(force=True), directions, 0.02, 0.1, factor, **options)
        )
    trained(kind, params, steps, lr=0.02, betas=BETAS, weight_decay=0.1, eps=EPS, **options)
    for p, value in zip(params, expected, strict=True):
        np.testing.assert_allclose(p.numpy(force=True), value, rtol=0, atol=1e-9)


@pytest.mark.parametrize("shape", [(7, 6), (3, 6)], ids=str)
def test_the_step_for_snapshots_matches_a_naive_transcription(device, shape):
    (p,) = weights(device, [shape])
    plain, corrected = torch.stack([g for (g,) in stream([p], 40)]).chunk(2)
    directions = naive.corrected_matrix(plain.cpu().numpy(), corrected.cpu().numpy(), *BETAS, EPS)
    expected = naive.descend(p.numpy(force=True), directions, 0.02, 0)
    opt = tn.NatashaW([p], 0.02, BETAS, EPS, rank=RANK)
    for g, c in zip(plain, corrected, strict=True):
        execute(plan(opt.param_groups, opt.state, opt._roles, {p: g}, Request(corrected={p: c})))
    np.testing.assert_allclose(p.numpy(force=True), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    "ours",
    [
        partial(tn.NatashaW, precondition=False),
        partial(tn.NatashaK, precondition=False),
        partial(tn.NatashaK, rank=0, eps=1e-8),
    ],
    ids=["W", "K", "K at rank 0"],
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
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
@pytest.mark.parametrize("scale", [1e-10, 1e-4, 1e4, 1e12])
def test_the_scale_of_the_loss_does_not_matter(device, kind, dtype, tolerance, scale):
    steps = stream(weights(device, dtype=dtype), 20)
    scaled = [[scale * gradient for gradient in gradients] for gradients in steps]
    results = [trained(kind, weights(device, dtype=dtype), each) for each in (steps, scaled)]
    torch.testing.assert_close(*results, rtol=0, atol=tolerance)


@both_classes
@pytest.mark.parametrize("scale", [1e-30, 1e20, 1e36])
def test_a_gradient_whose_square_is_out_of_range_counts(device, kind, scale):
    params = weights(device, dtype=torch.float32)
    opt = kind(params, lr=0.2, weight_decay=0.0, total_steps=300)
    for _ in range(300):
        feed(opt, [[scale * p.detach() for p in params]])
    assert max(p.abs().max() for p in params) < 0.1


@both_classes
def test_a_gradient_of_low_rank_moves_the_weight_within_its_span(device, kind):
    (p,) = weights(device, [(4, 4)], torch.float32)
    direction = torch.tensor([0.5, 0.5, -0.5, 0.5], device=device)  # Its rows are even already.
    steps = [[torch.outer(direction, torch.randn_like(direction))] for _ in range(41)]
    moved = moves(kind([p], weight_decay=0.0), steps)[1:].sum(0)
    assert (moved - torch.outer(direction, direction @ moved)).norm() < 0.05 * moved.norm()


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
@pytest.mark.parametrize("spike", ["one entry", "one direction"])
@pytest.mark.parametrize("at", [97, 103])  # Refreshes are at 96 and 104.
def test_it_survives_a_huge_gradient_in_a_new_direction(device, kind, spike, at):
    def losses(kind, size):
        torch.manual_seed(0)
        p, target = torch.zeros(96, 80, device=device), torch.randn(96, 80).to(device) / 4
        opt, found = kind([p], lr=0.01, weight_decay=0.0), []
        for count in range(1, 301):
            x = (torch.randn(80, 32) * torch.linspace(1, 0.05, 80)[:, None]).to(device)
            gradient = (p - target) @ x @ x.T
            new = F.normalize(torch.randn(96, 1) * torch.randn(80), dim=(0, 1)).to(device)
            if spike == "one entry":
                new.zero_()[5, 79] = 1
            feed(opt, [[gradient + size * (count == at) * gradient.norm() * new]])
            found.append(float((p - target).norm() / target.norm()))
        return found

    shaken = losses(kind, 1e4)
    assert max(shaken[at:]) < 2 * shaken[at - 2]
    assert shaken[-1] < 0.8 * max(shaken[at:])
    if spike == "one direction":  # It all but stops AdamW.
        assert shaken[-1] < 0.5 * losses(torch.optim.AdamW, 1e4)[-1]


@both_classes
@pytest.mark.parametrize("precondition", [None, True])
def test_a_late_token_learns_and_one_that_has_stopped_comes_to_rest(device, kind, precondition):
    table = nn.Embedding(100, 80).to(device)
    target = torch.randn(100, 80).to(device)
    lr = 0.05 if kind is tn.NatashaW else 0.01
    opt = kind(table.parameters(), lr=lr, weight_decay=0.0, precondition=precondition)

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
def test_long_silence_leaves_no_denormal_numbers(device, kind):
    opt = kind(params := weights(device, dtype=torch.float32), betas=(0.6, 0.5), rank=RANK)
    steps = stream(params, 10)
    feed(opt, steps)
    for _ in range(40):
        feed(opt, [[0 * gradient for gradient in steps[0]]] * 6)
        for slot in opt.state.values():
            assert not any(((v.abs() > 0) & (v.abs() < 1.2e-38)).any() for v in slot.values())
    assert moves(opt, steps)[-1].abs().mean() > 1e-4


@pytest.mark.parametrize("rank", [1, 5, 64])
def test_a_basis_is_orthonormal_in_float32_after_a_gradient_of_low_rank(device, rank):
    old = torch.linalg.qr(torch.randn(20, 300, 64, dtype=torch.float64)).Q
    gradient = torch.randn(20, 300, rank, dtype=torch.float64)
    image = F.normalize(gradient @ (gradient.mT @ old), dim=(1, 2)) + 1e-4 * old
    basis, succeeded = orthonormalize(image.to(device, torch.float32), lambda x: x)
    assert succeeded.all()
    expected = torch.linalg.qr(image).Q
    overlap = (expected.mT @ basis.cpu().double()).abs()
    torch.testing.assert_close(
        overlap, torch.eye(64).double().expand(20, 64, 64), rtol=0, atol=2e-3
    )
