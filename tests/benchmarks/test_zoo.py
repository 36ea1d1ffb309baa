"""The zoo's harness, and a quick part of the zoo itself."""

import json
import math
from types import SimpleNamespace

import pytest
import torch

from benchmarks.training.methods import Setting
from benchmarks.training.run import Run
from benchmarks.zoo import small, tables
from benchmarks.zoo.__main__ import main, parser
from benchmarks.zoo.catalogue import ARCHITECTURES, TASKS
from benchmarks.zoo.comparison import Comparison, rate

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


def problem_of(name, device):
    return TASKS[name].problem(
        SimpleNamespace(quick=True, data=None, download=False, device=device)
    )


@pytest.mark.slow
@pytest.mark.xdist_group("zoo")  # One worker fits the vocabulary for all of these.
@pytest.mark.parametrize("name", TASKS)
def test_a_few_small_steps_lower_the_loss_on_a_batch(name, device):
    run = Run(problem := problem_of(name, device), Setting("natashaw", 1e-4, 0.0), 3, seed=0)
    batch, losses = next(problem.batches()), []
    for _ in range(3):
        torch.manual_seed(0)
        losses.append(float(run._closure(batch).detach()))
        run.opt.step()
    assert losses[-1] < losses[0] or "gan" in name  # The players' losses pull against each other.
    assert math.isfinite(sum(losses))


def test_at_least_half_of_the_architectures_are_held_out():
    roles = [task.role for task in ARCHITECTURES.values()]
    assert roles.count("held out") >= roles.count("tuned on") >= 8


@pytest.mark.slow
def test_the_suite_runs_both_optimizers_with_the_same_arguments(tmp_path, device):
    main(["--quick", "--tasks", "tabular", "gan", "--out", str(tmp_path), "--device", str(device)])
    lines = (
        (tmp_path / f"results/zoo-gan-{device.type}-quick-bundled.jsonl").read_text().splitlines()
    )
    runs = [json.loads(line)["run"] for line in lines]
    settings = [(run["lr"], run["decay"], run["options"]) for run in runs]
    assert settings[:4] == settings[4:]
    assert settings[0] == (3e-4, 0, {"momentum": 0, "beta2": 0.99})
    assert "unscaled table" in (tmp_path / "zoo.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("best", [1e-4, 3e-3, 0.1])
def test_the_search_walks_to_adamws_best_learning_rate(best, monkeypatch):
    def run(self, setting, seed=0, steps=None):
        return {"validation": abs(math.log(setting.lr / best))}

    monkeypatch.setattr("benchmarks.training.contest.Contest.run", run)
    assert rate(Comparison(parser().parse_args([]), "vit").best_rung) == best


@pytest.mark.parametrize(
    ("ours", "expected"),
    [
        ([0.7, 0.8], "better"),
        ([1.0, 1.2], "level"),
        ([1.3, 1.4], "worse"),
        ([0, math.inf], "worse"),
    ],
)
def test_a_difference_counts_only_beyond_the_seeds_spread(ours, expected):
    assert tables.verdict(ours, [0.9, 1.1]) == expected


def test_the_exact_values_of_the_grid_are_the_discounted_reward(device):
    exact = small.QLearning(SimpleNamespace(device=device))._exact
    assert exact[0].max().item() == pytest.approx(0.9**13)  # The goal is 14 moves from the corner.
