"""The finite-sum suite, whose solvers must all minimise one objective."""

import json

import pytest

pytestmark = pytest.mark.slow


def test_the_quick_mode_writes_its_table_and_plot(tmp_path, device):
    from benchmarks.finite_sums import __main__ as finite_sums

    finite_sums.main(["--quick", "--out", str(tmp_path), "--device", str(device)])
    results = json.loads((tmp_path / "finite_sums.json").read_text())
    assert results.pop("physics")["tn.minimize"] > 0
    assert [runs["tn.minimize"]["arrived"] for runs in results.values()] == [True] * 5
    assert "newton-c" in (tmp_path / "finite_sums.md").read_text(encoding="utf-8")
    assert (tmp_path / "finite_sums.png").stat().st_size > 10_000


@pytest.mark.parametrize("classes", [2, 3])
def test_every_solver_reaches_the_same_minimum(classes):
    from functools import partial

    import torch

    from benchmarks.finite_sums import solvers
    from benchmarks.finite_sums.problems import FiniteSum

    problem = FiniteSum(torch.randn(80, 4).double(), torch.arange(80) % classes, 0.1)
    batches, losses = problem.batches(10), []
    newton = partial(solvers.scikit_learn, "newton-cg")
    for solve in (solvers.minimize, solvers.scipy_lbfgs, solvers.torch_lbfgs, newton):
        solve(trial := solvers.Trial(problem, problem.model(0), batches, batches, 1e-6, 60, 0))
        assert trial.arrived()
        losses.append(problem.evaluate(trial.model, batches)[0])
    assert losses == pytest.approx([losses[0]] * 4, abs=1e-10)
