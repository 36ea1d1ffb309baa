"""What torch asks of its own optimizers in their common tests, as far as it applies."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from ..rig import assert_same, through_disk
from .feeding import both_classes, feed, stream, trained, weights

pytestmark = both_classes
OPTIONS = [{}, {"lr": 0.01}, {"weight_decay": 0.1}, {"weight_decay": 0.1, "maximize": True}]
every_option = pytest.mark.parametrize("options", OPTIONS, ids=str)


def regression(device, contiguous=True):
    weight, bias = torch.randn(10, 5, 2, device=device), torch.randn(10, 2, device=device)
    params = [nn.Parameter(t[..., 0].clone() if contiguous else t[..., 0]) for t in (weight, bias)]
    x = torch.randn(5, device=device)

    def closure():
        params[0].grad = params[1].grad = None
        (loss := (params[0].mv(x) + params[1]).square().sum()).backward()
        return loss

    return params, closure


def test_bad_arguments_get_torchs_messages(kind):
    p, q = weights("cpu", [(1, 1), (1, 1)])
    for params, options, error, message in [
        (p, {}, TypeError, "should be an iterable of Tensors or dicts"),
        ([p, p], {}, UserWarning, "duplicate parameters"),
        ([{"params": p}, {"params": p}], {}, ValueError, "more than one parameter group"),
        ([p], {"lr": torch.ones(2)}, ValueError, "Tensor lr must be 1-element"),
        ([("w", p), q], {}, ValueError, "with/without names"),
        ([{"params": [p]}, {"params": [("w", q)]}], {}, ValueError, "with/without names"),
    ]:
        with warnings.catch_warnings(), pytest.raises(error, match=message):
            warnings.simplefilter("error")
            kind(params, **options)


@every_option
@pytest.mark.parametrize("contiguous", [True, False])
def test_a_first_step_changes_the_loss_as_its_gradient_predicts(device, kind, options, contiguous):
    params, closure = regression(device, contiguous)
    first, starts = closure().item(), [p.detach().clone() for p in params]
    lr_scheduler.ConstantLR(opt := kind(params, **options), 1e-2)
    opt.step(closure)
    slope = sum(
        (p.grad * (p - start)).sum().item() for p, start in zip(params, starts, strict=True)
    )
    assert (slope > 0) == options.get("maximize", False)
    assert closure().item() - first == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize("shape", [(), (1,), (1, 1, 1)])
def test_tensors_may_stand_for_lr_and_betas(device, kind, shape):
    lr, *betas = (torch.full(shape, value, dtype=torch.float64) for value in (0.01, 0.9, 0.99))
    steps = stream(weights(device), 3)
    torch.testing.assert_close(
        trained(kind, weights(device), steps, lr=lr, betas=tuple(betas)),
        trained(kind, weights(device), steps, lr=0.01, betas=(0.9, 0.99)),
    )


@every_option
def test_a_complex_matrix_moves_as_its_real_view(device, kind, options):
    params = weights(device, [(10, 5), (70, 80)], torch.complex128)
    views = [nn.Parameter(torch.view_as_real(p.detach()).clone()) for p in params]
    steps = stream(params, 3)
    feed(kind(params, **options), steps)
    feed(kind(views, **options), [list(map(torch.view_as_real, step)) for step in steps])
    torch.testing.assert_close([torch.view_as_real(p) for p in params], views)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16], ids=str)
def test_the_default_dtype_does_not_matter(device, kind, dtype):
    steps = stream(weights(device, dtype=torch.float32), 3)
    expected = trained(kind, weights(device, dtype=torch.float32), steps)
    torch.set_default_dtype(dtype)
    try:
        assert_same(trained(kind, weights(device, dtype=torch.float32), steps), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("gradient", [lambda p: None, torch.zeros_like], ids=["none", "zero"])
def test_without_a_gradient_nothing_moves(device, kind, gradient):
    params = weights(device)
    trained(kind, params, [list(map(gradient, params))] * 2, weight_decay=0.0)
    assert_same(params, weights(device))


def as_numbers(saved):
    for slot in saved["state"].values():
        slot["step"] = slot["step"].item()


def without_flags(saved):
    for flag in ("maximize", "foreach", "fused", "capturable", "differentiable"):
        saved["param_groups"][0].pop(flag, None)


@pytest.mark.parametrize("edit", [lambda saved: None, as_numbers, without_flags])
def test_a_load_leaves_its_argument_alone_and_gives_an_equal_optimizer(device, kind, edit):
    params, steps = weights(device), stream(weights(device), 8)
    feed(opt := kind(params), steps[:4])
    edit(saved := through_disk(opt.state_dict()))
    before, twin = copy.deepcopy(saved), kind(copy.deepcopy(params))
    twin.load_state_dict(saved)
    assert_same(feed(twin, steps[4:]), feed(opt, steps[4:]))
    assert_same(twin.state_dict(), opt.state_dict())
    assert_same(saved, before)


@pytest.mark.parametrize(("saved", "own"), [("a", "b"), ("a", None), (None, "b")])
def test_names_come_from_the_checkpoint_if_it_has_them(kind, saved, own):
    (p,) = weights("cpu", [(3, 3)])
    first, second = (kind([(name, p) if name else p]) for name in (saved, own))
    second.load_state_dict(first.state_dict())
    assert second.state_dict()["param_groups"][0]["param_names"] == [saved or own]


def test_hooks_run_in_their_order_and_may_change_a_checkpoint(kind):
    opt, seen = kind(params := weights("cpu")), []
    opt.register_step_pre_hook(lambda *_: seen.append("before"))
    opt.register_step_post_hook(lambda *_: seen.append("after"))
    opt.register_state_dict_pre_hook(lambda opt: opt.state.update(epoch=1))
    opt.register_state_dict_post_hook(lambda _, saved: saved | {"epoch": saved["state"]["epoch"]})
    for lr, prepend in ((0.002, False), (0.003, True)):
        opt.register_load_state_dict_pre_hook(
            lambda _, saved, lr=lr: (
                saved | {"param_groups": [saved["param_groups"][0] | {"lr": lr}]}
            ),
            prepend=prepend,
        )
    opt.register_load_state_dict_post_hook(lambda opt: seen.append(opt.param_groups[0]["lr"]))
    feed(opt, stream(params, 1))
    opt.load_state_dict(saved := opt.state_dict())
    assert (seen, saved["epoch"], opt.state["epoch"]) == (["before", "after", 0.002], 1, 1)


def test_a_deep_copy_has_every_public_attribute(kind):
    def public(opt):
        return {name for name in vars(opt) if not name.startswith("_")}

    feed(opt := kind(params := weights("cpu")), stream(params, 2))
    assert public(copy.deepcopy(opt)) == public(opt)


def test_an_entry_of_the_users_does_not_pass_for_a_started_state(device, kind):
    opt, steps = kind(params := weights(device)), stream(weights(device), 2)
    for p in params:
        opt.state[p]["mine"] = 1.0
    assert_same(feed(opt, steps), feed(kind(weights(device)), steps))
    assert opt.state[params[0]]["mine"] == 1.0
