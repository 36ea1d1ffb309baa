"""A weight is read by its shape, and by nothing else."""

import gc

import pytest
import torch
from torch import nn

import torch_natasha as tn

from ..rig import assert_same
from .feeding import both_classes, feed, moves, stream, trained, weights


@pytest.mark.parametrize(
    ("shape", "by_default", "on_request"),
    [
        ((), "AdamW", "AdamW"),
        ((768,), "AdamW", "AdamW"),
        ((128, 768), "matrix", "matrix"),
        ((50000, 5), "matrix", "matrix"),
        ((5000, 4), "AdamW", "matrix"),
        ((1, 197, 768), "AdamW", "stacked matrices"),
        ((1, 3, 224, 224), "AdamW", "kernel"),
        ((64, 1, 1), "AdamW", "kernel"),
        ((8, 2048, 2), "AdamW", "kernel"),
        ((512, 512, 3), "kernel", "kernel"),
        ((64, 1, 7, 7), "kernel", "kernel"),
        ((8, 64, 16), "kernel", "kernel"),
        ((8, 17, 17), "stacked matrices", "stacked matrices"),
    ],
    ids=str,
)
def test_a_shape_is_read_as_documented(shape, by_default, on_request):
    for precondition, expected in ((None, by_default), (True, on_request), (False, "AdamW")):
        opt = tn.NatashaW([p := torch.empty(shape, device="meta")], precondition=precondition)
        assert f"1 of {shape}: {expected}" in repr(opt)
        assert feed(opt, [[p]])[0] in opt.state


@both_classes
def test_printing_the_optimizer_shows_the_names_of_a_module(kind):
    model = nn.ModuleDict({"tokens": nn.Embedding(20, 8), "conv": nn.Conv1d(6, 8, 5)})
    printed = repr(kind([{"params": model["tokens"]}, {"params": model["conv"], "rank": 2}]))
    assert "1 of (8, 6, 5): kernel, preconditioned at rank 2 (weight)\n" in printed
    assert "1 of (20, 8): matrix, preconditioned (tokens.weight)\n" in repr(kind(model))


@both_classes
def test_the_layer_that_holds_a_weight_does_not_matter(device, kind, monkeypatch):
    monkeypatch.setattr(gc, "get_objects", None)
    layers = [nn.Embedding(20, 8), nn.Linear(8, 20), nn.LayerNorm((20, 8))]
    steps = stream(weights(device, [(20, 8)]), 5)
    expected = trained(kind, weights(device, [(20, 8)]), steps)
    for layer in layers:
        (layer.weight,) = weights(device, [(20, 8)])
        assert_same(trained(kind, [layer.weight], steps), expected)


def test_stacked_experts_move_as_separate_matrices(device):
    (stacked,) = weights(device, [(3, 17, 40)])
    steps = stream([stacked], 14)
    for index, (gradient,) in enumerate(steps):
        gradient[1] *= 1e3 * (index % 3 > 0)
    matrices = [matrix.clone() for matrix in stacked.detach()]
    apart = trained(tn.NatashaW, matrices, [list(g) for (g,) in steps])
    torch.testing.assert_close(trained(tn.NatashaW, [stacked], steps)[0], torch.stack(apart))


@both_classes
@pytest.mark.parametrize("shape", [(5, 140), (70, 70), (90, 110)], ids=str)
def test_a_transposed_weight_moves_alike(device, kind, shape):
    (p,) = weights(device, [shape])
    steps, transposed = stream([p], 8), p.detach().T.contiguous()
    trained(kind, [transposed], [[g.T] for (g,) in steps])
    torch.testing.assert_close(transposed.T, trained(kind, [p], steps)[0])


@pytest.mark.parametrize(
    ("shape", "entry", "factor"),
    [
        ((256,), 1.0, 1),
        ((4, 256), 0.02, 1),
        ((8, 256), 0.02, 0.44),
        ((512, 256), 0.02, 0.44 / 2),
        ((2, 256, 512), 1.0, 0.44 / 4),
        ((64, 9000), 0.02, 0.44 / 2),
        ((8, 256, 3, 3), 0.02, 0.44 / 2 / 3),
        ((8, 3, 7, 7), 0.02, 0.44 / 5),
        ((512, 8), 0.75, 4.5),
        ((512, 8), 20.0, 8),
    ],
    ids=str,
)
def test_natashak_is_natashaw_times_a_factor_that_is_fixed_at_the_start(
    device, shape, entry, factor
):
    def path(kind, lr):
        p = torch.full(shape, entry, device=device, dtype=torch.float64)
        return moves(kind([p], lr=lr, betas=(0.9, 0.95), weight_decay=0.0), stream([p], 4))

    torch.testing.assert_close(path(tn.NatashaK, 2.0), path(tn.NatashaW, 2.0 * factor))
