"""The record of the runs on a GPU, which must be whole whenever they are cut short."""

import itertools
import json
from types import SimpleNamespace

import pytest
import torch

from benchmarks import __main__ as suites
from benchmarks.gpu import cost, record, tests
from benchmarks.scaling.compiled import each_kernel


@pytest.fixture
def args(tmp_path):
    return SimpleNamespace(device=torch.device("cpu"), quick=True, out=tmp_path, select="")


def section(args, name):
    return json.loads((args.out / "gpu.json").read_text())[name]


def test_a_failure_and_an_interruption_leave_the_finished_rows(args, monkeypatch):
    def measure(_, model, method, compiled):
        if method != "adamw":
            raise MemoryError if method == "muon" else KeyboardInterrupt
        return {"Model": model}

    monkeypatch.setattr(cost, "measure", measure)
    with pytest.raises(KeyboardInterrupt):
        cost.run(args)
    found = section(args, "cost")
    assert (found["rows"], found["finished"]) == ([{"Model": "A small GPT-2"}], False)
    assert "MemoryError" in found["failures"][0]
    assert "cut short" in record.Record(args).text()
    assert not record.Record(args).is_clean(["cost"])


def test_a_step_that_did_not_compile_is_not_published_as_compiled(args, monkeypatch):
    monkeypatch.setattr(cost.stepper._compiler, "works", False)
    with pytest.raises(RuntimeError, match="fell back"):
        cost.measure(args, "A small GPT-2", "natashaw", compiled=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_no_block_of_a_compiled_kernel_reads_what_another_writes():
    """The parts of a foreach kernel run side by side on a GPU. This needs only the plan."""

    def races(kernel):
        parts = kernel.snodes if kernel.is_foreach() else []
        pairs = itertools.permutations(parts, 2)
        return [
            a.get_buffer_names() & {read.name for read in b.read_writes.reads} for a, b in pairs
        ]

    lone = torch.nn.Linear(768, 1024, bias=False, device="meta")
    found = each_kernel(lone, races)
    assert len(found) > 10
    assert not any(map(any, found))


def test_a_missing_package_is_a_skip_that_names_it(args, tmp_path, monkeypatch):
    (folder := tmp_path / "tests").mkdir()
    (folder / "conftest.py").write_text((tests._TESTS / "conftest.py").read_text())
    for name, text in {
        "gpu": "def test_a(device): pass\ndef test_b(device): assert 1 == 2",
        "matrix": "import absent_one",
        "other": "def test_c(device): import absent_two",
    }.items():
        (folder / name).mkdir()
        (folder / name / f"test_{name}.py").write_text(text)
    monkeypatch.setenv("PYTHONPATH", str(tests._TESTS.parent))
    monkeypatch.setattr(tests, "_TESTS", folder)
    tests.run(args, 300)
    found = section(args, "tests")
    assert {row["Outcome"] for row in found["rows"]} == {
        "Passed", "Failed", *(f"Skipped: No module named 'absent_{n}'" for n in ("one", "two")),
    }  # fmt: skip
    assert "test_b[cpu]: assert 1 == 2" in found["failures"][0]


def test_the_race_on_cifar_can_be_rehearsed(args):
    suites.main(["gpu", "cifar", "--quick", "--device", "cpu", "--out", str(args.out)])
    rows = section(args, "cifar")["rows"]
    assert [row["Optimizer"] for row in rows] == [
        "AdamW",
        "NatashaW",
        "Natasha2 on NatashaW",
        "SGD",
    ]
    assert len(list(args.out.rglob("events.*"))) == 4
