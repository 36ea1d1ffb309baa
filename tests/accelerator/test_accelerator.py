"""Every optimizer of the roster, in both loops, on a simulated accelerator."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

from ..roster import ROSTER, every_run
from .runs import LOOPS, through_every_phase

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("accelerator"),  # One worker starts the process for all of these.
    pytest.mark.skipif(
        not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
        reason="this torch has no backends in Python",
    ),
]

SEARCHING = {"AAM", "AGMsDR", "AdaptiveSGD", "ArmijoSGD", "StochasticTensor"}  # As documented.
READS = {
    "MARS": [1, 1, 1],  # Its AdamW is not fused, so the host decides whether to skip a batch.
    "StochasticCubic": [],  # Every update ends an epoch.
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    file = tmp_path_factory.mktemp("accelerator") / "results.pt"
    command = [sys.executable, "-m", "tests.accelerator.runs", file]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    found = torch.load(file)

    def result(*key):
        if isinstance(found[key], str):
            pytest.fail(found[key], pytrace=False)
        return found[key]

    return result


@every_run
def test_the_run_is_the_hosts(results, name, loop):
    expected = through_every_phase(name, loop, "cpu")
    # A device sums norms in float64, and differences of losses magnify that change in rounding.
    tolerance = 1e-5 if ROSTER[name].uses_gradients else 1e-3
    torch.testing.assert_close(results("weights", name, loop), expected, rtol=0, atol=tolerance)


@every_run
def test_updates_inside_an_epoch_do_not_read_the_device(results, name, loop):
    if name in SEARCHING:
        assert min(results("reads", name, loop)) > 0
    else:
        assert results("reads", name, loop) == READS.get(name, [0, 0, 0])


@pytest.mark.parametrize("case", LOOPS)
def test_the_usual_loops_work(results, case):
    torch.testing.assert_close(results(case), LOOPS[case]("cpu"))


@pytest.mark.parametrize("name", ["NatashaW", "NatashaK"])
def test_a_capturable_step_has_nothing_on_the_host(results, name):
    assert results("host traffic", name) == (0, [])


@pytest.mark.parametrize("name", ["NatashaW", "NatashaK"])
def test_a_dead_run_is_noticed_one_period_late_with_one_copy_in_each(results, name):
    """The 21st skip is in the fifth period of 25 steps."""
    assert results("dead run", name) == (150, 5)
