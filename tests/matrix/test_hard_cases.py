"""Models on which a rule without a second moment for each entry loses to AdamW."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn

from .feeding import both_classes

pytestmark = pytest.mark.slow


def final_loss(kind, build, loss, steps, **recipe):
    """NatashaK takes no learning rate of AdamW's. The loss is on a larger, fresh batch."""
    torch.manual_seed(0)
    model = build()
    opt = kind(model.parameters(), **{} if kind is tn.NatashaK else recipe)
    scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda k: min((k + 1) / 6, 1 - k / steps))
    for _ in range(steps):
        opt.zero_grad()
        loss(model, 128).backward()
        opt.step()
        scheduler.step()
    return loss(model, 2048).item()


@both_classes
def test_a_large_vocabulary_at_a_low_learning_rate(device, kind):
    def build():
        layers = [nn.Embedding(2048, 32), nn.RMSNorm(32), nn.Linear(32, 2048, bias=False)]
        for layer in layers[::2]:
            nn.init.normal_(layer.weight, std=0.02)
        return nn.Sequential(*layers).to(device)

    def loss(model, count):
        first, other = torch.multinomial(1 / torch.arange(1.0, 2049), 2 * count, True).chunk(2)
        second = torch.where(torch.rand(count) < 0.5, first, other)
        return F.cross_entropy(model(first.to(device)), second.to(device))

    ours, adamws = (final_loss(k, build, loss, 100, lr=1e-3) for k in (kind, torch.optim.AdamW))
    assert ours < adamws


@both_classes
def test_one_input_in_other_units(device, kind):
    truth, units = torch.randn(12).to(device), torch.tensor([100.0] + [1.0] * 11, device=device)

    def build():
        return nn.Sequential(nn.Linear(12, 64), nn.ReLU(), nn.Linear(64, 1)).to(device)

    def unexplained(model, count):
        z = torch.randn(count, 12).to(device)
        return F.mse_loss(model(z * units)[:, 0], z @ truth) / truth.square().sum()

    assert final_loss(kind, build, unexplained, 400, lr=5e-3) < 0.05


@both_classes
def test_rare_large_targets_count_in_the_mean(device, kind):
    model = nn.Linear(8, 8).to(device)
    opt = kind(model.parameters(), lr=1e-2, betas=(0.9, 0.999), total_steps=1000)
    for step in range(1000):
        target = torch.full((16, 8), 100.0 * (step % 100 == 50), device=device)  # Their mean is 1.
        opt.zero_grad()
        F.mse_loss(model(torch.rand_like(target)), target).backward()
        opt.step()
    assert model(torch.rand(1000, 8, device=device)).mean() > 0.5


@both_classes
def test_a_huge_gradient_does_not_freeze_the_entry_beside_it(device, kind):
    constants = torch.zeros(2, device=device, requires_grad=True)
    opt, units = kind([constants], lr=1e-2, eps=None), torch.tensor([1e5, 1.0], device=device)
    for _ in range(300):
        opt.zero_grad()
        ((constants - 1) * units).square().sum().backward()
        opt.step()
    assert (constants - 1).abs().max() < 0.1


def test_natashak_does_not_drift_off_in_a_long_run_at_a_constant_rate(device):
    """Noise feeds each step, and nothing decays. The least loss is that noise's 0.01."""
    torch.manual_seed(0)
    truth = torch.randn(50, 8).to(device)
    layers = nn.Embedding(50, 16), nn.Linear(16, 32), nn.ReLU(), nn.Linear(32, 8)
    model, losses = nn.Sequential(*layers).to(device), []
    opt = tn.NatashaK(model.parameters())
    for _ in range(4000):
        tokens = torch.randint(50, (64,), device=device)
        loss = F.mse_loss(model(tokens), torch.normal(truth[tokens], 0.1))
        opt.zero_grad()
        loss.backward()
        opt.step()
        losses.append(loss.detach())
    _, second, _, last = torch.stack(losses).view(4, -1).mean(1)
    assert last < min(1.2 * second, 0.05)
