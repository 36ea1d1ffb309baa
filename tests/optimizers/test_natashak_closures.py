"""NatashaK with a closure or an objective: saddles, loops that it cannot replay, and snapshots."""

import itertools
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_natasha as tn
from benchmarks.saddles.__main__ import OPTIMIZERS, evaluations
from benchmarks.saddles.problems import PROBLEMS

from ..rig import Rig, assert_same, at_saddle, noisy, regression, smooth
from ..roster import both_loops


def rig_for(loop, device, **options):
    return Rig("NatashaK", loop, device, busy=False, **options)


def dead():
    """An exact saddle: no weight has a gradient."""
    model = nn.Sequential(nn.Linear(3, 3, bias=False), nn.Tanh(), nn.Linear(3, 2, bias=False))
    for p in model.parameters():
        nn.init.zeros_(p)
    return model


def test_a_closure_is_called_once_a_step_while_the_run_makes_progress(device):
    rig, calls = rig_for("closure", device, model=noisy), []
    rig.model.register_forward_hook(lambda *_: calls.append(1))
    assert len(calls) + 30 == rig.run(30).opt.stats.gradient_evaluations == len(calls)
    plain = rig_for("closure", device, model=noisy)
    for plain.steps in range(30):
        plain.closure()
        plain.opt.step()
    assert_same(rig.weights(), plain.weights())


@both_loops
@pytest.mark.parametrize("model", [dead, at_saddle])
def test_it_leaves_a_saddle_unless_told_never_to_search(loop, model, device):
    stuck = rig_for(loop, device, model=model, search="never").run(40)
    assert not stuck.model[0].weight.any()
    rig = rig_for(loop, device, model=model)
    while rig.steps < 250 and rig.full_loss() > stuck.full_loss() / 3:
        rig.run(10)
    assert rig.opt.stats.escapes > 0
    assert rig.full_loss() <= stuck.full_loss() / 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lr"), [*zip(PROBLEMS, (0.02, 0.003, 0.03, 1.0, 0.1), strict=True)], ids=str
)
def test_it_solves_the_benchmarks_problems_from_their_exact_saddles(name, lr, device):
    build = OPTIMIZERS["NatashaK, long memory"]
    assert evaluations(PROBLEMS[name](device), build, lr, 0.0, 0, 1000) <= 1000


@both_loops
def test_a_run_resumes_bit_for_bit_from_every_step_of_a_search(loop, device):
    whole = rig_for(loop, device, model=dead)
    saved = whole.save()
    for _ in range(14):
        rig = rig_for(loop, device, model=dead).load(saved).run(1)
        saved = rig.save()
    assert_same(rig.weights(), whole.run(14).weights())
    assert rig.opt.stats.escapes == whole.opt.stats.escapes > 0


@pytest.mark.parametrize("fault", ["new batch", "runs once", "outside gradient"])
def test_a_closure_that_cannot_be_replayed_gets_one_warning_and_the_plain_run(fault, device):
    def run(**options):
        model = at_saddle().to(device)
        opt = tn.NatashaK(model.parameters(), **options)
        batches = itertools.cycle([[part.to(device) for part in b] for b in regression()])

        def backward(batch):
            (loss := F.mse_loss(model(batch[0]), batch[1])).backward()
            return loss

        for _ in range(12):
            opt.zero_grad()
            if fault == "new batch":
                loss = opt.step(
                    lambda: backward([p + torch.rand((), generator=own) for p in first])
                )
            elif fault == "runs once":
                loss = opt.step(lambda once=[next(batches)]: backward(once.pop()))  # noqa: B008
            else:
                backward(next(batches))
                loss = opt.step(lambda: backward(first))
            assert loss > 0
        return model[2].bias, opt.stats

    first, own = [part.to(device) for part in regression()[0]], torch.Generator()
    own.manual_seed(0)
    expected = run(search="never")[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        own.manual_seed(0)
        bias, stats = run(grad_tol=1e3)
    assert ["goes on without searching" in str(w.message) for w in caught] == [True]
    assert stats.updates == 12
    if fault != "new batch":  # The attempt has drawn from that closure's generator.
        assert_same(bias, expected)


def test_an_error_in_the_users_own_pass_is_not_swallowed_by_a_search(device):
    rig = rig_for("closure", device, model=dead).run(2)
    assert rig.opt.stats.phase == "search"
    with pytest.raises(ZeroDivisionError):
        rig.opt.step(lambda: 1 / 0)
    assert rig.run(18).opt.stats.escapes > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "noise", "options"),
    [
        (8, 1.0, {"lr": 0.1}),
        (8, 1.0, {"lr": 0.1, "weight_decay": 0.1, "warm_start": 20}),
        (8, 0.0, {"lr": 0.1}),
        (64, 1.0, {"lr": 0.1, "inner_steps": 8}),
    ],
    ids=["noisy", "decay and warm start", "no noise at the solution", "one batch"],
)
def test_with_full_snapshots_it_converges_to_least_squares(size, noise, options, device):
    x = torch.randn(64, 5, dtype=torch.float64).to(device)
    y = x @ torch.randn(5, 2).to(x) / 3 + noise * torch.randn(64, 2).to(x)
    w = x.new_zeros(5, 2).requires_grad_()
    data = tn.Objective(
        lambda b: (b[0] @ w - b[1]).square().sum(1).mean() / 2,
        list(zip(x.split(size), y.split(size), strict=True)),
    )
    opt = tn.NatashaK([w], objective=data, snapshot_batches="all", **options)
    ridge = options.get("weight_decay", 0) * torch.eye(5).to(x)
    solution = torch.linalg.solve(x.T @ x / 64 + ridge, x.T @ y / 64)
    while opt.steps < 600 and (w - solution).norm() > 1e-6:
        for batch in data:
            opt.zero_grad()
            data.batch_loss(batch).backward()
            opt.step()
    assert (w - solution).norm() <= 1e-6
    assert opt.stats.warm_start_updates == options.get("warm_start", 0)


@pytest.mark.parametrize("option", [{"warm_start": 5}, {"inner_steps": 5}])
def test_options_for_snapshots_are_refused_without_them(option):
    with pytest.raises(ValueError, match="must come with snapshot_batches"):
        tn.NatashaK(smooth().parameters(), **option)


def test_running_out_of_memory_in_a_search_is_raised_and_the_run_may_go_on():
    rig = Rig("NatashaK", model=at_saddle, busy=False, grad_tol=1e3).run(1)
    loss, calls = rig.loss, iter(range(100))

    def failing(batch):
        if next(calls):
            raise torch.OutOfMemoryError
        return loss(batch)

    rig.loss = failing
    with pytest.raises(torch.OutOfMemoryError):
        rig.run(1)
    rig.loss = loss
    assert rig.run(16).opt.stats.escapes > 0


def test_a_fault_of_our_own_in_a_search_is_raised(monkeypatch):
    monkeypatch.setattr("torch_natasha._curvature.search.Search.feed", None)
    with pytest.raises(TypeError, match="not callable"):
        Rig("NatashaK", model=at_saddle, busy=False, grad_tol=1e3).run(2)
