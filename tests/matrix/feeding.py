"""Bare weights, and streams of gradients to step them by."""

import pytest
import torch
from torch import nn

import torch_natasha as tn
from torch_natasha._matrix import forms

MATRICES = [(7, 6), (7, 6), (5, 9), (6, 6), (5, 70), (30, 5), (5, 2, 2, 2), (2, 17, 18)]
SHAPES = [*MATRICES, (1, 7), (40, 2), (6,), ()]
both_paths = pytest.mark.parametrize("rank", [None, 3])
both_classes = pytest.mark.parametrize("kind", [tn.NatashaW, tn.NatashaK], ids=["W", "K"])


def flattens_in_16_bits(device):
    return forms.iteration_dtype(device, torch.float32) is torch.float16


def weights(device, shapes=SHAPES, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    drawn = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes)
    return [nn.Parameter(values.to(device, dtype)) for values in drawn]


def stream(params, steps):
    """Correlated gradients, as a list for each step."""
    generator = torch.Generator().manual_seed(1)

    def draw(p):
        dtype = torch.complex64 if p.is_complex() else torch.float32
        noise = torch.randn(p.shape, generator=generator, dtype=dtype)
        return noise.cumsum(0).cumsum(-1).to(p.device, p.dtype)

    return [[draw(p) for p in params] for _ in range(steps)]


def feed(opt, steps, after=lambda: None):
    params = [p for group in opt.param_groups for p in group["params"]]
    for gradients in steps:
        for p, gradient in zip(params, gradients, strict=True):
            p.grad = None if gradient is None else gradient.clone()
        opt.step()
        after()
    return params


def trained(kind, params, steps, **options):
    return feed(kind(params, **{"lr": 0.015} | options), steps)


def moves(opt, steps):
    """How far each step moves the first weight."""
    p = opt.param_groups[0]["params"][0]
    path = [p.detach().clone()]
    feed(opt, steps, lambda: path.append(p.detach().clone()))
    return torch.stack(path).diff(dim=0)
