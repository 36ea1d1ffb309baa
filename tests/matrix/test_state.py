"""`opt.state` is the only truth."""

import copy
import pickle
from collections import defaultdict

import pytest
import torch
from torch import nn

from ..rig import assert_same, through_disk
from .feeding import both_classes, both_paths, feed, moves, stream, trained, weights


def started(kind, device, steps=11):
    opt = kind(params := weights(device), lr=0.015, rank=3)
    gradients = stream(params, steps + 10)
    feed(opt, gradients[:steps])
    return opt, params, gradients[steps:]


def expected(kind, device):
    return trained(kind, weights(device), stream(weights(device), 21), rank=3)


@both_classes
@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_it_resumes_bit_for_bit_from_every_step(device, kind, dtype, rank):
    steps = stream(weights(device, dtype=dtype), 17)
    steps[0][1] = steps[5][0] = None
    params, saved = weights(device, dtype=dtype), None
    for gradients in steps:
        opt = kind(params) if saved else kind(params, lr=0.015, rank=rank, total_steps=17)
        opt.load_state_dict(saved or opt.state_dict())
        feed(opt, [gradients])
        saved = through_disk(opt.state_dict())
    assert_same(
        params, trained(kind, weights(device, dtype=dtype), steps, total_steps=17, rank=rank)
    )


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
    fresh = trained(kind, copy.deepcopy(params), later, rank=3)
    assert_same(feed(opt, later), fresh)


@both_classes
def test_state_that_was_zeroed_but_for_its_counts_goes_on(device, kind):
    opt, params, later = started(kind, device, steps=12)
    for value in opt.state[params[0]].values():
        value.mul_(value.ndim == 0)
    assert moves(opt, later)[-1].abs().min() > 0
    basis = opt.state[params[0]]["basis"][0]
    torch.testing.assert_close(basis.T @ basis, torch.eye(3).to(basis))


@both_classes
@pytest.mark.parametrize("shape", [(500, 3), (500, 15, 3), (30, 20)], ids=str)
def test_rows_may_be_pruned_with_their_moments(device, kind, shape):
    (p,) = weights(device, [shape])
    feed(opt := kind([p], lr=0.1, rank=3), [[p.detach()]] * 10)
    keep, slot = torch.arange(len(p), device=device) % 5 > 0, opt.state.pop(p)
    slot.update({key: slot[key][keep] for key in slot.keys() & {"exp_avg", "exp_avg_sq"}})
    opt.param_groups[0]["params"][0] = p = nn.Parameter(p.detach()[keep])
    opt.state[p], before = slot, p.norm()
    assert feed(opt, [[p.detach()]] * 40)[0].norm() < before / 2
    assert opt.state[p]["step"] == 50


@both_classes
def test_state_of_another_shape_is_refused_before_any_weight_moves(device, kind):
    opt, params, later = started(kind, device)
    opt.state[params[3]] = opt.state[params[2]]
    before = copy.deepcopy((params, opt.state_dict()["state"]))
    with pytest.raises(ValueError, match=r"shape \(6, 6\) has the state of one of shape \(5, 9\)"):
        feed(opt, later)
    assert_same((params, opt.state_dict()["state"]), before)


@both_classes
def test_a_change_of_rank_or_of_precondition_is_followed(device, kind):
    opt, params, later = started(kind, device)
    opt.param_groups[0]["rank"] = 1
    feed(opt, later[:1])
    slot = opt.state[params[0]]
    assert (slot["basis"].shape, slot["step"]) == ((1, 6, 1), 12)
    opt.param_groups[0]["precondition"] = False
    settings = {key: opt.param_groups[0][key] for key in ("lr", "betas", "weight_decay")}
    adamw = torch.optim.AdamW(twins := copy.deepcopy(params[:1]), **settings)
    adamw.state[twins[0]] = copy.deepcopy(slot) | {"step": torch.tensor(12.0)}
    torch.testing.assert_close(feed(opt, later)[0], feed(adamw, [gs[:1] for gs in later])[0])
    assert slot.keys() == {"step", "exp_avg", "exp_avg_sq"}


@both_classes
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize(
    "shape",
    [(50257, 768), (1, 2**18), (64, 64, 7), (16, 2**19, 2), (8, 768, 3072), (768,)],
    ids=str,
)
def test_the_state_is_adamws_size_for_any_shape(kind, shape, dtype):
    p = torch.empty(shape, dtype=dtype, device="meta")
    feed(opt := kind([p]), [[p]])
    moments = {name: value.nbytes for name, value in opt.state[p].items() if value.ndim}
    assert moments == {"exp_avg": p.nbytes, "exp_avg_sq": p.nbytes}


@both_classes
def test_a_checkpoint_before_the_first_step_has_no_tensors(kind):
    assert kind(weights("cpu")).state_dict()["state"] == {}
