"""Models that break a second evaluation, or a second derivative."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn

from ..rig import Rig, assert_same, regression, smooth
from ..roster import both_loops

SEARCH = {"search": "always", "search_steps": 2, "snapshot_batches": 2, "inner_steps": 4}


def naive_svrg(model, batches, lr, steps):
    """Online SVRG with two models, where each step's noise and buffers are shared by hand."""
    for step in range(steps):
        x, y = batches[step % len(batches)]

        def gradient(network, x=x, y=y):
            return torch.autograd.grad(F.mse_loss(network(x), y), list(network.parameters()))

        if step % 6 == 0:
            snapshot, mean = [p.detach().clone() for p in model.parameters()], gradient(model)
            continue
        twin = copy.deepcopy(model)
        with torch.no_grad():
            torch._foreach_copy_(list(twin.parameters()), snapshot)
        with torch.random.fork_rng():
            old = gradient(twin)
        new = gradient(model)
        with torch.no_grad():
            for p, a, b, mu in zip(model.parameters(), new, old, mean, strict=True):
                p -= lr * (a - b + mu) if step % 6 > 1 else lr * mu
    return model


@pytest.mark.parametrize(
    "middle",
    [
        lambda: nn.BatchNorm1d(3),
        lambda: nn.Dropout(0.3),
        lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(3, 3)),
    ],
    ids=["batch norm", "dropout", "spectral norm"],
)
def test_the_correction_uses_the_steps_own_noise_and_buffers(device, middle):
    def rig():
        return Rig(
            "SVRG", device=device, dtype=torch.float64, busy=False, snapshot_batches=1,
            inner_steps=5, model=lambda: nn.Sequential(nn.Linear(3, 3), middle(), nn.Linear(3, 2)),
        )  # fmt: skip

    ours, other = rig().run(14), rig()
    expected = naive_svrg(other.model, other.batches, 0.1, 14)
    torch.testing.assert_close(ours.model.state_dict(), expected.state_dict(), rtol=0, atol=1e-12)


@pytest.mark.slow
@both_loops
def test_resnet18_trains_through_searches_and_counts_each_step_once(device, loop):
    import torchvision

    images, labels = torch.randn(8, 3, 32, 32), torch.eye(4).repeat(2, 1)
    rig = Rig(
        "Natasha2", loop, device, model=lambda: torchvision.models.resnet18(num_classes=4),
        batches=[(images, labels)], busy=False, lr=1e-4, curvature_tol=1e6,
        **SEARCH | {"snapshot_batches": 1, "inner_steps": 8},
    )  # fmt: skip
    losses = [rig.step().item() for _ in range(9 if loop == "closure" else 4)]
    assert losses[-1] < 0.9 * losses[0]
    assert rig.opt.stats.searches > 0
    counters = [b.item() for name, b in rig.model.named_buffers() if name.endswith("tracked")]
    assert counters == [rig.steps] * 20


def transformer():
    layer = nn.TransformerEncoderLayer(4, 2, 8, dropout=0.1, batch_first=True)
    return nn.Sequential(
        nn.Linear(3, 12), nn.Unflatten(1, (3, 4)), layer, nn.Flatten(), nn.Linear(12, 2)
    )


class Attention(nn.Module):
    """Without dropout the fused kernel is chosen, which has no double backward."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(3, 16), nn.Linear(16, 2)

    def forward(self, x):
        tokens = self.first(x).view(-1, 1, 2, 8)
        return self.last(F.scaled_dot_product_attention(tokens, tokens, tokens).flatten(1))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.last = nn.LSTM(1, 4, batch_first=True), nn.Linear(4, 2)

    def forward(self, x):
        return self.last(self.lstm(x[..., None])[0].flatten(1)[:, ::3])


@pytest.mark.slow
@both_loops
@pytest.mark.parametrize("model", [transformer, Attention, Recurrent])
def test_double_backprop_works_on_fused_layers(device, loop, model):
    rig = Rig("Natasha2", loop, device, model=model, busy=False, hvp="autograd", **SEARCH)
    before = rig.full_loss()
    rig.run(150 if loop == "closure" else 40)
    assert rig.full_loss() < 0.7 * before
    assert rig.opt.stats.searches > 1


def test_weights_that_are_views_of_one_buffer_stay_so(device):
    def flat():
        model = smooth().to(device)
        nn.utils.vector_to_parameters(
            nn.utils.parameters_to_vector(model.parameters()).detach(), model.parameters()
        )
        return model

    rig, seen = Rig("SVRG", device=device, model=flat), set()
    rig.model.register_forward_pre_hook(
        lambda model, _: seen.update(p.untyped_storage().data_ptr() for p in model.parameters())
    )
    assert_same(rig.run(10).weights(), Rig("SVRG", device=device, model=smooth).run(10).weights())
    assert len(seen) == 1


@pytest.mark.slow
@both_loops
@pytest.mark.filterwarnings("ignore:.*torch.jit.script_method")
def test_a_compiled_model_matches_eager_with_few_compiles(device, loop):
    graphs = []

    def backend(graph, _inputs):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    options = {"batches": regression(32), "busy": False, **SEARCH}
    expected = Rig("Natasha2", loop, device, **options).run(25)
    rig = Rig("Natasha2", loop, device, **options)
    eager, rig.model = rig.model, torch.compile(rig.model, backend=backend)
    rig.run(25)
    torch.testing.assert_close(eager.state_dict(), expected.model.state_dict())
    assert 1 <= len(graphs) <= 3


def test_sparse_gradients_give_the_dense_trajectory(device):
    def run(sparse):
        rig = Rig(device=device, model=lambda: nn.Embedding(4, 2, sparse=sparse))
        rig.loss = lambda b: F.mse_loss(rig.model((b[0][:, 0] > 0).long()).tanh(), b[1])
        return rig.run(20).weights()

    torch.testing.assert_close(run(True), run(False))


def test_complex_parameters_are_refused_by_name():
    with pytest.raises(ValueError, match="complex parameters"):
        tn.Natasha2([torch.zeros(2, dtype=torch.complex64, requires_grad=True)], lr=0.1)


def test_another_optimizers_gradients_are_those_of_one_pass(device):
    rig = Rig("SVRG", device=device, model=smooth, groups=lambda model: model[2].parameters())
    for _ in range(10):
        weight = rig.model[0].weight
        (expected,) = torch.autograd.grad(rig.loss(rig.batch), weight)
        weight.grad = None
        rig.step()
        assert_same(weight.grad, expected)


@both_loops
def test_lazy_layers_train(device, loop):
    rig = Rig("SVRG", loop, device, model=lambda: nn.LazyLinear(2)).run(1)
    before = rig.full_loss()
    assert rig.run(30).full_loss() < before / 2
