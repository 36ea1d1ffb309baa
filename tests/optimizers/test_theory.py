"""`from_theory`: each theorem's constants, worked out by hand, and its conditions."""

import math

import pytest
import torch

import torch_natasha as tn
from torch_natasha._base.vectors import Space, Vector
from torch_natasha._minimize import natasha_run
from torch_natasha._minimize.pruning import sgd3

from ..rig import records

L = {"smoothness": 2.0}
SECOND_ORDER = {**L, "hessian_lipschitz": 4.0, "grad_tol": 0.25}


def build(name, batches, constants):
    x = torch.ones(4, dtype=torch.float64, requires_grad=True)
    data = tn.Objective(lambda _: x.square().sum(), range(batches))
    opt = getattr(tn, name).from_theory(iter([x]), objective=data, **constants)
    return x, data, opt


def epoch(lr, batches, sub_epochs, sigma):
    return {
        "lr": lr, "snapshot_batches": batches, "inner_steps": batches, "sub_epochs": sub_epochs,
        "sigma": sigma, "iterate": "random",
    }  # fmt: skip


def search(smoothness, delta, rho, curvature):
    """T = 2 (L / delta)^2 log d, for the 4 weights of `build`."""
    return {
        "search": "always", "confirm": False, "curvature": curvature, "smoothness": smoothness,
        "curvature_tol": delta, "hessian_lipschitz": rho,
        "search_steps": math.ceil(2 * (smoothness / delta) ** 2 * math.log(4)),
    }  # fmt: skip


def natasha2(rho, variance, eps, delta):
    return {
        **L,
        "hessian_lipschitz": rho,
        "variance": variance,
        "grad_tol": eps,
        "curvature_tol": delta,
    }


