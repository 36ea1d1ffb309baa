"""The suite on networks, the one on scaling, and the way to all of them."""

import json
import math
import statistics
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn

from benchmarks import __main__ as suites
from benchmarks import train
from benchmarks.networks.__main__ import parser
from benchmarks.scaling.counts import Counter, counts
from benchmarks.scaling.weights import BLOCKS
from benchmarks.shared.data import Images
from benchmarks.shared.models import mlp
from benchmarks.training import fingerprints
from benchmarks.training.catalogue import TASKS
from benchmarks.training.contest import Contest
from benchmarks.training.methods import DEFAULT_RATE, METHODS, Setting
from benchmarks.training.muon import Muon
from benchmarks.training.physics import Poisson
from benchmarks.training.pictures import Pictures
from benchmarks.training.race import Race
from benchmarks.training.speed_up import SpeedUp, combined, speed_up
from benchmarks.training.text import Text
from benchmarks.training.variants import PARTS

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # In the rivals' imports.
DIGITS = [Images(torch.arange(40 * 16).view(40, 1, 4, 4) % 251, torch.arange(40) % 10)] * 2


def quick(suite, folder, device, *args):
    suites.main([suite, "--quick", "--out", str(folder), "--device", str(device), *args])


def test_every_suite_is_listed(capsys):
    suites.main([])
    root = Path(suites.__file__).parent
    commands = [path for path in root.rglob("*.py") if "cli.run(" in path.read_text("utf-8")]
    names = {path.relative_to(root).parts[0].removesuffix(".py") for path in commands}
    assert names == {line.split()[0] for line in capsys.readouterr().out.splitlines()[2:]}


@pytest.mark.slow
def test_a_race_writes_its_tables_plot_and_curves(tmp_path, device):
    quick("networks", tmp_path, device, "--tasks", "physics")
    settings = json.loads((tmp_path / "networks.json").read_text())["physics"]["settings"]
    assert list(settings) == ["sgd", "adamw", "muon", "soap", "natashaw", "natashak"]
    assert settings["natashak"][:3] == ["natashak", DEFAULT_RATE, 0.0]
    assert settings["natashaw"][1:] == settings["adamw"][1:]
    assert (tmp_path / "physics.png").stat().st_size > 5_000
    assert len(list(tmp_path.rglob("events.*"))) == 6
    quick("networks", tmp_path, device, "--tasks", "physics", "--study", "options")
    parts = json.loads((tmp_path / "options.json").read_text())[0]
    assert parts["As it is"] != parts["`precondition=False`"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "study", ["widths", "ablation", "sweep", "switch", "llama", "natashak-rates", "momenta"]
)
def test_a_study_has_a_finite_figure_in_each_cell(tmp_path, study):
    quick("networks", tmp_path, "cpu", "--tasks", "physics", "--study", study)
    rows = json.loads((tmp_path / f"{study}.json").read_text())
    cells = [v for row in rows for k, v in row.items() if k not in ("Task", "β₁", "Optimizer")]
    assert len(cells) >= 3
    assert all(0 < float(value) < 10 for value in cells)


@pytest.mark.slow
def test_from_zero_weights_the_usual_optimizers_learn_one_class_at_most(tmp_path):
    quick("networks", tmp_path, "cpu", "--tasks", "start-zero", "--study", "starts")
    (row,) = json.loads((tmp_path / "starts.json").read_text())
    assert float(row["SGD"]) == float(row["Adam"]) > 50


def blind_score(problem, model):
    """That of a network whose output is zero."""
    if isinstance(problem, Poisson):
        return 1.0
    if isinstance(problem, Text):
        return math.log(len(list(model.parameters())[-1]))
    if list(model.parameters())[-1].numel() == 784:
        return 784 * math.log(2)
    return 100 * (problem.test[1] != 0).float().mean().item()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in TASKS if TASKS[n].role not in ("fine-tuning", "plateau")]
)
def test_a_task_has_a_gradient_and_a_score(name, device):
    args = type("Args", (), {"quick": True, "data": None, "download": False, "device": device})
    problem = TASKS[name].problem(args)
    model = problem.model()
    problem.loss(model, next(problem.batches())).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())
    for p in model.parameters():
        nn.init.zeros_(p)
    assert problem.quality(model.eval(), "test") == pytest.approx(blind_score(problem, model))


@pytest.mark.slow
def test_the_scaling_suite_counts_the_state(tmp_path, device):
    quick("scaling", tmp_path, device)
    own, counted, *_, sharded = json.loads((tmp_path / "scaling.json").read_text()).values()
    assert float(own[0]["NatashaW"]) > 0
    assert (counted[0]["Optimizer"], counted[0]["State"]) == ("AdamW", "2.00")
    assert sharded[0]["Processes"] == 1


