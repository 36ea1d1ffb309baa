"""Every sample in the docs runs, and so does every example."""

import copy
import doctest
import inspect
import pydoc
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.nn.utils import parameters_to_vector

import torch_natasha as tn
from benchmarks import report
from benchmarks.training.methods import METHODS
from docs import make_reference

from .roster import ROSTER

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROX = [getattr(tn.prox, name) for name in tn.prox.__all__]
TRAINS = r"(?m)^ +(\w+ = )?\w+\.step\(|\.fit\(|tn\.minimize\("
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text(encoding="utf-8"))


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(name, *args):
        monkeypatch.setattr(sys, "argv", [name, *args])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@every_page
@pytest.mark.filterwarnings(
    "ignore::UserWarning:lightning",
    "ignore::jsonargparse._deprecated.JsonargparseDeprecationWarning",
    "ignore:.*(treespec|LeafSpec|pin_memory|single process|sys.argv)",
)
def test_the_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks(PAGES[0], "python")[0], names := {})
    for block in blocks(page, "python"):
        names["model"] = model = copy.deepcopy(names["model"])
        before = parameters_to_vector(model.parameters())
        exec(block, names)
        after = parameters_to_vector(names["model"].parameters())
        assert after.isfinite().all(), block
        if re.search(TRAINS, block):
            assert after.shape != before.shape or not after.equal(before), block
        if re.search(r"(?m)^opt = ", block):
            assert type(names["opt"]).__module__.startswith("torch_natasha"), block


def test_the_readmes_sample_learns_and_leaves_a_curve(tmp_path, monkeypatch):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    monkeypatch.chdir(tmp_path)
    exec(blocks(PAGES[0], "python")[0], {})
    curve = EventAccumulator("runs/first").Reload().Scalars("loss")
    assert curve[-1].value < curve[0].value / 2


def test_natasha2s_recipe_is_the_one_that_is_measured(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loop, recipe = blocks(ROOT / "docs/natasha2.md", "python")

    def trained(build):
        torch.manual_seed(0)
        exec(blocks(PAGES[0], "python")[0] + loop, names := {})
        opt = build(names)
        for batch in (batch for _ in range(5) for batch in names["data"]):
            opt.zero_grad()
            names["batch_loss"](batch).backward()
            opt.step()
        return parameters_to_vector(names["model"].parameters())

    def documented(names):
        exec(recipe, names)
        return names["opt"]

    def measured(names):
        return METHODS["natasha2-on-w"].build(names["model"], 3e-3, 0.1, objective=names["data"])

    assert trained(documented).equal(trained(measured))


def public_callables():
    for value in [*(getattr(tn, name) for name in tn.__all__ if name != "prox"), *PROX]:
        methods = [getattr(value, name) for name in make_reference.METHODS if hasattr(value, name)]
        is_result = "Attributes:" in value.__doc__
        yield from methods if is_result else [value, *methods]


@pytest.mark.parametrize("value", list(public_callables()), ids=lambda value: value.__qualname__)
def test_the_docstring_describes_each_argument(value):
    shown = pydoc.plaintext.document(value.__init__) + value.__doc__
    entries = re.findall(r"(?m)^ +(\w+(?:, \w+)*):\s", shown)
    described = {name for entry in entries for name in entry.split(", ")}
    assert described >= inspect.signature(value).parameters.keys() - {"self"}


def test_the_reference_is_current_and_its_examples_hold():
    page = ROOT / "docs/reference.md"
    assert page.read_text(encoding="utf-8") == make_reference.render(), make_reference.__doc__
    for block in blocks(page, "pycon"):
        torch.manual_seed(0)
        exec(blocks(page, "python")[0], names := {})
        test = doctest.DocTestParser().get_doctest(block, names, "reference", None, 0)
        assert doctest.DocTestRunner().run(test).failed == 0, block


def test_the_tables_are_those_of_the_committed_results():
    found = report.blocks()
    for page in PAGES:
        assert page.read_text(encoding="utf-8") == report.render(page, found), report.__doc__


@every_page
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_optimizer_has_its_row():
    table = (ROOT / "docs/choosing.md").read_text(encoding="utf-8")
    assert set(re.findall(r"(?m)^\| `(\w+)` \|", table)) == {*ROSTER, "NatashaW"}
    assert f"## {tn.__version__}" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_the_saddle_picture_shows_adam_stuck_and_the_others_out(example):
    losses = re.findall(r"loss of ([\d.]+)", example("saddle_paths.py"))
    assert list(map(float, losses)) == [0.25, 0, 0, 0]


def test_the_sparse_network_has_exact_zeros_and_still_classifies(example):
    printed = example("sparse_network.py")
    assert int(re.search(r"(\d+) of 784", printed)[1]) > 300
    assert float(re.search(r"([\d.]+)%", printed)[1]) > 88


def test_the_fine_tuning_example_lowers_a_tiny_models_loss(example, tmp_path):
    import transformers

    letters = {chr(code): index for index, code in enumerate([*range(33, 127), 0x120])}
    transformers.GPT2Tokenizer(letters, []).save_pretrained(tmp_path)
    config = transformers.GPT2Config(
        vocab_size=96, n_embd=32, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0
    )
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path)
    (tmp_path / "text").write_text("a saddle is not a minimum " * 40)
    printed = example("finetune_distilgpt2.py", "--model", str(tmp_path), "--text", "text")
    before, after = re.search(r"([\d.]+) before, ([\d.]+) after", printed).groups()
    assert float(after) < float(before)


def test_the_cifar_example_leaves_a_curve_for_each_optimizer(example, monkeypatch):
    import torchvision
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    def shades(root, train, transform, download):
        """Two classes, dark and light."""
        fill = [torch.full((3, 32, 32), 60 + 120 * (i % 2), dtype=torch.uint8) for i in range(2)]
        return [(transform(fill[i % 2]), i % 2) for i in range(1280 if train else 16)]

    monkeypatch.setattr(torchvision.datasets, "CIFAR10", shades)
    example("cifar10.py", "--epochs", "3", "--workers", "0")
    for name in ("SGD", "Adam", "NatashaW"):
        curve = EventAccumulator(f"runs/cifar10/{name}").Reload().Scalars("test/accuracy")
        assert (len(curve), curve[-1].value) == (3, 1.0)


def test_the_torchrun_example_trains():
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [sys.executable, *launch, "--nproc-per-node=2", ROOT / "examples/distributed.py"]
    printed = subprocess.run(
        command, check=True, capture_output=True, text=True, timeout=200
    ).stdout
    norms = list(map(float, re.findall(r"norm ([\d.]+)", printed)))
    assert norms[-1] < norms[0] / 2
