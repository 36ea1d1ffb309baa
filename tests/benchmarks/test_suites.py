"""Each suite's quick mode, and the rules that make a comparison fair."""

import json
import math
from dataclasses import replace

import pytest
import torch

from benchmarks import demo, eigen, overhead, rates, theorem, train
from benchmarks.saddles import __main__ as saddles
from benchmarks.shared import data, models, timing
from benchmarks.shared.tuning import best_rate, tune
from benchmarks.training import fingerprints
from benchmarks.training import run as runs
from benchmarks.training.catalogue import TASKS
from benchmarks.training.contest import Contest
from benchmarks.training.methods import METHODS, Setting
from benchmarks.training.pictures import Pictures

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # In the rivals' imports.


def quick(suite, folder, device, *args):
    suite.main(["--quick", "--out", str(folder), "--device", str(device), *args])


def test_the_demo_says_which_digits_it_uses_and_writes_its_results(tmp_path, device, capsys):
    quick(demo, tmp_path, device)
    assert "5,000 real MNIST digits" in (printed := capsys.readouterr().out)
    assert "tensorboard --logdir" in printed
    found = json.loads((tmp_path / "demo.json").read_text())
    assert [seeds[0]["curve"][-1]["step"] for seeds in found.values()] == [60] * 5
    assert (tmp_path / "demo.png").stat().st_size > 10_000
    assert len(list(tmp_path.rglob("events.*"))) == 5


def test_the_demo_does_not_fall_back_when_the_named_folder_lacks_the_data(tmp_path, device):
    with pytest.raises(SystemExit, match="is missing"):
        quick(demo, tmp_path, device, "--data", str(tmp_path))


@pytest.mark.parametrize("task", ["lenet-mnist"])
def test_a_training_task_runs_and_then_resumes(tmp_path, device, task, monkeypatch):
    monkeypatch.setattr(train.curves, "plot", lambda *_: None)
    quick(train, tmp_path, device, "--tasks", task)
    table = (tmp_path / f"{task}.md").read_text(encoding="utf-8")
    assert all(METHODS[name].title in table for name in train.LENGTHS[task].methods)
    monkeypatch.setattr(runs.Run, "advance", None)
    quick(train, tmp_path, device, "--tasks", task)
    assert (tmp_path / f"{task}.md").read_text(encoding="utf-8") == table


@pytest.mark.parametrize(
    ("suite", "row"),
    [(saddles, "StochasticCubic"), (overhead, "torchzero"), (eigen, "eigsh"), (rates, "Natasha2")],
)
def test_a_suite_writes_its_table(tmp_path, device, suite, row):
    quick(suite, tmp_path, device)
    assert row in next(tmp_path.glob("*.md")).read_text(encoding="utf-8")


def small_problem(device):
    return Pictures(models.mlp, *data.bundled_digits(), device, images=640)


@pytest.mark.parametrize("name", sorted({*METHODS} - {"heavyball"}))
def test_every_method_gets_the_same_budget(device, name):
    problem, passes = small_problem(device), []
    loss = problem.loss
    problem.loss = lambda model, batch: passes.append(len(batch[1]) / 128) or loss(model, batch)
    runs.train(run := runs.Run(problem, Setting(name, 1e-3, 0.0), 45, 0), 45, 1)
    assert 45 <= run.work <= 45 + 1
    assert sum(passes) + getattr(getattr(run.opt, "stats", 0), "hvp_evaluations", 0) == run.work


def test_a_gradients_time_counts_the_work_of_a_step_that_holds_a_snapshot(tmp_path, monkeypatch):
    problem = Pictures(models.mlp, *data.bundled_digits(), torch.device("cpu"), 8, images=640)
    loss, passes = problem.loss, []
    problem.loss = lambda model, batch: passes.append(len(batch[1]) / 8) or loss(model, batch)
    monkeypatch.setattr(timing, "clock", lambda _: sum(passes))
    task = replace(TASKS["mlp"], problem=lambda _: problem, epoch=80, is_small=False)
    contest = Contest(train.parser().parse_args(["--results", str(tmp_path)]), "mlp", task=task)
    monkeypatch.setattr(fingerprints, "of_task", lambda _: "")
    names = ("sgd", "natasha2-paper", "natasha2-on-w")
    times = contest.step_times({name: Setting(name, 1e-3, 0.0) for name in names})
    assert times == dict.fromkeys(names, 1.0)


@pytest.mark.parametrize("optimum", [0.01, 0.1, 2.0])
def test_tuning_ends_with_the_best_rate_inside_the_grid(optimum):
    scores = tune(lambda lr: math.log(lr / optimum) ** 2, 0.1, 4)
    assert min(scores) < best_rate(scores) < max(scores)
    assert 1 / 2 < best_rate(scores) / optimum < 2


def test_the_theorems_problem_has_the_constants_that_it_claims():
    points, phases = torch.arange(-50, 400).double() / 200, torch.arange(8) * math.pi / 4
    slopes = torch.tensor(
        [[theorem.sample_slope(x, phase) for x in points.tolist()] for phase in phases.tolist()],
        dtype=torch.float64,
    )
    bends = slopes.diff() * 200
    assert slopes.var(0, correction=0).tolist() == pytest.approx([theorem.V] * 450)
    assert 0.95 * theorem.L < bends.abs().max() <= theorem.L
    assert bends.mean(0).min() > -1e-6
    assert 0.95 * theorem.L2 < (bends.mean(0).diff() * 200).abs().max() <= theorem.L2
    assert theorem.fit({0.5: 24, 0.25: 192, 0.1: 3000})[:2] == pytest.approx((3, 0), abs=1e-6)


@pytest.mark.slow
def test_the_theorem_benchmark_fits_every_method(tmp_path):
    quick(theorem, tmp_path, "cpu")
    assert json.loads((tmp_path / "theorem.json").read_text()).keys() == theorem.METHODS.keys()
    assert (tmp_path / "theorem.png").stat().st_size > 10_000