def test_a_rival_that_diverges_on_a_later_seed_gets_a_lower_rate():
    class Edge(Contest):
        def run(self, setting, seed=0, steps=None):
            loss = math.inf if setting.lr > (0.5 if seed == 2 else 1) else 1 / setting.lr
            return {"validation": loss, "test": loss}

    contest = Edge(parser().parse_args([]), "transformer")
    assert contest.tuned("sgd").lr > 0.5
    assert 0.3 < contest.entrant("sgd").lr <= 0.5


@pytest.mark.parametrize("name", ["adamw", "muon"])
def test_tuning_finds_each_hyperparameter_of_the_whole_run_beyond_its_first_grid(monkeypatch, name):
    ideal = {"decay": 1.0, "embedding_decay": 0.0, "momentum": 0.6}

    def run(self, setting, seed=0, steps=None):
        given = {"decay": setting.decay, "embedding_decay": setting.decay}
        given |= {"momentum": METHODS[name].momentum, **dict(setting.options)}
        output = abs(math.log(given.get("output_lr", setting.lr) / 1e-4)) * (name == "muon")
        rates = abs(math.log(setting.lr / 0.008)) + abs(math.log(given["embedding_lr"] / 0.1))
        misses = sum(
            abs(given[key] - value) * (1 + (key == "decay")) for key, value in ideal.items()
        )
        return {"validation": rates + (0 if steps and steps < self.steps else misses + output / 2)}

    monkeypatch.setattr(Contest, "run", run)
    found = train.race_of(train.parser().parse_args([]), "language-model").contest.tuned(name)
    assert ({"decay": found.decay} | dict(found.options)).items() >= ideal.items()
    assert dict(found.options).get("output_lr", 1e-4) == pytest.approx(1e-4, rel=0.6)
    assert ("output_lr" in dict(found.options)) == (name == "muon")


def test_a_result_is_reused_only_for_the_same_rule_and_data(tmp_path, monkeypatch):
    def lines_after(method, scale=1.0):
        fingerprints._probed.cache_clear()
        digits = [Images((part.pixels * scale).byte(), part.labels) for part in DIGITS]
        task = replace(TASKS["mlp"], problem=lambda args: Pictures(mlp, *digits, args.device))
        contest = Contest(parser().parse_args(["--results", str(tmp_path)]), "mlp", 2, task=task)
        contest.run(Setting(method, 1e-3, 0.0))
        return (tmp_path / "mlp-cpu.jsonl").read_text().count("\n")

    assert [lines_after(method) for method in ("adamw", "natashaw", "natashaw")] == [1, 2, 2]
    with monkeypatch.context() as patch:
        patch.setattr("torch_natasha._matrix.rule._GUARD", 19.0)
        assert [lines_after(method) for method in ("adamw", "natashaw")] == [2, 3]
    assert [lines_after("natashaw"), lines_after("adamw", scale=0.01)] == [3, 4]


def test_the_ablated_rule_is_natashaws_and_each_part_changes_it():
    def fingerprint(method, **options):
        return fingerprints.of_method(Setting(method, 1.0, 0.0).given(**options))

    assert fingerprint("ablated") == fingerprint("natashaw")
    without = {fingerprint("ablated", without=part) for part in (None, *PARTS)}
    assert len(without) == 1 + len(PARTS)


@pytest.mark.parametrize(("rival", "ideal"), [("sgd", 3e-3), ("adamw", 0.6), ("muon", 0.04)])
def test_a_rivals_weight_decay_suits_the_whole_run_and_not_the_short_ones(
    monkeypatch, rival, ideal
):
    def run(self, setting, seed=0, steps=None):
        is_short = steps and steps < self.steps
        return {"validation": setting.decay if is_short else abs(math.log(setting.decay / ideal))}

    monkeypatch.setattr(Contest, "run", run)
    contest = train.race_of(train.parser().parse_args([]), "resnet8").contest
    assert contest.tuned(rival).decay == pytest.approx(ideal, rel=0.1)


@pytest.mark.parametrize("task", ["resnet8", "language-model"])
@pytest.mark.parametrize("ideal", [0.0016, 0.025])
def test_a_rivals_learning_rate_suits_the_whole_run_and_not_the_short_ones(
    monkeypatch, task, ideal
):
    def run(self, setting, seed=0, steps=None):
        is_short = steps and steps < self.steps
        return {"validation": abs(math.log(setting.lr / (0.004 if is_short else ideal)))}

    monkeypatch.setattr(Contest, "run", run)
    contest = train.race_of(train.parser().parse_args([]), task).contest
    assert contest.tuned("adamw").lr == pytest.approx(ideal, rel=0.3)


@pytest.mark.parametrize(("rival", "usual"), [("sgd", 5e-4), ("adamw", 0.1)])
def test_the_search_for_a_weight_decay_tries_the_usual_value_exactly(monkeypatch, rival, usual):
    def run(self, setting, seed=0, steps=None):
        return {"validation": abs(setting.decay - usual)}

    monkeypatch.setattr(Contest, "run", run)
    contest = train.race_of(train.parser().parse_args([]), "resnet8").contest
    assert contest.tuned(rival).decay == usual


