"""After a step, the data, the batch and the model are as after one forward pass."""

import copy
import random
import weakref
from collections import UserDict
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune
from torch.utils.data import DataLoader, IterableDataset

import torch_natasha as tn

from ..rig import Rig, assert_same, regression, smooth
from ..roster import both_loops
from .test_data import VALUES, Mean


def halved(x):
    return x.div_(2)


# How a batch is packed, and a reading of it that spoils it.
SPOILERS = {
    "in place": (lambda x, y: (x, y), lambda b: (halved(b[0]), b[1])),
    "reshaped": (lambda x, y: (x / 2, y), lambda b: (b[0].unsqueeze_(0)[0], b[1])),
    "popped": (lambda x, y: {"x": x / 2, "y": y}, lambda b: (b["x"], b.pop("y"))),
    "nested": (lambda x, y: UserDict(a=[x / 2, y]), lambda b: (b["a"][0], b["a"].pop())),
    "field": (
        lambda x, y: SimpleNamespace(x=x, y=y),
        lambda b: (setattr(b, "x", b.x / 2) or b.x, b.y),
    ),
    "array": (
        lambda x, y: (x.numpy(), y),
        lambda b: (torch.tensor(np.divide(b[0], 2, out=b[0])), b[1]),
    ),
}


def trained(batches, read, steps=10, loop="plain"):
    """Each step gets a new copy of its batch, as from a loader. Returns those too."""
    torch.manual_seed(0)
    model, used = smooth(), []

    def batch_loss(batch):
        x, y = read(batch)
        return F.mse_loss(model(x), y)

    data = tn.Objective(batch_loss, batches)
    objective = data if loop == "plain" else None
    opt = tn.SVRG(model.parameters(), 0.1, objective=objective, snapshot_batches=2, inner_steps=3)
    for step in range(steps):
        used.append(batch := copy.deepcopy(batches[step % len(batches)]))
        opt.zero_grad()
        if objective:
            batch_loss(data.mark(batch)).backward()
        opt.step(None if objective else lambda batch=batch: batch_loss(batch).backward())
    return model.state_dict(), used


def plain(value):
    value = vars(value) if isinstance(value, (UserDict, SimpleNamespace)) else value
    return torch.utils._pytree.tree_map(torch.as_tensor, value)


@pytest.mark.parametrize(
    ("kind", "loop"),
    [(kind, "plain") for kind in SPOILERS] + [("in place", "closure"), ("popped", "closure")],
)
def test_a_loss_that_spoils_its_batch_trains_as_one_that_does_not(kind, loop):
    pack, read = SPOILERS[kind]
    batches = [pack(x.clone(), y) for x, y in regression()]
    weights, used = trained(batches, read, loop=loop)
    assert_same(weights, trained(regression(), lambda b: (b[0] / 2, b[1]), loop=loop)[0])
    for batch, after, (x, y) in zip(batches, used[5:], regression(), strict=True):
        assert_same(plain(batch), plain(once := pack(x.clone(), y)))
        read(once)
        assert_same(plain(after), plain(once))


def test_a_large_batch_is_guarded_for_as_long_as_it_is_written_to():
    batches = [(x.repeat(3000, 1), y.repeat(3000, 1)) for x, y in regression(8)]
    expected = trained(batches, lambda b: (b[0] / 2, b[1]))[0]
    assert_same(trained(batches, SPOILERS["in place"][1])[0], expected)


@pytest.mark.parametrize(("loop", "as_array"), [("plain", 0), ("plain", 1), ("closure", 0)])
def test_a_large_batch_that_is_spoiled_only_later_is_refused(loop, as_array):
    model, (x, y) = smooth(), (part.repeat(3000, 1) for part in regression()[0])

    def batch_loss(batch):
        inputs = torch.from_numpy(batch[0]) if as_array else batch[0]
        return F.mse_loss(model(halved(inputs) if batch[2] else inputs), batch[1])

    data = tn.Objective(batch_loss, [(x, y, False)])
    opt = tn.STORM(model.parameters(), 0.1, objective=data if loop == "plain" else None)
    with pytest.raises(RuntimeError, match="in place"):
        for step in range(13):
            batch = (x.numpy().copy() if as_array else x.clone(), y, step >= 12)
            opt.zero_grad()
            if loop == "plain":
                batch_loss(data.mark(batch)).backward()
            opt.step(None if loop == "plain" else lambda b=batch: batch_loss(b).backward())


