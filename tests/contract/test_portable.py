"""Checkpoints through torch.distributed.checkpoint, in one process."""

import copy
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from ..fixtures.checkpoints import LATER, SAVED_AT, build
from ..rig import Rig, assert_same, at_saddle, smooth
from ..roster import RUNS, every_run
from .test_checkpoints import assert_goes_on_as_well

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")


def template(rig, options=None):
    return get_optimizer_state_dict(rig.model, rig.opt, options=options)


def through_dcp(rig, fresh, folder, options=None):
    """As Accelerate and Lightning save and load."""
    dcp.save({"model": rig.model.state_dict(), "opt": template(rig, options)}, checkpoint_id=folder)
    loaded = {"model": fresh.model.state_dict(), "opt": template(fresh, options)}
    dcp.load(loaded, checkpoint_id=folder)
    fresh.model.load_state_dict(loaded["model"])
    set_optimizer_state_dict(fresh.model, fresh.opt, loaded["opt"], options=options)
    fresh.steps = rig.steps
    return fresh


def assert_goes_on_alike(rig, other):
    assert_same(other.run(6).weights(), rig.run(6).weights())
    assert other.opt.stats == rig.opt.stats


@pytest.mark.parametrize(("name", "loop"), dict(reversed(RUNS)).items())
def test_every_tensor_of_a_run_has_its_place_in_a_fresh_template(name, loop):
    rig = Rig(name, loop, model=at_saddle)
    places = template(rig)["state"]["2.bias"].keys()
    for _ in range(12):
        held = rig.run(1).opt.state[rig.model[2].bias]
        assert {key for key, value in held.items() if getattr(value, "ndim", 0)} <= places


@pytest.mark.parametrize(
    ("name", "loop", "options"),
    [
        ("Natasha2", "closure", {"dtype": torch.bfloat16}),
        ("Natasha2", "plain", {"warm_start": "auto"}),
        ("SAGA", "plain", {"prox": lambda x, step: x}),
        ("MARS", "closure", {}),
    ],
)
@pytest.mark.slow
@pytest.mark.parametrize("flat", [False, True])
def test_a_fresh_optimizer_resumes_bit_for_bit(name, loop, options, flat, tmp_path):
    rig, fresh = (Rig(name, loop, model=smooth, **options) for _ in range(2))
    form = StateDictOptions(flatten_optimizer_state_dict=flat)
    assert_goes_on_alike(rig, through_dcp(rig.run(5), fresh, tmp_path, form))


def test_the_optimizer_itself_may_be_handed_over(tmp_path):
    rig, fresh = Rig("SVRG", model=smooth).run(6), Rig("SVRG", model=smooth)
    dcp.save({"model": rig.model, "opt": rig.opt}, checkpoint_id=tmp_path)
    dcp.load({"model": fresh.model, "opt": fresh.opt}, checkpoint_id=tmp_path)
    fresh.steps = rig.steps
    assert_goes_on_alike(rig, fresh)


@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("name", ["Natasha2", "MARS"])
def test_saving_leaves_no_trace(name, steps):
    rig, twin = (Rig(name, model=smooth).run(steps) for _ in range(2))
    template(rig)
    assert_same(rig.opt.state_dict(), twin.opt.state_dict())
    assert_goes_on_alike(rig, twin)


def test_a_frozen_parameter_needs_no_state(tmp_path):
    rig, fresh = (Rig("Natasha15", model=smooth) for _ in range(2))
    for one in (rig, fresh):
        one.model[0].weight.requires_grad_(False)
    assert_goes_on_alike(rig, through_dcp(rig.run(5), fresh, tmp_path))


def test_a_template_of_other_options_is_refused_with_the_state_intact(tmp_path):
    rig, fresh = Rig("Natasha15", model=smooth).run(5), Rig("Natasha15", model=smooth, busy=False)
    before = copy.deepcopy(fresh.opt.state_dict())
    with pytest.raises(ValueError, match=r"lacks \['iterate'\]"):
        through_dcp(rig, fresh, tmp_path)
    assert_same(fresh.opt.state_dict(), before)


