"""Curvature that autograd or finite differences would get wrong, and false certificates."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_natasha as tn

from ..rig import Rig, assert_same, regression, smooth
from .test_eigenpairs import TOLERANCES, quadratic

X = torch.randn(16, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Opaque(torch.autograd.Function):
    """A cosine whose backward pass autograd cannot see into, and which does not say so."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = -x.sin()
        return x.cos()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.slope


def lowest(params, loss):
    """From a dense Hessian."""

    def flat(value, **options):
        parts = torch.autograd.grad(value, params, materialize_grads=True, **options)
        return torch.cat([part.flatten() for part in parts])

    rows = [flat(entry, retain_graph=True) for entry in flat(loss, create_graph=True)]
    return torch.linalg.eigvalsh(torch.stack(rows))[0].item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("first", [0.0, 0.5], ids=["saddle", "slope"])
def test_a_reentrant_checkpoint_keeps_its_curvature(dtype, first):
    block, x = nn.Sequential(nn.Linear(3, 2, False), nn.Linear(2, 1, False)).to(dtype), X.to(dtype)
    nn.init.constant_(block[0].weight, first), nn.init.zeros_(block[1].weight)

    def loss(forward):
        return F.mse_loss(forward(x.clone().requires_grad_()), x.sum(1, True))

    data = tn.Objective(lambda _: loss(partial(checkpoint, block, use_reentrant=True)), [0])
    with pytest.warns(UserWarning, match="finite differences"):
        result = tn.certify(block.parameters(), data, **TOLERANCES)
    expected = lowest(list(block.parameters()), loss(block))
    assert result.min_eigenvalue == pytest.approx(expected, rel=0.02)
    assert not result.is_local_minimum


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("others", [1, 1000])
def test_a_function_that_hides_its_second_derivative_is_no_minimum(device, dtype, others):
    x = torch.zeros(1 + others, dtype=dtype, device=device, requires_grad=True)
    data = tn.Objective(lambda _: Opaque.apply(x[0]) + (x**2).sum() / 4, [0])
    with pytest.warns(UserWarning, match="disagree with differences"):
        result = tn.certify([x], data, **TOLERANCES)
    assert result.min_eigenvalue == pytest.approx(-0.5, rel=0.02)
    with pytest.raises(RuntimeError, match="disagree with differences"):
        tn.certify([x], data, hvp="autograd", **TOLERANCES)


def test_a_gradient_that_is_no_functions_is_not_certified():
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    data = tn.Objective(lambda _: (x**2).sum() + (x * x.detach().roll(1)).sum(), [0])
    with pytest.warns(UserWarning, match="finite differences"):
        result = tn.certify([x], data, **TOLERANCES)
    assert not result.converged
    assert "unknown" in result.message


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("start", [1.0, 0.0], ids=["random", "zero"])
def test_kinks_do_not_count_against_double_backprop(dtype, start):
    for seed in range(5):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(3, 20), nn.ReLU(), nn.MaxPool1d(2), nn.Linear(10, 2))
        model.to(dtype)[0].weight.data.mul_(start), model[0].bias.data.mul_(start)

        def loss(batch, model=model):
            penalty = 0.01 * model[0].weight.abs().sum()
            return F.mse_loss(model(batch[0].to(dtype)), batch[1].to(dtype)) + penalty

        data = tn.Objective(loss, regression(200, 200))
        result = tn.certify(model.parameters(), data, hvp="autograd", max_passes=1, **TOLERANCES)
        assert not result.is_local_minimum


def narrow(model, x):
    with torch.autocast(x.device.type, torch.bfloat16):
        return model(x)


def narrowed_by_hand(model, x):
    return F.linear(x.bfloat16(), model.weight.bfloat16(), model.bias.bfloat16())


@pytest.mark.parametrize("hvp", ["auto", "finite_difference"])
@pytest.mark.parametrize("forward", [narrow, narrowed_by_hand])
def test_rounding_in_bfloat16_is_no_saddle_of_a_convex_loss(device, hvp, forward):
    model, x = nn.Linear(20, 5).to(device), torch.randn(16, 20, device=device)
    labels = x[:, :5].argmax(1)
    data = tn.Objective(lambda _: F.cross_entropy(forward(model, x).float(), labels), [0])
    result = tn.certify(
        model.parameters(), data, grad_tol=10, curvature_tol=1e-3, hvp=hvp, max_passes=15
    )
    assert result.message.startswith("Nothing is certified")


def test_differences_of_the_loss_are_long_enough_for_autocast():
    model, x = nn.Linear(6, 3), torch.randn(64, 6)

    @torch.no_grad()
    def loss():
        return F.cross_entropy(narrow(model, x).float(), x[:, :3].argmax(1))

    opt, start = tn.ZOSVRG(model.parameters(), 0.2, snapshot_batches=2, inner_steps=2), loss()
    for _ in range(30):
        opt.step(loss)
    assert loss() < 0.8 * start


