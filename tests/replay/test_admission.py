"""Which loops are accepted, and what a refusal leaves."""

import itertools
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn
from torch_natasha._base.memory import Memory
from torch_natasha._replay import Oracle, ReplayError
from torch_natasha._replay.intake import Intake, Needs

from ..rig import Rig, assert_same, regression, smooth
from ..roster import both_loops
from .test_precision import scaled_step


def accumulate(rig, groups, divisor=None):
    for group in groups:
        rig.opt.zero_grad()
        for index in group:
            (rig.loss(rig.data.mark(rig.batches[index])) / (divisor or len(group))).backward()
        rig.opt.step()
    return rig


@pytest.mark.parametrize(
    ("groups", "divisor", "check"),
    [
        ([[0, 1], [2, 3], [4]], 2, True),
        ([[0, 1], [2, 3], [4]], 2, False),
        ([[0], [1, 2, 3], [4, 0]], 3, True),
        ([[0, 1, 2, 3, 4]], 8, True),
    ],
    ids=["last", "unchecked", "first", "a pass under one group"],
)
def test_a_short_group_of_an_accumulation_counts_as_its_mean(device, groups, divisor, check):
    def rig(**options):
        return Rig("SVRG", "plain", device, model=smooth, dtype=torch.float64, **options)

    first = accumulate(rig(check_replay=check), groups * 2, divisor)
    resumed = accumulate(rig().load(first.save()), groups * 2, divisor)
    torch.testing.assert_close(resumed.weights(), accumulate(rig(), groups * 4).weights())


def test_a_loop_that_always_divides_by_too_much_hears_of_it():
    with pytest.warns(UserWarning, match="Divide by that number"):
        accumulate(Rig("SVRG", "plain", model=smooth), [[0]] * 4, 2)


@both_loops
def test_a_lazy_model_draws_its_dropout_as_under_sgd(loop):
    def losses(rig):
        return [rig.step().item() for _ in range(4)]

    def model():
        return nn.Sequential(nn.LazyLinear(8), nn.LazyBatchNorm1d(), nn.Dropout(), nn.LazyLinear(2))

    ours, rig = losses(Rig("SVRG", loop, model=model, lr=0.0)), Rig("SVRG", loop, model=model)
    rig.opt = torch.optim.SGD(rig.model.parameters(), 0.0)
    assert ours == losses(rig)


def test_a_closure_that_sets_itself_up_on_its_first_call_is_accepted():
    rig, features = Rig("SVRG", model=smooth), []

    def loss(batch):
        features.extend([] if features else [torch.randn(3)])
        return F.mse_loss(rig.model(F.dropout(batch[0]) * features[0]), batch[1])

    rig.loss = loss
    assert rig.run(8).opt.stats.updates > 0


def reordered(rig, dtype=None):
    """Its only randomness is the order of its sums, as on a GPU."""
    order, edges = torch.Generator().manual_seed(0), torch.randint(200, (8, 200))

    def loss(batch):
        with torch.autocast("cpu", dtype, enabled=dtype is not None):
            hidden = batch[0]
            for layer in rig.model[:-1]:
                h = layer(hidden)
                hidden = sum(h[edges[k]] for k in torch.randperm(8, generator=order)).relu()
            rows = torch.randperm(200, generator=order)
            return F.mse_loss(rig.model[-1](hidden[rows]).float(), batch[1][rows])

    return loss


@both_loops
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_the_order_of_sums_in_half_precision_is_no_reason_to_refuse(loop, dtype):
    def model():
        return nn.Sequential(nn.Linear(3, 32), nn.Linear(32, 32), nn.Linear(32, 2))

    rig = Rig("SVRG", loop, model=model, batches=regression(200, 200), lr=1e-4)
    rig.loss = reordered(rig, dtype)
    assert rig.run(4).opt.stats.updates > 0


@both_loops
def test_nor_is_it_at_a_stationary_point(loop):
    ((x, y),) = batches = regression(200, 200)
    rig = Rig("SVRG", loop, model=lambda: nn.Sequential(nn.Linear(3, 2, False)), batches=batches)
    rig.model[0].weight.data.copy_(torch.linalg.lstsq(x, y).solution.T)
    rig.loss = reordered(rig)
    assert rig.run(4).opt.stats.updates > 0