MANY = 10**6
GOLDEN = (math.sqrt(5) - 1) / 4
# The name, the number of batches, the problem's constants, and every setting that follows.
CASES = [
    # p = (sigma^2 B / 48 L^2)^(1/3): B = 5184 gives exactly 3, and one batch fewer gives 2.
    (
        "Natasha15", MANY, {**L, "sigma": 1, "variance": 1296, "grad_tol": 0.5},
        epoch(8 / 1728, 5184, 3, 1),
    ),
    (
        "Natasha15", MANY, {**L, "sigma": 1, "variance": 5183, "grad_tol": 1},
        epoch(8 / 2592, 5184, 2, 1),
    ),
    # Line 2: L~ = sigma~ = L2 (V eps)^(1/3) / delta = 12, or else the penalised function's 5L = 10.
    (
        "Natasha2", MANY, natasha2(3, 32, 0.25, 0.5),
        epoch(8 / 12 / 256, 512, 2, 12) | search(2, 0.5, 3, "oja") | {"grad_tol": 0.25},
    ),
    ("Natasha2", MANY, natasha2(1, 32, 0.25, 0.5), epoch(8 / 10 / 256, 512, 2, 10)),
    # Line 4, with L~ = 10. sigma~ is V eps L2^3 / L^2 delta^3; eps L~ (48 / V)^(1/2); and 3 delta.
    (
        "Natasha2", MANY, natasha2(1 / 8, 500, 1 / 8, 1 / 4),
        epoch(8 / 1.953125 / 16000, 32000, 2, 1.953125),
    ),
    ("Natasha2", MANY, natasha2(1 / 8, 48, 1 / 2, 1 / 4), epoch(8 / 5 / 192, 192, 1, 5)),
    ("Natasha2", MANY, natasha2(1 / 2, 300, 1 / 8, 1), epoch(8 / 3 / 6400, 19200, 3, 3)),
    # p = (sigma^2 n / 24 L^2)^(1/3), with l1 l2 for L^2 in the full form.
    (
        "Natasha1", 768, {**L, "sigma": 1},
        epoch(1 / 96, 768, 2, 1) | {"snapshot_batches": None, "full": False},
    ),
    ("Natasha1", 767, {**L, "sigma": 1}, {"lr": 4 / 767, "sub_epochs": 1}),
    (
        "Natasha1", 384, {**L, "sigma": 1, "curvature_bounds": (2, 1)},
        {"lr": 1 / 48, "sub_epochs": 2, "full": True},
    ),
    (
        "RepeatSVRG", 16, {**L, "sigma": 0.5},
        {"lr": 1 / 24, "sigma": 0.5, "tau": 12**-0.5, "stage_epochs": 14},
    ),
    ("RepeatSVRG", 400, {**L, "sigma": 2}, {"tau": 0.5, "stage_epochs": 8}),
    ("SVRG", 27, L, {"lr": 1 / 72, "inner_steps": 36}),
    ("SVRG", 5, {**L, "batch_size": 25}, {"lr": 1 / 6, "inner_steps": None}),
    ("SVRG", 5, {**L, "prox": tn.prox.L1(0.1)}, {"lr": 1 / 30, "inner_steps": None}),
    ("SAGA", 27, L, {"lr": 1 / 54, "independent": True}),
    ("SAGA", 27, L, {"lr": 1 / 54}),
    ("SAGA", 5, {**L, "prox": tn.prox.L1(0.1)}, {"lr": 1 / 50}),
    (
        "SCSG", 99, {**L, "variance": 9, "grad_tol": 2},
        {"lr": 1 / 108, "snapshot_batches": 27, "inner_steps": 27},
    ),
    (
        "SCSG", 8, {**L, "variance": 9, "grad_tol": 2},
        {"lr": 1 / 48, "snapshot_batches": "all", "inner_steps": 8},
    ),
    ("SNVRG", 999, {**L, "variance": 32, "grad_tol": 0.5}, {
        "lr": 1 / 120, "snapshot_batches": 256, "inner_steps": 16,
        "level_batches": [216 * 256, 36 * 64, 6 * 16], "level_steps": [8, 4, 1],
    }),
    ("SARAH", 6, L, {"lr": 1 / 6, "inner_steps": 6}),
    (
        "Spider", 9, {**L, "grad_tol": 0.1},
        {"lr": 1 / 12, "inner_steps": 9, "grad_tol": 0.1, "stop": False},
    ),
    (
        "Spider", 99, {**L, "grad_tol": 0.5, "variance": 9},
        {"lr": 1 / 48, "snapshot_batches": 72, "inner_steps": 72, "stop": True},
    ),
    ("SpiderBoost", 5, {**L, "batch_size": 5}, {"lr": 1 / 4, "inner_steps": 5}),
    (
        "SpiderSZO", 9, {**L, "grad_tol": 0.32},
        {"lr": 1 / 12, "inner_steps": 9, "directions": 17, "smoothing": 0.01, "grad_tol": 0.32},
    ),
    (
        "SpiderSZO", 9, {**L, "grad_tol": 0.32, "directions": "coordinates", "batch_size": 3},
        {"lr": 1 / 8, "inner_steps": 3, "smoothing": 0.08, "grad_tol": None},
    ),
    ("PAGE", 9, L, {"lr": 1 / 8, "snapshot_batches": "all"}),
    ("PAGE", 99, {**L, "variance": 2, "grad_tol": 0.5}, {"lr": 1 / 10, "snapshot_batches": 16}),
    # k = G^(2/3) / L. The three terms of w are 64 G^2, 2 G^2 and (197 / 28)^3 G^2.
    (
        "STORM", 5, {"smoothness": 3, "gradient_bound": 8},
        {"lr": 4 / 3, "forgetting": 252 + 9 / 7, "offset": 64 * (197 / 28) ** 3},
    ),
    (
        "SpiderPlus", 9, SECOND_ORDER | {"hessian_lipschitz": 1},
        search(2, 0.5, 1, "neon2") | {"lr": 1 / 12, "escape_steps": 12},
    ),
    # N = 1 + V / eps^2 + L / sqrt(rho eps) = 1 + 4 + 4, or 1 + V d / eps^2 = 1 + 3.
    (
        "PerturbedSGD", 4, SECOND_ORDER | {"variance": 1 / 4, "hessian_lipschitz": 1},
        {"lr": 1 / 18, "noise": 0.75},
    ),
    (
        "PerturbedSGD", 4, SECOND_ORDER | {"variance": 3 / 64, "hessian_lipschitz": 1},
        {"lr": 1 / 8, "noise": 0.5},
    ),
    ("StabilizedSVRG", 3, SECOND_ORDER | {"batch_size": 9, "hessian_lipschitz": 16}, {
        "lr": 1 / 6, "inner_steps": 3, "grad_tol": 0.25, "radius": 1 / 800,
        "escape_distance": 1 / 8, "escape_steps": 14,
    }),
    ("StochasticCubic", 99, SECOND_ORDER | {"variance": 3, "hessian_lipschitz": 1}, {
        "lr": 1 / 40, "smoothness": 2, "hessian_lipschitz": 1, "snapshot_batches": 48,
        "hessian_batches": 16, "solver_steps": 535, "noise": 1 / 16,  # 80 ln(800) = 534.8
    }),
    # The radius is the lesser of delta^3 / rho^2 eps and delta^1.5 / rho L^0.5.
    ("SSRGD", 4, SECOND_ORDER | {"curvature_tol": 0.25, "batch_size": 4}, {
        "lr": GOLDEN, "inner_steps": 4, "grad_tol": 0.25, "radius": 1 / 256, "loss_drop": 1 / 1024,
        "escape_steps": 13, "exact_loss": True,
    }),
    # b = m = sigma / eps = 12, and B = 4 sigma^2 / eps^2 = 576 samples.
    ("SSRGD", 99, SECOND_ORDER | {"curvature_tol": 2, "batch_size": 12, "variance": 9}, {
        "inner_steps": 12, "snapshot_batches": 48, "radius": 0.5, "exact_loss": False,
    }),
]  # fmt: skip
# For each optimizer, the case with the least data, and then with the cheapest search.
BY_COST = sorted(CASES, key=lambda case: (case[1], -case[2].get("curvature_tol", 0)))
SHORTEST = {case[0]: case for case in reversed(BY_COST)}