@every_run
def test_two_keys_hold_everything_in_tensors_that_own_their_memory(name, loop):
    rig = Rig(name, loop, model=smooth).run(5)
    saved = rig.save()
    saved["opt"] = {key: saved["opt"][key] for key in ("state", "param_groups")}
    tensors = [t for slot in rig.opt.state_dict()["state"].values() for t in slot.values()]
    assert all(t.is_contiguous() and t.untyped_storage().nbytes() == t.nbytes for t in tensors)
    assert len({t.data_ptr() for t in tensors}) == len(tensors)
    assert_goes_on_alike(rig, Rig(name, loop, model=smooth).load(saved))


def test_state_dict_itself_may_be_saved_and_loaded_in_place(tmp_path):
    rig, fresh = Rig("MARS", model=smooth).run(6), Rig("MARS", model=smooth)
    dcp.save({"model": rig.model, "opt": rig.opt.state_dict()}, checkpoint_id=tmp_path)
    dcp.load(
        loaded := {"model": fresh.model, "opt": fresh.opt.state_dict()}, checkpoint_id=tmp_path
    )
    fresh.opt.load_state_dict(loaded["opt"])
    fresh.steps = rig.steps
    assert_goes_on_alike(rig, fresh)


@pytest.mark.parametrize("flat", [False, True])
def test_a_run_may_be_rolled_back(flat, tmp_path):
    rig, other = Rig(model=at_saddle).run(9), Rig(model=at_saddle).run(2)
    form = StateDictOptions(flatten_optimizer_state_dict=flat)
    assert_goes_on_alike(rig, through_dcp(rig, other, tmp_path, form))


def test_natashak_resumes_in_a_search_and_else_saves_no_vector_for_one(tmp_path):
    def make():
        return Rig("NatashaK", model=at_saddle, busy=False, grad_tol=1e3, curvature="oja")

    rig = make().run(3)
    assert "probe" in rig.opt.state[rig.model[0].weight]
    assert template(rig)["state"]["0.bias"].keys() == {"step", "exp_avg", "exp_avg_sq"}
    resumed = through_dcp(rig, make(), tmp_path)
    assert_same(resumed.run(40).weights(), rig.run(40).weights())
    assert resumed.opt.stats.min_curvature == rig.opt.stats.min_curvature is not None


def test_the_state_of_a_checkpoint_may_be_dropped():
    rig = Rig("SVRG", model=smooth, base=torch.optim.Adam).run(8)
    saved = rig.save()
    saved["opt"]["state"] = {}
    with pytest.warns(UserWarning, match="begins anew"):
        resumed = Rig("SVRG", model=smooth, base=torch.optim.Adam).load(saved)
    rig.opt.state.clear()
    assert_goes_on_alike(rig, resumed)


def test_state_that_comes_without_its_header_is_refused():
    rig, fresh = Rig("SVRG", model=smooth).run(6), Rig("SVRG", model=smooth)
    mixed = fresh.opt.state_dict() | {"state": rig.opt.state_dict()["state"]}
    with pytest.raises(ValueError, match="without its counters"):
        fresh.opt.load_state_dict(mixed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MARS", "Natasha2", "NatashaK"])
def test_a_folder_of_format_2_opens(name, tmp_path):
    runs = torch.load(Path(__file__).parents[1] / "fixtures/format2_folded.pt", weights_only=True)
    saved, later = runs[name]
    dcp.save(saved, checkpoint_id=tmp_path / "old")
    rig = build(name, "closure")
    if name == "NatashaK":  # Its tensors have other names now, so the folder is read whole.
        dcp_to_torch_save(tmp_path / "old", tmp_path / "whole.pt")
        loaded = torch.load(tmp_path / "whole.pt", weights_only=True)
    else:
        loaded = {"model": rig.model.state_dict(), "opt": template(rig)}
        dcp.load(loaded, checkpoint_id=tmp_path / "old")
    rig.model.load_state_dict(loaded["model"])
    set_optimizer_state_dict(rig.model, rig.opt, loaded["opt"])
    rig.steps, start = SAVED_AT, rig.weights()
    assert rig.opt.steps == SAVED_AT
    if name == "NatashaK":
        assert_goes_on_as_well(rig, later, name)
    else:
        assert (rig.run(LATER).weights() - later).norm() < 1e-6 * (start - later).norm()