def test_the_search_for_a_weight_decay_keeps_none_where_a_whole_run_was_best_so(monkeypatch):
    def run(self, setting, seed=0, steps=None):
        return {"validation": setting.decay}

    monkeypatch.setattr(Contest, "run", run)
    contest = train.race_of(train.parser().parse_args([]), "lenet-cifar").contest
    assert contest.tuned("sgd").decay == 0


def test_a_speed_up_is_against_the_stronger_rival_at_its_fastest():
    class Known(Contest):
        """Our loss is 1 / length. SOAP has the better result, and Muon the cheaper step."""

        def entrant(self, name):
            return name

        def mean(self, setting, steps=None):
            return {"muon": 4, "soap": 2}.get(setting) or self.steps / steps

    race = Race(Known(parser().parse_args([]), "transformer"), ["muon", "soap", "natashaw"])
    race.times = {"muon": 1, "soap": 9, "soap+compiled": 3, "natashaw": 5, "natashaw+fused": 2}
    found = race.speed_ups("NatashaW over Muon or SOAP")
    assert (found["steps"].value, found["seconds"].value) == pytest.approx((2, 4 * 1 / 2))
    race.times["soap+compiled"] = 1.5
    assert race.speed_ups("NatashaW over Muon or SOAP")["seconds"].value == pytest.approx(1.5)
    assert race.speed_ups("NatashaW over AdamW") == {}


def test_at_the_break_even_batch_both_runs_take_the_same_time():
    race = Race(Contest(parser().parse_args([]), "transformer"), [])
    race.times, race.steps_saved = {"adamw": 2, "natashaw": 5}, lambda *_: SpeedUp(1.25)
    passes = 2 * race.break_even()
    assert 100 * (passes + 3) == pytest.approx(125 * passes)
    race.steps_saved = lambda *_: SpeedUp(0.9)
    assert race.break_even() == math.inf


def test_the_counter_knows_a_products_cost():
    a, b = torch.empty(3, 4, device="meta"), torch.empty(5, 4, device="meta")
    with Counter() as counter:
        (a @ b.T).mul_(2)
    assert (counter.kernels, counter.operations) == (2, 2 * 3 * 4 * 5)
    assert (counter.moved, counter.peak) == (4 * (12 + 20 + 3 * 15), 4 * 15)


@pytest.mark.slow
def test_a_step_on_gpt2_takes_half_of_muons_kernels_and_less_memory_than_adamws():
    ours, muons, adamws = (
        {key: float(text.replace(",", "")) for key, text in list(counts(name, BLOCKS).items())[1:]}
        for name in ("NatashaW", "Muon", "AdamW")
    )
    assert ours["Kernels"] <= muons["Kernels"] / 2
    assert ours["GFLOP in products"] <= 0.75 * muons["GFLOP in products"]
    assert ours["Peak, with the state"] < adamws["Peak, with the state"] == 3


@pytest.mark.parametrize("ratio", [0.35, 0.7, 1.0, 1.5, 3.0, 12.0])
def test_a_speed_up_is_exact_on_a_power_law_in_both_directions(ratio):
    assert speed_up(lambda share: 2 / share**0.3, 2 * ratio**0.3) == (pytest.approx(ratio), "")


@pytest.mark.parametrize(("ratio", "shown"), [(0.1, "< 0.30"), (40, "> 16.00")])
def test_a_speed_up_beyond_the_runs_is_a_bound(ratio, shown):
    assert str(speed_up(lambda share: 2 / share**0.3, 2 * ratio**0.3)) == shown


def test_a_summary_that_depends_on_a_bound_is_one():
    ratios = [SpeedUp(0.25, "<"), SpeedUp(1), SpeedUp(32)]
    measures = statistics.geometric_mean, statistics.median, min
    assert [str(combined(measure, ratios)) for measure in measures] == ["< 2.00", "1.00", "< 0.25"]


def test_the_exact_solution_has_no_physics_loss():
    def solution(x):
        return (torch.pi * x[:, :1]).sin() * (2 * torch.pi * x[:, 1:]).sin()

    problem = Poisson(torch.device("cpu"))
    assert problem.loss(solution, next(problem.batches())) < 1e-8


def test_the_benchmarks_muon_is_torchs_but_for_its_precision():
    model = nn.Sequential(nn.Linear(6, 9, bias=False), nn.Linear(9, 1))
    ours, start = model[0].weight, model[0].weight.detach().clone()
    theirs = nn.Parameter(start.clone())
    opts = Muon(model, 0.1, 0.1), torch.optim.Muon([theirs], 0.1, adjust_lr_fn="match_rms_adamw")
    for gradient in torch.randn(3, 9, 6):
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        for opt in opts:
            opt.step()
    assert (ours - theirs).norm() < 0.05 * (theirs - start).norm()