@pytest.mark.parametrize(
    "options", [{}, {"hvp": "finite_difference"}, {"method": "neon2"}], ids=str
)
def test_differences_avoid_entries_at_which_the_loss_jumps(options):
    model = nn.utils.parametrizations.orthogonal(nn.Linear(3, 4, False).double())
    data = tn.Objective(lambda x: (model(x).tanh() - 1).square().mean(), [X])
    expected = lowest(list(model.parameters()), data.batch_loss(X))
    pair = tn.min_eigenpair(model.parameters(), data, **options)
    assert pair.value == pytest.approx(expected, rel=0.02)


def with_a_constant_row(kind):
    table = nn.Embedding(3, 4, padding_idx=0 if kind == "padding" else None)
    nn.init.normal_(table.weight, std=0.1)
    if kind == "hook":
        table.weight.register_hook(lambda g: g * (torch.arange(3) > 0)[:, None])
    return nn.Sequential(table, nn.Tanh(), nn.Linear(4, 2))


ESCAPES = [
    *(("Natasha2", {"curvature": c, "curvature_tol": 0.01}) for c in ("lanczos", "oja", "neon2")),
    ("Natasha2", {"curvature": "lanczos", "curvature_tol": 0.01, "hvp": "finite_difference"}),
    *((name, {}) for name in ("SpiderPlus", "SSRGD", "StabilizedSVRG")),
]


@pytest.mark.parametrize("kind", ["padding", "hook"])
@pytest.mark.parametrize(("name", "options"), ESCAPES, ids=str)
def test_escapes_stay_out_of_entries_that_get_no_gradient(kind, name, options):
    batches = [(torch.arange(3.0), torch.tensor([[3.0, 1], [-3, 2], [3, -4]]))]
    steps = {"search_steps": 10} if "curvature" in options else {}
    model = partial(with_a_constant_row, kind)
    rig = Rig(name, "plain", model=model, batches=batches, **options, **steps)
    rig.loss = lambda batch: F.mse_loss(rig.model(batch[0].long()), batch[1])
    row = rig.model[0].weight[0].detach().clone()
    assert rig.run(3).opt.stats.escapes > 0
    assert_same(rig.model[0].weight[0].detach(), row)


@pytest.mark.parametrize("kind", ["padding", "hook"])
def test_the_cubic_methods_push_stays_out_of_entries_that_get_no_gradient(kind):
    def table(noise):
        batches = [(torch.arange(3.0), torch.tensor([[3.0, 1], [-3, 2], [3, -4]]))]
        model = partial(with_a_constant_row, kind)
        rig = Rig("StochasticCubic", "plain", model=model, batches=batches, noise=noise)
        rig.loss = lambda batch: F.mse_loss(rig.model(batch[0].long()), batch[1])
        return rig.run(3).model[0].weight.detach()

    pushed = table(1.0) != table(0.0)
    assert pushed[1:].all() and not pushed[0].any()


def uphill(rig, x, y, how):
    x = x.clone().requires_grad_()
    loss = F.mse_loss(rig.model(x), y)
    if how == "grad":
        return torch.autograd.grad(loss, x)[0].sign()
    loss.backward(inputs=[x] if how == "inputs" else None)
    rig.opt.zero_grad(set_to_none=how != "zeroed")
    return x.grad.sign()


@pytest.mark.parametrize("how", ["inputs", "cleared", "zeroed"])
def test_a_closure_may_read_an_inputs_gradient(how):
    def run(how):
        rig = Rig(model=smooth, dtype=torch.float64, hvp="autograd")
        rig.loss = lambda b: F.mse_loss(rig.model(b[0] + uphill(rig, *b, how) / 20), b[1])
        return rig.run(12).opt.stats.min_curvature

    assert run(how) == pytest.approx(run("grad"))
    assert run(how) is not None


@pytest.mark.parametrize("method", ["lanczos", "oja", "neon2"])
def test_a_start_nearly_orthogonal_to_the_lowest_eigenvector_still_finds_it(monkeypatch, method):
    """Such a start comes about once in 600 times."""
    start = torch.ones(40, dtype=torch.float64)
    start[0] = 0.002
    monkeypatch.setattr(
        "torch_natasha._base.random.Generator.sphere", lambda _, s: s.unflatten(start).normalise_()
    )
    pair = tn.min_eigenpair(*quadratic([-1.1, -1.0, *torch.linspace(0, 10, 38)]), method=method)
    assert pair.value == pytest.approx(-1.1, rel=0.01)
    assert (pair.converged, pair.miss_probability) == (True, 0.001)


def test_a_certificate_states_its_chance_of_a_miss():
    result = tn.certify(*quadratic([1.0, 2.0]), **TOLERANCES)
    assert result.miss_probability == 0.01
    assert "under 1%" in result.message
    assert tn.certify(*quadratic([1.0, -2.0]), **TOLERANCES).miss_probability == 1
