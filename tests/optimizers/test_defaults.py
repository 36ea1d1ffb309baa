"""What the plain constructors do with only `lr`."""

import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch.utils.tensorboard import SummaryWriter

import torch_natasha as tn
from benchmarks.saddles import __main__ as saddles
from benchmarks.saddles.problems import PROBLEMS
from benchmarks.shared import data, models

from ..rig import Rig, regression, smooth
from ..roster import both_loops

RATES = dict(zip(PROBLEMS, (1.8, 0.018, 0.1, 0.1, 0.5), strict=True))


def descend(kind, problem, lr, loop, steps, scale=1.0, **options):
    """From the exact saddle."""
    x = torch.zeros(problem.size, dtype=torch.float64, device=problem.device, requires_grad=True)
    objective = tn.Objective(lambda batch: scale * problem.loss(x, batch), problem.batches)
    opt = kind([x], lr=lr / scale, objective=objective if loop == "plain" else None, **options)
    for step in range(steps):
        batch = problem.batches[step % len(problem.batches)]

        def closure(batch=batch):
            (loss := objective.batch_loss(batch)).backward()
            return loss

        opt.step(closure)
        if problem.error(x) <= problem.target:
            break
    return x.detach(), opt


@both_loops
@pytest.mark.parametrize("name", ["W-shaped", "two-layer"])
def test_natasha2_leaves_a_saddle_where_natasha15_stays(device, name, loop):
    problem, lr = PROBLEMS[name](device), RATES[name] / 2
    assert not descend(tn.Natasha15, problem, lr, loop, 60)[0].any()
    assert problem.error(descend(tn.Natasha2, problem, lr, loop, 2000)[0]) <= problem.target


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("seed", [0, 1])
def test_natasha2_leaves_every_saddle_of_the_benchmark(device, name, seed):
    assert (
        saddles.evaluations(PROBLEMS[name](device), tn.Natasha2, RATES[name], 0, seed, 1500) < 1500
    )


@pytest.mark.parametrize(
    "build",
    [
        partial(tn.Natasha2, curvature="oja"),
        partial(tn.Natasha2, curvature="neon2"),
        partial(tn.Natasha2, hvp="finite_difference"),
        *(tn.SpiderPlus, tn.SSRGD, tn.StabilizedSVRG, tn.PerturbedSGD, tn.StochasticCubic),
    ],
    ids=lambda build: getattr(build, "__name__", None) or str(build.keywords),
)
def test_the_other_escapes_leave_a_saddle(device, build):
    problem = PROBLEMS["two-layer"](device)
    problem.target = 0.05
    assert saddles.evaluations(problem, build, 0.3, 0, 0, 3000) < 3000


@both_loops
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_run_does_not_depend_on_the_scale_of_the_loss(device, loop, scale):
    problem = PROBLEMS["two-layer"](device)
    expected, opt = descend(tn.Natasha2, problem, 0.1, loop, 150)
    torch.testing.assert_close(descend(tn.Natasha2, problem, 0.1, loop, 150, scale)[0], expected)
    assert opt.stats.escapes > 0


@both_loops
def test_searches_back_off_and_take_under_a_tenth_without_saddles(device, loop):
    rig = Rig("Natasha2", loop, device, model=lambda: torch.nn.Linear(3, 2), busy=False)
    searches = []
    for _ in range(16):
        stats = rig.run(150 if loop == "closure" else 100).opt.stats
        searches.append(stats.searches)
        assert 2 * stats.hvp_evaluations <= 0.1 * (
            stats.gradient_evaluations + 2 * stats.hvp_evaluations
        )
    assert searches[7] > searches[15] - searches[7]
    assert stats.escapes == 0


def test_a_low_rate_on_large_weights_is_not_taken_for_a_saddle(device):
    rig = Rig("Natasha2", "plain", device, model=smooth, busy=False, lr=1e-6)
    assert rig.run(20).opt.stats.hvp_evaluations == 0


def test_negative_curvature_that_only_one_batch_has_is_not_followed(device):
    x = torch.zeros(2, device=device, requires_grad=True)
    signs = torch.tensor([[3.0, -1.0], [-1.0, 3.0]], device=device)
    opt = tn.Natasha2([x], lr=0.1, search="always", snapshot_batches=2)
    for step in range(300):
        opt.step(lambda row=signs[step % 2]: ((loss := row @ x**2).backward(), loss)[1])
    assert opt.stats.searches > 5
    assert not x.any()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "learns"), [(tn.Natasha15, False), (tn.Natasha2, True)])
def test_a_run_that_starts_on_a_plateau_of_real_digits_searches_soon(device, kind, learns):
    pixels, labels = (part.to(device) for part in data.bundled_digits()[0])
    inputs, labels = (pixels / 255 - 0.13) / 0.31, labels.long()
    model = models.narrow_mlp((1, 28, 28), layers=1, scale=0.0).to(device)
    batches = list(zip(inputs.split(100), labels.split(100), strict=True))
    objective = tn.Objective(lambda batch: F.cross_entropy(model(batch[0]), batch[1]), batches)
    opt = kind(model.parameters(), lr=0.05, objective=objective)
    for _ in range(3):
        for batch in objective:
            opt.zero_grad()
            objective.batch_loss(batch).backward()
            opt.step()
    assert ((model(inputs).argmax(1) == labels).float().mean() > 0.7) == learns