def test_a_loop_that_edits_its_batches_itself_is_refused():
    rig = Rig("STORM", "plain", model=smooth)
    batch, before = next(iter(rig.data)), rig.weights()
    halved(batch[0])
    rig.loss(batch).backward()
    with pytest.raises(RuntimeError, match="changes to the batch and extra terms into batch_loss"):
        rig.opt.step()
    assert_same(rig.weights(), before)


def test_an_inputs_gradient_and_a_loose_parameters_are_those_of_one_pass():
    rig, scale = Rig("SVRG", "plain", model=smooth), torch.ones((), requires_grad=True)
    rig.loss = lambda b: F.mse_loss(scale * rig.model(b[0].requires_grad_()), b[1])
    for _ in range(4):
        x, scale.grad = rig.batch[0], None
        expected = torch.autograd.grad(rig.loss(rig.batch), [x, scale])
        rig.step()
        assert_same([x.grad, scale.grad], list(expected))


def test_a_batch_may_hold_the_parameters_themselves():
    def run(pack, unpack):
        codes = [torch.zeros(2, requires_grad=True) for _ in range(2)]
        batches = [(torch.tensor([1.0, i]), pack(codes, i)) for i in range(2)]
        data = tn.Objective(lambda b: (unpack(codes, b[1]) - b[0]).square().sum(), batches)
        opt = tn.SVRG(codes, 0.1, objective=data)
        for batch in [*batches] * 4:
            opt.zero_grad()
            data.batch_loss(data.mark(batch)).backward()
            opt.step()
        return codes

    assert_same(run(list.__getitem__, lambda _, code: code), run(lambda _, i: i, list.__getitem__))


class Shuffler:
    def __init__(self, order, shuffle):
        self.order, self.shuffle, self.passes = order, shuffle, 0

    def __len__(self):
        return len(self.order)

    def __iter__(self):
        self.passes += 1
        self.shuffle(self.order)
        yield from self.order


class OwnGenerator(Shuffler):
    def __init__(self):
        super().__init__(np.arange(11), None)
        self.generator = np.random.default_rng(0)

    def __iter__(self):
        self.generator.shuffle(self.order)
        yield from self.order


class Stream(Shuffler, IterableDataset):
    pass


def within(buckets):
    for bucket in buckets:
        random.shuffle(bucket)


