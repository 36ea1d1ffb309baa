"""What a base rule shares with the optimizer around it: the weight decay and the schedule."""

from functools import partial

import pytest
import torch

import torch_natasha as tn

from ..fixtures import decays
from ..fixtures.checkpoints import LATER, build, stored
from ..rig import Rig, records, smooth
from .test_portable import through_dcp

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
OPTIONS = {"model": smooth, "dtype": torch.float64, "lr": 0.05}
every_base = pytest.mark.parametrize("base", [torch.optim.AdamW, tn.NatashaW])


def without_decay_on_biases(model):
    first, second = model[0], model[2]
    return [
        {"params": [first.weight], "weight_decay": 0.5},
        {"params": [first.bias, second.bias], "weight_decay": 0.0},
        {"params": [second.weight]},
    ]


def around(base, device="cpu", **options):
    """In its warm start, it must step as its base does alone."""
    return Rig("Natasha2", "plain", device, base=base, warm_start=100, **OPTIONS, **options)


def alone(base, device="cpu", groups=torch.nn.Module.parameters):
    rig = Rig(device=device, **OPTIONS)
    rig.opt = base(groups(rig.model), lr=OPTIONS["lr"])
    return rig


@every_base
@pytest.mark.parametrize("given_to", ["the base", "ours"])
def test_adamws_recipe_for_the_decay_keeps_its_meaning(base, given_to, device):
    decaying, groups = partial(base, weight_decay=0.2), without_decay_on_biases
    if given_to == "ours":
        rig = around(base, device, groups=groups, weight_decay=0.2)
    else:
        rig = around(decaying, device, groups=groups)
    expected = alone(decaying, device, groups)
    torch.testing.assert_close(rig.run(6).weights(), expected.run(6).weights())
    assert [group["weight_decay"] for group in rig.opt.param_groups] == [0.5, 0.0, 0.2]


@every_base
def test_a_decay_that_is_edited_or_added_later_is_the_bases_too(base):
    rigs = (
        around(base, groups=lambda m: m[0].parameters()),
        alone(base, "cpu", lambda m: m[0].parameters()),
    )
    for rig in rigs:
        rig.run(2).opt.param_groups[0]["weight_decay"] = 0.4
        rig.model.zero_grad()
        rig.opt.add_param_group({"params": rig.model[2].weight, "weight_decay": 0.7})
        rig.opt.add_param_group({"params": rig.model[2].bias})
        rig.run(4)
    torch.testing.assert_close(*(rig.weights() for rig in rigs))


def test_mars_decays_as_adamw_does():
    rig = Rig("MARS", gamma=0.0, max_grad_norm=None, weight_decay=0.2, **OPTIONS)
    expected = alone(partial(torch.optim.AdamW, betas=(0.95, 0.99), weight_decay=0.2))
    torch.testing.assert_close(rig.run(6).weights(), expected.run(6).weights())


def test_the_base_may_have_a_schedule_of_its_own(device, tmp_path):
    base = partial(tn.NatashaW, total_steps=100)
    rig = around(base, device).run(5)
    resumed = through_dcp(rig, around(base, device), tmp_path)
    expected = alone(base, device).run(9).weights()
    for each in (rig, resumed):
        torch.testing.assert_close(each.run(4).weights(), expected)
        assert each.opt.param_groups[0]["lr"] == pytest.approx(0.05 * 91 / 97)


@pytest.mark.parametrize("name", ["SVRG", "MARS"])
def test_a_released_checkpoint_keeps_its_l2_term_also_when_saved_again(name, tmp_path):
    saved, later = stored("format3_decays.pt")[name]
    rig = decays.build(name).load(saved)
    for each in (rig, through_dcp(rig, decays.build(name), tmp_path)):
        torch.testing.assert_close(each.run(LATER).weights(), later, rtol=0, atol=1e-6)


def test_the_first_formats_mars_has_an_l2_term():
    saved, _ = stored("format1.pt")["MARS", "closure"]
    settings = records(build("MARS", "closure").load(saved).opt)["settings"]
    assert settings["decoupled_weight_decay"] is False


def test_with_a_base_that_does_not_decouple_it_the_decay_is_a_term_of_the_objective():
    options = OPTIONS | {"base": torch.optim.Adam}
    decayed, rig = Rig("SVRG", weight_decay=0.2, **options), Rig("SVRG", **options).with_l2(0.2)
    torch.testing.assert_close(decayed.run(8).weights(), rig.run(8).weights())
