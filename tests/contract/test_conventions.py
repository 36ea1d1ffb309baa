"""What users of `torch.optim.SGD` and its tools take for granted."""

import gc
import inspect
import pydoc
import weakref
from collections import defaultdict

import pytest
import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_natasha as tn

from ..rig import Rig, assert_same, smooth
from ..roster import ROSTER, every_optimizer


def make(name="Natasha2", **options):
    return Rig(name, "plain", model=smooth, dtype=torch.float64, **options)


@every_optimizer
def test_a_tensor_rate_gives_the_floats_trajectory_and_is_followed_in_place(name):
    rate = torch.tensor(0.02, dtype=torch.float64)
    plain, held = make(name, lr=0.02).run(2), make(name, lr=rate).run(2)
    plain.opt.param_groups[0]["lr"] = 0.01
    rate.fill_(0.01)
    torch.testing.assert_close(held.run(2).weights(), plain.run(2).weights())


def test_a_tensor_is_checked_like_a_number():
    assert make(weight_decay=torch.tensor(0.5)).opt.defaults["weight_decay"] == 0.5
    for bad in (torch.tensor(-1.0), torch.ones(2)):
        with pytest.raises(ValueError, match=r"^lr must be"):
            make(lr=bad)


@every_optimizer
def test_the_signature_and_the_repr_show_every_option(name):
    kind, rig = getattr(tn, name), make(name, seed=3)
    parameters = inspect.signature(kind).parameters
    assert list(parameters)[:2] == ["params", "lr"]
    assert {"objective", "seed", "check_replay", *rig.entry.busy} <= parameters.keys()
    defaults = {key: p.default for key, p in list(parameters.items())[2:]}
    assert inspect.Parameter.empty not in defaults.values()
    kind(params=rig.model.parameters(), lr=0.1, **defaults | {"objective": rig.data})
    for key, value in (rig.entry.busy | {"seed": 3}).items():
        assert f"    {key}: {value}\n" in repr(rig.opt)


@every_optimizer
def test_the_signature_shows_only_what_is_accepted(name):
    shown = inspect.signature(getattr(tn, name)).parameters
    common = {
        "prox": tn.prox.L1(0.1),
        "momentum": 0.5,
        "base": torch.optim.Adam,
        "max_grad_norm": 1,
    }
    for key, value in common.items():
        if key in shown:
            make(name, busy=False, **{key: value})
        else:
            with pytest.raises(TypeError, match=f"^{name}.*'{key}'"):
                make(name, **{key: value})


def test_help_shows_the_defaults():
    assert "escape_steps: int = 200" in pydoc.render_doc(tn.SSRGD, renderer=pydoc.plaintext)


def test_a_class_extends_another_only_where_its_paper_does():
    classes = {name: getattr(tn, name) for name in ROSTER}
    assert {
        (name, other)
        for name, kind in classes.items()
        for other, parent in classes.items()
        if name != other and issubclass(kind, parent)
    } == {
        ("AAM", "AGMsDR"),
        ("Natasha2", "Natasha15"),
        ("SpiderPlus", "Spider"),
        ("SpiderSZO", "Spider"),
    }


def test_a_users_subclass_passes_arguments_on():
    class Tuned(tn.Natasha2):
        def __init__(self, params, **options):
            super().__init__(params, 0.25, sigma=2.0, **options)

    assert "sigma: 2.0" in repr(Tuned(smooth().parameters(), seed=1))


@pytest.mark.parametrize("options", [{}, {"base": torch.optim.AdamW}, {"name": "MARS"}])
def test_a_global_hook_fires_once_a_step(options):
    seen = []
    with register_optimizer_step_post_hook(lambda opt, *_: seen.append(opt)):
        rig = make(**options).run(3)
    assert seen == [rig.opt] * 3


def test_groups_may_all_be_empty_until_one_is_added():
    rig = Rig("SVRG", model=smooth, groups=lambda _: [{"params": []}])
    rig.opt.load_state_dict(rig.opt.state_dict())
    assert rig.opt.step(lambda: 1.5) == 1.5
    rig.opt.add_param_group({"params": rig.model.parameters()})
    assert_same(rig.run(8).weights(), Rig("SVRG", model=smooth).run(8).weights())


def test_the_users_own_value_in_the_state_is_kept():
    rig = make()
    rig.opt.state["epoch"] = 7
    assert make().load(rig.run(2).save()).run(1).opt.state["epoch"] == 7


FORGET = {
    "cleared": lambda opt: opt.state.clear(),
    "replaced": lambda opt: setattr(opt, "state", defaultdict(dict)),
    "emptied": lambda opt: [slot.clear() for slot in opt.state.values()],
}


@pytest.mark.parametrize("forget", FORGET)
@pytest.mark.parametrize("rule", [{"momentum": 0.9}, {"base": torch.optim.Adam}])
def test_clearing_the_state_begins_anew_in_a_checkpoint_too(forget, rule):
    rig, fresh = (make("SVRG", busy=False, **rule) for _ in range(2))
    FORGET[forget](rig.run(2).opt)
    fresh.model.load_state_dict(rig.model.state_dict())
    fresh.steps = rig.steps
    resumed = make("SVRG", busy=False, **rule).load(rig.save())
    for other in (rig, resumed):
        other.run(3)
    torch.testing.assert_close(rig.weights(), fresh.run(3).weights())
    assert_same(resumed.weights(), rig.weights())


def test_a_parameter_may_be_replaced():
    rig = make().run(2)
    rig.opt.param_groups[0]["params"][3] = rig.model[2].bias = nn.Parameter(torch.zeros(2).double())
    assert make().load(rig.save()).run(2).model[2].bias.abs().min() > 0
    assert rig.run(2).model[2].bias.abs().min() > 0


def test_the_replay_check_can_be_switched_off():
    def run(**options):
        rig = Rig("SVRG", model=smooth, **options)
        calls = iter(range(1, 100))
        rig.loss = lambda batch: rig.model(batch[0]).square().mean() * next(calls)
        return rig.run(2)

    with pytest.raises(RuntimeError):
        run()
    assert run(check_replay=False).opt.steps == 2


def test_the_clipping_norm_may_be_assigned():
    rig = make()
    rig.opt.max_grad_norm = 0.01
    assert_same(rig.run(3).weights(), make(max_grad_norm=0.01).run(3).weights())
    with pytest.raises(ValueError, match=r"^max_grad_norm must be"):
        rig.opt.max_grad_norm = 0


def test_a_dropped_optimizer_frees_its_state_without_the_collector():
    rig = Rig(model=smooth, busy=False).run(18)
    held = weakref.ref(rig.opt.state[rig.model[0].weight]["snapshot"])
    gc.disable()
    try:
        del rig.opt
        assert held() is None
    finally:
        gc.enable()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # Dynamo's own, on the returned loss.
def test_a_compiled_step_gives_the_same_trajectory():
    rig = Rig("SVRG", model=smooth)
    step = torch.compile(rig.step, backend="eager")
    for _ in range(8):
        step()
    assert_same(rig.weights(), Rig("SVRG", model=smooth).run(8).weights())