LOADERS = {
    "sampler": lambda: DataLoader(VALUES, 2, sampler=Shuffler([*range(11)], random.shuffle)),
    "generator": lambda: DataLoader(VALUES, 2, sampler=OwnGenerator()),
    "buckets": lambda: DataLoader(VALUES, batch_sampler=Shuffler([[0, 1, 2], [3, 4, 5]], within)),
    "stream": lambda: DataLoader(Stream([*VALUES], random.shuffle), 2),
    "iterable": lambda: Shuffler([*VALUES.split(2)], random.shuffle),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_an_order_that_is_shuffled_in_place_stays_the_users(kind):
    def two_passes(loader, step):
        random.seed(0)
        return [(step(batch), batch)[1] for _ in range(2) for batch in loader]

    fit = Mean(LOADERS[kind](), snapshot_batches=4, inner_steps=3)
    assert_same(two_passes(fit.data, fit.step), two_passes(LOADERS[kind](), id))


class Stateful(nn.Module):
    """Adds its last output's mean to the next, and logs and counts its calls."""

    def __init__(self, in_a_buffer):
        super().__init__()
        self.net, self.calls, self.log = smooth(), 0, []
        self.totals, self.alias = {"rows": torch.zeros(())}, self.net[0].weight.detach()
        (self.register_buffer if in_a_buffer else partial(setattr, self))("hidden", torch.zeros(2))

    def forward(self, x):
        out = self.net(x) + self.hidden / 2
        self.hidden, self.calls = out.mean(0).detach(), self.calls + 1
        self.log.append(self.hidden)
        self.totals["rows"] += len(x)
        return out


@both_loops
def test_attributes_end_as_after_one_pass_in_each_step(loop):
    rig = Rig("SVRG", loop, model=partial(Stateful, True)).run(10)
    assert (rig.model.calls, len(rig.model.log), rig.model.totals["rows"]) == (10, 10, 72)
    assert rig.model.hidden is rig.model.log[-1]
    assert not torch.equal(rig.weights(), Rig(model=smooth).weights())


@both_loops
def test_a_hidden_state_in_an_attribute_is_refused(loop):
    with pytest.raises(RuntimeError, match=r"(?i)keep a hidden state in a buffer"):
        Rig("SVRG", loop, model=partial(Stateful, False)).run(8)


@both_loops
def test_noise_from_a_generator_of_ones_own_is_refused(loop):
    class Noisy(nn.Linear):
        def forward(self, x):
            return super().forward(x) * torch.rand((), generator=source)

    source, rig = torch.Generator().manual_seed(1), Rig("SVRG", loop, model=lambda: Noisy(3, 2))
    before = rig.weights()
    with pytest.raises(RuntimeError, match="global generator"):
        rig.step()
    assert_same(rig.weights(), before)


def test_numpys_gaussian_in_hand_is_replayed():
    rig, seen = Rig("SVRG", model=smooth), []
    loss = rig.loss
    rig.loss = lambda batch: seen.append(np.random.randn()) or loss(batch)  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    rig.run(10)
    assert list(dict.fromkeys(seen)) == np.random.RandomState(0).randn(10).tolist()


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("hook", [partial(prune.identity, name="weight"), nn.utils.weight_norm])
def test_a_weight_that_a_hook_computes_is_that_of_the_steps_own_pass(device, hook):
    rig = Rig("SVRG", device=device, model=lambda: hook(nn.Linear(3, 2)))
    for _ in range(8):
        rig.loss(rig.batch)
        expected = rig.model.weight.detach()
        assert_same(rig.run(1).model.weight.detach(), expected)


class Clamped(nn.Embedding):
    def forward(self, x):
        self.weight.data = self.weight.data.clamp(-0.5, 0.5)
        return super().forward(x)


@pytest.mark.filterwarnings("ignore:(Double backprop|min_eigenpair did not)")
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("table", [partial(nn.Embedding, max_norm=0.5), Clamped])
def test_weights_that_a_forward_pass_rewrites_are_left_alone(device, table, frozen):
    model = nn.Sequential(table(4, 2).requires_grad_(not frozen), nn.Linear(2, 1)).to(device)
    data = tn.Objective(lambda b: model(b).square().mean(), torch.arange(4).to(device).split(2))
    before = copy.deepcopy(model.state_dict())
    tn.min_eigenpair(model.parameters(), data, max_passes=3)
    assert_same(model.state_dict(), before)


def test_the_optimizers_own_batches_renormalise_no_row(device):
    table = nn.Embedding(4, 2, max_norm=0.1).to(device)
    data = tn.Objective(lambda b: table(b).sum(), torch.arange(4).to(device).split(1))
    opt, before = tn.SVRG(table.parameters(), 0.0, objective=data), table.weight.detach().clone()
    data.batch_loss(next(iter(data))).backward()
    opt.step()
    assert_same(table.weight[1:].detach(), before[1:])


@both_loops
def test_modules_that_a_pass_builds_or_drops_are_not_kept(loop):
    rig, built = Rig("SVRG", loop, model=smooth), weakref.WeakSet()

    def loss(batch):
        built.add(layer := nn.BatchNorm1d(2))
        return F.mse_loss(layer(rig.model(batch[0])), batch[1])

    rig.loss = loss
    rig.run(10)
    assert not built


def test_a_graph_of_the_users_outlives_the_curvature_tools(device):
    rig = Rig(device=device)
    rig.model.eval()
    loss = rig.loss(rig.batch)
    tn.certify(rig.model.parameters(), rig.data, grad_tol=1, curvature_tol=1, max_passes=2)
    loss.backward()
    assert rig.model[0].weight.grad.any()