@both_loops
def test_lr_alone_learns_real_digits(device, loop):
    train, test = ([part.to(device) for part in split] for split in data.bundled_digits())
    batches = list(zip((train[0] / 255).split(50), train[1].split(50), strict=True))
    rig = Rig(
        "Natasha2", loop, device, model=partial(models.mlp, (1, 28, 28)), batches=batches,
        busy=False, lr=0.05,
    )  # fmt: skip
    rig.loss = lambda batch: F.cross_entropy(rig.model(batch[0]), batch[1].long())
    rig.run(6 * 80)
    assert (rig.model(test[0] / 255).argmax(1) == test[1]).float().mean() > 0.88


@both_loops
def test_the_automatic_warm_start_is_sgd_until_variance_reduction_pays(device, loop):
    def make(**options):
        model = partial(torch.nn.Linear, 3, 2)
        return Rig("Natasha15", loop, device, model=model, busy=False, lr=0.002, **options)

    auto, sgd = make(warm_start="auto"), make()
    sgd.opt = torch.optim.SGD(sgd.model.parameters(), lr=0.002, momentum=0.9)
    while auto.opt.stats.phase == "warm_start" and auto.steps < 2000:
        auto.step()
    torch.testing.assert_close(auto.weights(), sgd.run(auto.steps).weights())
    assert 400 < auto.steps < 2000  # The first trial sees the weights still travelling.
    assert auto.opt.stats.variance_ratio < 1 / 3


def test_the_automatic_warm_start_goes_on_while_variance_reduction_would_not_pay(device):
    x = torch.zeros(1000, device=device, requires_grad=True)
    opt = tn.Natasha15([x], lr=0.1, warm_start="auto")
    for _ in range(430):  # Each batch's noise depends on the weights, so no two points share it.
        opt.step(lambda: (1e3 * x + 7 * torch.rand_like(x)).sin().sum().backward())
    assert opt.stats.phase == "warm_start"
    assert opt.stats.variance_ratio == pytest.approx(2, rel=0.2)


def test_the_variance_ratio_is_that_of_the_formula(device):
    x = torch.zeros(2000, device=device, requires_grad=True)
    opt = tn.SVRG([x], lr=0.1, snapshot_batches=20, inner_steps=3)
    for _ in range(43):  # The correction is exactly zero, which leaves the snapshot's 1 / B.
        opt.step(lambda: (x @ torch.randn_like(x)).backward())
    assert opt.stats.variance_ratio == pytest.approx(1 / 20)
    assert opt.stats.grad_norm == pytest.approx(math.sqrt(2000 / 20), rel=0.1)


@both_loops
def test_natasha2_holds_four_copies_between_searches(loop):
    rig = Rig("Natasha2", loop, model=smooth, batches=regression(16))
    while rig.opt.stats.searches < 2 or rig.opt.stats.phase != "update":
        rig.step()
    assert sum(t.numel() for slot in rig.opt.state.values() for t in slot.values()) == 4 * 20


def test_the_logger_writes_the_stats(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    rig = Rig("SVRG", "plain")
    with SummaryWriter(tmp_path) as writer:
        logger = tn.TensorBoardLogger(rig.opt, writer, every=3)
        rig.run(7)
        logger.close()
        rig.run(3)
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("optimizer/updates")
    assert [(event.step, event.value) for event in events] == [(3, 3), (6, 6)]


def wavy(kind, steps, **options):
    """A network whose weights move fast, on 40 batches. Returns it with its gradients' count."""
    torch.manual_seed(0)
    x = torch.randn(640, 4)
    batches = list(zip(x.split(16), (2 * x).sin().sum(1, keepdim=True).split(16), strict=True))
    model = torch.nn.Sequential(torch.nn.Linear(4, 64), torch.nn.ReLU(), torch.nn.Linear(64, 1))
    data = tn.Objective(lambda b: (model(b[0]) - b[1]).square().mean(), batches)
    opt = kind(model.parameters(), lr=0.02, objective=data, **options)
    for step in range(steps):
        opt.zero_grad()
        data.batch_loss(data.mark(batches[step % 40])).backward()
        opt.step()
    return opt, data


def test_natasha2_costs_one_gradient_a_step_while_snapshots_would_not_pay():
    ours, papers = (wavy(tn.Natasha2, 400, plain_steps=s)[0].stats for s in ("auto", "never"))
    assert (ours.phase, papers.warm_start_updates) == ("warm_start", 0)
    assert ours.gradient_evaluations < 400 + 2 * 128 < 2.5 * 400 < papers.gradient_evaluations


def test_natasha2_goes_back_to_exact_snapshots_once_the_weights_have_slowed_and_resumes_there():
    opt, data = wavy(tn.Natasha2, 200)
    assert opt.stats.phase == "warm_start"
    opt.load_state_dict(opt.state_dict())
    opt.param_groups[0]["lr"] = 1e-5
    for batch in [*data.batches] * 12:
        opt.zero_grad()
        data.batch_loss(data.mark(batch)).backward()
        opt.step()
    params = opt.param_groups[0]["params"]
    exact = torch.autograd.grad(sum(map(data.batch_loss, data.batches)) / 40, params)
    assert opt.stats.phase != "warm_start"
    assert opt.stats.grad_norm == pytest.approx(
        torch.nn.utils.get_total_norm(exact).item(), rel=0.1
    )
