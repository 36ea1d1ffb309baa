"""Hessian-vector products against a dense Hessian."""

import pytest
import torch

import torch_natasha as tn

from ..rig import Rig, assert_same, smooth


def dense_hessian(model, batch):
    names, params = zip(*model.named_parameters(), strict=True)

    def loss(flat):
        parts = flat.split([p.numel() for p in params])
        weights = {n: part.view_as(p) for n, part, p in zip(names, parts, params, strict=True)}
        output = torch.func.functional_call(model, weights, batch[0])
        return (output - batch[1]).square().mean()

    return torch.autograd.functional.hessian(loss, torch.cat([p.flatten() for p in params]))


@pytest.mark.parametrize("through_closure", [False, True])
@pytest.mark.parametrize(
    ("hvp", "dtype", "tolerance"),
    [
        ("autograd", torch.float64, 1e-13),
        ("finite_difference", torch.float64, 1e-8),
        ("finite_difference", torch.float32, 1e-3),
    ],
)
def test_a_product_matches_the_dense_hessian(device, through_closure, hvp, dtype, tolerance):
    rig = Rig("Natasha2", "plain", device, model=smooth, dtype=dtype, hvp=hvp)
    oracle, direction = rig.opt._oracle, torch.randn(20, dtype=dtype, device=device)
    before = rig.weights()
    with rig.opt.alone():
        batch = oracle.wrap(rig.batch, 0)
        if through_closure:
            (term,), batch.replay.closure = batch.replay.terms, True
            term.call, term.args = rig.closure, ()
        product = batch.product(oracle.space.unflatten(direction)).flatten()
    expected = dense_hessian(rig.model, rig.batch) @ direction
    assert (product - expected).norm() < tolerance * expected.norm()
    assert_same(rig.weights(), before)


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cos()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return -grad * ctx.saved_tensors[0].sin()


def cosine(device):
    x = torch.zeros(2, dtype=torch.float64, device=device, requires_grad=True)
    return [x], tn.Objective(lambda _: (OnceDifferentiable.apply(x) + x**2 / 4).sum(), [0])


def test_auto_falls_back_to_differences_with_one_warning(device):
    with pytest.warns(UserWarning, match="finite differences") as caught:
        assert tn.min_eigenpair(*cosine(device)).value == pytest.approx(-0.5)
    assert len(caught) == 1


def test_autograd_is_refused_where_there_is_no_second_derivative(device):
    with pytest.raises(RuntimeError, match='hvp="finite_difference"'):
        tn.min_eigenpair(*cosine(device), hvp="autograd")