@pytest.mark.parametrize(("name", "batches", "constants", "expected"), CASES)
def test_the_settings_follow_from_the_constants(name, batches, constants, expected):
    *_, opt = build(name, batches, constants)
    settings = records(opt)["settings"] | opt.param_groups[0]
    for key, value in expected.items():
        assert settings[key] == pytest.approx(value), key
    assert settings["momentum"] == 0
    with pytest.raises(ValueError, match=r"^smoothness must be"):
        build(name, batches, constants | {"smoothness": 0})


@pytest.mark.slow
@pytest.mark.parametrize(("name", "batches", "constants"), [case[:3] for case in SHORTEST.values()])
def test_the_settings_go_downhill(name, batches, constants):
    x, data, opt = build(name, batches, constants)
    for batch in range(2):
        opt.zero_grad()
        data.batch_loss(data.mark(batch)).backward()
        opt.step()
    assert x.norm() < 2


def test_sagas_settings_hold_on_fixed_batches_that_disagree():
    """The mean of these curvatures is 0.01. At the minibatch theorem's step, x reaches 1e13."""
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    data = tn.Objective(lambda a: a * x.square().sum() / 2, [1.0] * 50 + [-0.98] * 50)
    opt = tn.SAGA.from_theory([x], objective=data, smoothness=1.0)
    for _ in range(6):
        for batch in data:
            opt.zero_grad()
            data.batch_loss(batch).backward()
            opt.step()
    assert abs(x.item()) < 1


def test_the_cubic_methods_settings_leave_a_saddle_and_stop_at_a_minimum():
    """The curvature at zero is -0.5, and -sqrt(rho eps) is -0.32."""

    def build():
        data = tn.Objective(lambda _: (2 * x[0]).cos() / 8 + x[1:].square().sum() / 2, [0])
        constants = {"smoothness": 1.0, "hessian_lipschitz": 1.0, "variance": 1.0, "grad_tol": 0.1}
        return tn.StochasticCubic.from_theory([x], objective=data, **constants)

    def run(opt, steps):
        for _ in range(steps):
            opt.zero_grad()
            opt.objective.batch_loss(opt.objective.mark(0)).backward()
            opt.step()
        return x.tolist()

    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    end = run(opt := build(), 12)
    assert opt.stopped
    assert abs(math.sin(2 * end[0])) / 4 <= 0.1 and -0.5 * math.cos(2 * end[0]) > 0.4
    (resumed := build()).load_state_dict(opt.state_dict())
    assert run(resumed, 2) == end
    assert resumed.stats.snapshots == opt.stats.snapshots == opt.stats.updates < 12


