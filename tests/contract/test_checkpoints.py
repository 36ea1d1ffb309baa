"""Saving, loading and copying."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from ..fixtures.checkpoints import LATER, SAVED_AT, build, stored
from ..rig import Rig, assert_same, at_saddle, regression, smooth
from ..roster import ROSTER, RUNS, every_optimizer, every_run

ROOT = Path(__file__).parents[2]


def assert_resumes_at_every_step(make, steps):
    """Each step is taken by a new optimizer, loaded from its predecessor's checkpoint."""
    whole, phases = make(), set()
    saved = whole.save()
    whole.run(steps)
    for _ in range(steps):
        rig = make().load(saved).run(1)
        saved = rig.save()
        phases.add(rig.opt.stats.phase)
    assert_same(saved["model"], whole.model.state_dict())
    assert rig.opt.stats == whole.opt.stats
    return phases


@every_run
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_run_resumes_bit_for_bit_from_every_step(name, loop, device, dtype):
    steps = 16 if loop == "closure" else 8
    assert assert_resumes_at_every_step(lambda: Rig(name, loop, device, dtype=dtype), steps)


@pytest.mark.slow
@pytest.mark.parametrize("curvature", ["lanczos", "oja", "neon2"])
def test_a_search_resumes_from_each_of_its_stages(device, curvature):
    def make():
        options = {"curvature": curvature, "search_steps": 12, "curvature_tol": 0.01}
        return Rig(device=device, model=at_saddle, **options)

    assert assert_resumes_at_every_step(make, 36) >= {"search"}
    assert make().run(36).opt.stats.escapes > 0


@pytest.mark.parametrize("warm_start", [3, "auto"])
def test_a_base_rule_and_a_warm_start_resume(device, warm_start):
    def make():
        return Rig("Natasha15", device=device, base=torch.optim.AdamW, warm_start=warm_start)

    assert "warm_start" in assert_resumes_at_every_step(make, 14)


@pytest.mark.slow
def test_runs_resume_bit_for_bit_in_a_new_process(tmp_path):
    cases = [(*run, torch.float32, 5) for run in RUNS]
    cases += [
        ("Natasha2", "closure", dtype, steps)
        for dtype in (torch.float32, torch.bfloat16)
        for steps in (1, 4, 7, 14, 15, 16)
    ]
    rigs = [Rig(name, loop, dtype=dtype) for name, loop, dtype, _ in cases]
    saved, expected = [], []
    for rig, case in zip(rigs, cases, strict=True):
        saved.append(rig.run(case[-1]).save())
        expected.append(rig.run(8).weights())
    torch.save(list(zip(cases, saved, strict=True)), tmp_path / "in.pt")
    program = """if True:
        import sys, torch
        from tests.rig import Rig
        torch.save([
            Rig(name, loop, dtype=dtype).load(saved).run(8).weights()
            for (name, loop, dtype, _), saved in torch.load(sys.argv[1], weights_only=True)
        ], sys.argv[2])
    """
    files = [tmp_path / "in.pt", tmp_path / "out.pt"]
    subprocess.run([sys.executable, "-c", program, *files], cwd=ROOT, check=True)
    assert_same(torch.load(files[1]), expected)


def assert_goes_on_as_well(rig, later, key):
    """The old rule, which led to the `later` weights, preconditioned these thin matrices too."""
    start, ours = rig.full_loss(), rig.run(LATER).full_loss()
    torch.nn.utils.vector_to_parameters(later.clone(), rig.model.parameters())
    assert start - ours >= (start - rig.full_loss()) / 4 > 0, key


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_released_checkpoints_open_whole_and_go_on(version):
    runs = stored(f"format{version}.pt")
    assert len(runs) >= 21
    for key, (saved, later) in runs.items():
        rig = build(*key).load(saved)
        header = saved["opt"]["param_groups"][0] if key[0] == "NatashaW" else saved["opt"]
        assert header["format_version"] == version
        assert rig.steps == SAVED_AT
        if key[0] in ("NatashaK", "NatashaW") and version < 4:  # See test_migration.py.
            assert_goes_on_as_well(rig, later, key)
            continue
        now = rig.opt.state_dict()["state"]
        for index, slot in saved["opt"]["state"].items():
            assert_same({name: now[index][name] for name in slot}, slot)
        torch.testing.assert_close(rig.run(LATER).weights(), later, rtol=0, atol=1e-6, msg=str(key))


def test_saga_refuses_to_resume_on_batches_that_differ_in_the_last_bit():
    saved, rounded = Rig("SAGA", "plain", model=smooth).run(3).save(), regression()
    rounded[0][1][0] = rounded[0][1][0].nextafter(torch.ones(2))
    rig = Rig("SAGA", "plain", model=smooth, batches=rounded).load(saved)
    with pytest.raises(ValueError, match="save them beside the checkpoint"):
        rig.step()
    assert_same(rig.model.state_dict(), saved["model"])
    assert_same(rig.opt.state_dict()["state"], saved["opt"]["state"])


@every_run
def test_a_deep_copy_goes_on_like_the_original(name, loop, device):
    rig = Rig(name, loop, device, model=smooth).run(5)
    twins = [copy.deepcopy(rig), pickle.loads(pickle.dumps(rig))]
    expected = rig.run(6).weights()
    for twin in twins:
        assert_same(twin.run(6).weights(), expected)


@every_optimizer
def test_a_checkpoint_that_does_not_fit_is_refused_with_the_state_intact(name):
    rig = Rig(name, "plain").run(3)
    before, own = rig.weights_and_state(), rig.opt.state_dict()
    other = next(other for other in ROSTER if other != name)
    wrong = {
        "another optimizer": torch.optim.SGD(rig.model.parameters()).state_dict(),
        f"algorithm {other}": Rig(other, "plain").opt.state_dict(),
        "parameter shapes": Rig(name, "plain", model=smooth).opt.state_dict(),
        "newer": own | {"format_version": 99},
        "lost its counters": own | {"param_groups": rig.opt.param_groups},
    }
    for message, checkpoint in wrong.items():
        with pytest.raises(ValueError, match=message):
            rig.opt.load_state_dict(checkpoint)
        assert_same(rig.weights_and_state(), before)


def test_a_checkpoint_of_ours_that_lacks_its_counters_is_told_so():
    rig = Rig("SVRG").run(3)
    saved = rig.opt.state_dict()
    del saved["format_version"], saved["param_groups"][0]["torch_natasha"]
    with pytest.raises(ValueError, match="has SVRG's tensors, but lacks its counters"):
        rig.opt.load_state_dict(saved)