@pytest.mark.parametrize("half", [False, True])
def test_a_new_batch_on_each_call_is_refused_unless_the_check_is_off(half):
    def run(**options):
        rig = Rig("SVRG", model=smooth, **options)
        stream, loss = itertools.cycle(rig.batches), rig.loss
        rig.loss = torch.autocast("cpu", enabled=half)(lambda _: loss(next(stream)))
        return rig.run(4)

    with pytest.raises(ReplayError, match="check_replay=False"):
        run()
    assert run(check_replay=False).opt.stats.updates > 0


EDITS = {
    "norm": lambda model: nn.utils.clip_grad_norm_(model.parameters(), 1e3),
    "value": lambda model: nn.utils.clip_grad_value_(model.parameters(), 1e3),
    "one layer": lambda model: nn.utils.clip_grad_norm_(model[2].weight, 1e3),
}


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("edit", EDITS)
def test_clipping_is_refused_before_it_bites_with_or_without_a_scaler(device, edit, scaled):
    rig = Rig("SVRG", "plain", device, model=smooth)
    scaler = torch.amp.GradScaler(device.type, enabled=scaled)
    scaler.scale(rig.loss(rig.data.mark(rig.batch))).backward()
    scaler.unscale_(rig.opt)
    EDITS[edit](rig.model)
    with pytest.raises(ReplayError, match="max_grad_norm"):
        scaler.step(rig.opt)


def test_gradients_from_outside_the_closure_are_refused_and_kept():
    rig = Rig("SVRG", model=smooth)
    expected = torch.autograd.grad(2 * rig.loss(rig.batch), list(rig.model.parameters()))
    (loss := rig.loss(rig.batch)).backward()
    with pytest.raises(ReplayError, match="outside the closure"):
        rig.opt.step(lambda: loss)
    with pytest.raises(ReplayError, match="outside the closure"):
        rig.opt.step(lambda: rig.loss(rig.batch).backward())
    assert_same([p.grad for p in rig.model.parameters()], list(expected))


def test_an_optional_replay_is_refused_only_after_the_users_own_pass():
    rig, needs = Rig("SVRG", model=smooth), Needs(optional=True)
    oracle, params = Oracle(memory := Memory(), 0), list(rig.model.parameters())
    intake = Intake(memory, oracle, "Ours")
    oracle.connect(params)
    oracle.evaluator.activate(params)

    def attempt(step, closure):
        with oracle.session():
            arrival = intake.receive(closure, needs)
            return intake.admit(arrival, needs, step, may_read=True).gradient()

    expected = torch.autograd.grad(rig.loss(rig.batch), params)
    assert_same(attempt(500, rig.closure).parts, list(expected))
    with pytest.raises(ReplayError):  # Later, the loop accumulates.
        attempt(900, lambda: rig.loss(rig.batch).backward())
    assert_same([p.grad for p in params], [2 * gradient for gradient in expected])


@both_loops
def test_a_scaler_works_when_the_default_dtype_is_float64(loop):
    expected, scaler = Rig("SVRG", loop, model=smooth).run(8), torch.amp.GradScaler("cpu")
    rig = Rig("SVRG", loop, model=smooth, grad_scaler=scaler)
    torch.set_default_dtype(torch.float64)
    try:
        for _ in range(8):
            scaled_step(rig, scaler)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(rig.weights(), expected.weights())


def test_a_product_on_a_recurrent_layer_leaves_cudnns_flags_alone(request):
    flags = torch.backends.cudnn.conv
    request.addfinalizer(partial(setattr, flags, "fp32_precision", flags.fp32_precision))
    flags.fp32_precision = "ieee"
    rnn, seen = nn.GRU(1, 1), set()
    rnn.register_forward_hook(lambda *_: seen.add(torch.backends.cudnn.deterministic))
    data = tn.Objective(lambda x: rnn(x)[0].square().mean(), [torch.ones(2, 1)])
    assert tn.min_eigenpair(rnn.parameters(), data).converged
    assert seen == {True}
    assert torch.backends.cudnn.enabled