@pytest.mark.parametrize(
    ("name", "constants", "condition"),
    [
        ("Natasha15", {**L, "sigma": 3, "variance": 1, "grad_tol": 0.01}, "sigma <= L"),
        ("Natasha15", {**L, "sigma": 0.01, "variance": 1, "grad_tol": 0.1}, "p = .* >= 1"),
        ("Natasha2", {**SECOND_ORDER, "variance": 4, "curvature_tol": 3}, "delta <= L"),
        ("Natasha2", {**SECOND_ORDER, "variance": 1, "curvature_tol": 1}, "V >= 48"),
        ("Natasha2", {**SECOND_ORDER, "variance": 3, "curvature_tol": 2}, r"delta\^4"),
        ("Natasha1", {**L, "sigma": 1}, "p = .* >= 1"),
        ("RepeatSVRG", {**L, "sigma": 3}, "sigma <= L"),
        ("SVRG", {**L, "batch_size": 24}, "batch_size >= samples"),
        ("SSRGD", {**SECOND_ORDER, "curvature_tol": 1, "batch_size": 4}, "batch_size >= sqrt"),
        (
            "SSRGD",
            {**SECOND_ORDER, "curvature_tol": 2, "batch_size": 11, "variance": 9},
            "batch_size >= sigma / eps",
        ),
        ("SpiderBoost", {**L, "batch_size": 4}, "batch_size >= sqrt"),
        ("StabilizedSVRG", {**SECOND_ORDER, "batch_size": 8}, "batch_size >= samples"),
        ("SSRGD", {**SECOND_ORDER, "curvature_tol": 0.1, "batch_size": 8, "variance": 1}, "eps <="),
    ],
)
def test_constants_that_break_a_condition_are_refused_by_name(name, constants, condition):
    with pytest.raises(ValueError, match=f"The theorem needs {condition}"):
        build(name, 5, constants)


@pytest.mark.parametrize("name", ["SVRG", "SAGA"])
@pytest.mark.parametrize("n", [8, 125, 1000])
def test_the_rate_makes_the_potential_fall_by_the_n_to_the_two_thirds_bound(name, n):
    """With c |x - stored|^2 added to f, each update gains `gain` |grad f|^2 in expectation."""
    opt = build(name, n, {"smoothness": 1})[2]
    lr, beta, c = opt.param_groups[0]["lr"], n ** (-1 / 3), 0.0
    forgotten = 1 / n if name == "SAGA" else 0  # The chance that a stored point is replaced.
    for _ in range(records(opt)["settings"]["inner_steps"] or 20 * n):
        gain = lr - c * lr / beta - lr**2 - 2 * c * lr**2
        c = c * (1 - forgotten + lr * beta + 2 * lr**2) + lr**2
    assert gain >= 1 / (12 * n ** (2 / 3))


@pytest.mark.parametrize(("method", "bound", "sigma"), [("natasha15", 2, 1), ("natasha2", 10, 10)])
def test_minimize_prunes_algorithm_4s_or_5s_function_for_the_theorems_steps(
    monkeypatch, method, bound, sigma
):
    calls = []

    def pruner(gradient, centre, *constants):
        calls.append((float(gradient(centre.clone().add_(centre, 3.0)).parts[0]), *constants))
        return centre.clone().scale_(0.5)

    monkeypatch.setattr(natasha_run, "sgd3", pruner)
    monkeypatch.setattr(natasha_run.Run, "advance", lambda *_, **__: False)
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    data = tn.Objective(lambda _: x.square().sum(), [0])
    constants = natasha2(1, 32, 0.25, 0.5) | {"sigma": 1, "max_evaluations": 10**6}
    tn.minimize([x], data, theory=True, method=method, **constants)
    # At 4, with the centre at 1: f' + 2 sigma (x - y), and 2 L (|x - y| - delta / L2) in line 20.
    slope = 8 + 6 * sigma + (10 if method == "natasha2" else 0)
    steps = math.ceil(512 * math.log2(bound / sigma + 2) ** 3)
    assert calls == [(pytest.approx(slope), sigma, bound + 2 * sigma, steps)]
    assert x.item() == 0.5


def test_sgd3_halves_its_rate_and_doubles_its_rounds():
    """On a constant gradient a round of k steps at a rate r moves its mean by r (k + 1) / 2."""
    space = Space([torch.zeros(1, dtype=torch.float64)])
    end = sgd3(lambda _: Vector(space, [torch.ones(1).double()]), space.zeros(), 1.0, 2.0, 768)
    # One stage with L = 6: 768 / 48 rounds of 24 at 1 / 2L, then 2^(k+2) L steps at 1 / 2^k L.
    rounds = [(1 / 12, 24)] * 16 + [(1 / 12, 48), (1 / 24, 96), (1 / 48, 192)]
    assert end.parts[0].item() == pytest.approx(-sum(r * (k + 1) / 2 for r, k in rounds))
