"""`opt.state` is the only truth."""

import copy
import pickle
from collections import defaultdict

import pytest
import torch
from torch import nn

from ..rig import assert_same, through_disk
from .feeding import RANK, both_classes, feed, moves, stream, trained, weights


def started(kind, device, steps=11):
    opt = kind(params := weights(device), lr=0.015, rank=RANK)
    gradients = stream(params, steps + 10)
    feed(opt, gradients[:steps])
    return opt, params, gradients[steps:]


def expected(kind, device):
    return trained(kind, weights(device), stream(weights(device), 21))


@both_classes
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_it_resumes_bit_for_bit_from_every_step_with_float32_state(device, kind, dtype):
    steps = stream(weights(device, dtype=dtype), 17)
    steps[0][1] = steps[5][0] = None
    params, saved = weights(device, dtype=dtype), None
    for gradients in steps:
        opt = kind(params) if saved else kind(params, lr=0.015, rank=RANK, total_steps=17)
        opt.load_state_dict(saved or opt.state_dict())
        feed(opt, [gradients])
        saved = through_disk(opt.state_dict())
    assert_same(params, trained(kind, weights(device, dtype=dtype), steps, total_steps=17))
    held = {v.dtype for slot in opt.state.values() for k, v in slot.items() if k != "clock"}
    assert held == {torch.float32}


@both_classes
def test_each_tensor_is_dense_and_owns_its_memory(device, kind):
    held = [v for slot in started(kind, device)[0].state.values() for v in slot.values()]
    assert all(v.is_contiguous() and v.untyped_storage().nbytes() == v.nbytes for v in held)
    assert len({v.data_ptr() for v in held}) == len(held)


@both_classes
def test_a_copy_goes_on_alike_and_apart(device, kind):
    opt, params, later = started(kind, device)
    loaded = kind(copy.deepcopy(params))
    loaded.load_state_dict(opt.state_dict())
    for each in (copy.deepcopy(opt), pickle.loads(pickle.dumps(opt)), loaded, opt):
        assert_same(feed(each, later), expected(kind, device))


MOVES = {
    "assigned": lambda slot: slot.update({k: v.clone() for k, v in slot.items()}),
    "through data": lambda slot: [setattr(v, "data", v.data.clone()) for v in slot.values()],
    "to the host": lambda slot: slot.update({k: v.cpu() for k, v in slot.items()}),
    "all as floats": lambda slot: slot.update({k: v.double() for k, v in slot.items()}),
    "strided": lambda slot: slot.update(exp_avg=torch.stack([slot["exp_avg"]] * 2, -1)[..., 0]),
}


@both_classes
@pytest.mark.parametrize("move", MOVES)
def test_state_that_was_moved_is_followed(device, kind, move):
    opt, params, later = started(kind, device)
    for slot in opt.state.values():
        MOVES[move](slot)
    assert_same(feed(opt, later), expected(kind, device))
    assert opt.state[params[0]]["step"] == 21


FORGET = {
    "cleared": lambda opt: opt.state.clear(),
    "replaced": lambda opt: setattr(opt, "state", defaultdict(dict)),
    "zeroed": lambda opt: [v.zero_() for slot in opt.state.values() for v in slot.values()],
}


@both_classes
@pytest.mark.parametrize("forget", FORGET)
def test_state_that_was_forgotten_begins_anew(device, kind, forget):
    opt, params, later = started(kind, device)
    FORGET[forget](opt)
    fresh = trained(kind, copy.deepcopy(params), later)
    assert_same(feed(opt, later), fresh)


@both_classes
def test_state_that_was_zeroed_but_for_its_counts_goes_on(device, kind):
    opt, params, later = started(kind, device, steps=12)
    for value in opt.state[params[0]].values():
        value.mul_(value.ndim == 0)
    assert moves(opt, later)[-1].abs().min() > 0
    basis = opt.state[params[0]]["left_basis"]
    torch.testing.assert_close(basis.T @ basis, torch.eye(RANK).to(basis))


@both_classes
@pytest.mark.parametrize("shape", [(500, 3), (500, 15, 3), (30, 20)], ids=str)
def test_rows_may_be_pruned_with_their_moments(device, kind, shape):
    (p,) = weights(device, [shape])
    feed(opt := kind([p], lr=0.1, rank=RANK), [[p.detach()]] * 10)
    keep, slot = torch.arange(len(p), device=device) % 5 > 0, opt.state.pop(p)
    slot.update({key: slot[key][keep] for key in slot.keys() & {"exp_avg", "exp_avg_sq"}})
    opt.param_groups[0]["params"][0] = p = nn.Parameter(p.detach()[keep])
    opt.state[p], before = slot, p.norm()
    assert feed(opt, [[p.detach()]] * 30)[0].norm() < before / 2
    assert opt.state[p]["step"] == 40


@both_classes
def test_state_of_another_shape_is_refused_before_any_weight_moves(device, kind):
    opt, params, later = started(kind, device)
    opt.state[params[3]] = opt.state[params[2]]
    before = copy.deepcopy((params, opt.state_dict()["state"]))
    with pytest.raises(ValueError, match=r"shape \(4, 3\) has the state of one of shape \(3, 6\)"):
        feed(opt, later)
    assert_same((params, opt.state_dict()["state"]), before)


@both_classes
def test_a_change_of_rank_or_of_precondition_is_followed(device, kind):
    opt, params, later = started(kind, device)
    opt.param_groups[0]["rank"] = 1
    feed(opt, later[:1])
    slot = opt.state[params[0]]
    assert (slot["left_basis"].shape, slot["step"]) == ((7, 1), 12)
    opt.param_groups[0]["precondition"] = False
    fresh = trained(kind, copy.deepcopy(params[:1]), [gs[:1] for gs in later], precondition=False)
    assert_same(feed(opt, later)[0], fresh[0])
    assert slot.keys() == {"step", "exp_avg", "exp_avg_sq"}


def gpt2(device="meta"):
    def linear(inputs, outputs):
        return nn.Linear(768 * inputs, 768 * outputs)

    with torch.device(device):
        tables = [nn.Embedding(50257, 768), nn.Embedding(1024, 768)]
        layers = [linear(*sizes) for sizes in [(1, 3), (1, 1), (1, 4), (4, 1)] * 12]
        return nn.ModuleList([*tables, *layers, *(nn.LayerNorm(768) for _ in range(25))])


@both_classes
@pytest.mark.parametrize(("rank", "whole", "matrices"), [(None, 1.78, 1.67), (32, 1.40, 1.12)])
def test_the_state_at_gpt2s_size(kind, rank, whole, matrices):
    def ratio(params):
        held = sum(value.numel() for p in params for value in opt.state[p].values())
        return held / sum(p.numel() for p in params)

    model = gpt2()
    params = list(model.parameters())
    feed(opt := kind(params, rank=rank), [params])
    assert ratio(params) == pytest.approx(whole, abs=0.01)
    assert ratio([p for p in params[2:] if p.ndim == 2]) == pytest.approx(matrices, abs=0.01)
