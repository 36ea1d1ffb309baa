import gc
import os
import re
import sys

import pytest
import torch

from torch_natasha._matrix import forms, polar

os.environ["OMP_NUM_THREADS"] = "1"  # For the processes that tests start.
os.environ["HF_HUB_OFFLINE"] = "1"
torch.set_num_threads(1)
torch.backends.cudnn.deterministic = True

# --quick leaves out slow tests, files that import more than these, and most of the roster.
LIGHT = {"hypothesis", "numpy", "pytest", "torch", "torch_natasha", *sys.stdlib_module_names}
HEAVY = ("accelerator", "benchmarks", "integrations", "test_docs.py", "test_packaging.py")
SAMPLE = ("Natasha2", "NatashaK", "SAGA")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run the part that takes under a minute")
    parser.addoption(
        "--gpu-precision", action="store_true", help="flatten in 16 bits on a CPU, as a GPU does"
    )
    parser.addoption(
        "--skip-missing", action="store_true", help="skip the tests that lack a package"
    )


def _skipped_if_missing(report, config):
    missing = re.search(r"ModuleNotFoundError: (No module named '\w+')", str(report.longrepr))
    if report.failed and missing and config.getoption("skip_missing"):
        report.outcome, report.longrepr = "skipped", (report.nodeid, 0, missing[1])
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _skipped_if_missing((yield), collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _skipped_if_missing((yield), item.config)


def pytest_ignore_collect(collection_path, config):
    if not config.getoption("quick"):
        return None
    source = collection_path.read_text("utf-8") if collection_path.suffix == ".py" else ""
    imported = set(re.findall(r"(?m)^(?:from|import) (\w+)", source))
    return collection_path.name in HEAVY or not imported <= LIGHT or None


def pytest_collection_modifyitems(config, items):
    def is_quick(item):
        name = item.callspec.params.get("name") if hasattr(item, "callspec") else None
        sampled = item.path.parent.name != "contract" or name is None or name in SAMPLE
        return sampled and not item.get_closest_marker("slow")

    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[item for item in items if not is_quick(item)])
        items[:] = filter(is_quick, items)


def pytest_collection_finish():
    gc.freeze()  # Or every full collection walks through all that the frameworks have imported.


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def use_gpu_precision(monkeypatch):
    """Call it to make the step choose its dtypes as it does for a GPU."""

    def on_a_gpu(_, dtype):
        return polar.iteration_dtype(torch.device("cuda"), dtype)

    return lambda: monkeypatch.setattr(forms, "iteration_dtype", on_a_gpu)


@pytest.fixture(autouse=True)
def _start(request, use_gpu_precision):
    torch.manual_seed(0)
    if request.config.getoption("gpu_precision"):
        use_gpu_precision()
