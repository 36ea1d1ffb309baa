"""Wrappers that flatten the weights. FSDP1 itself is in test_distributed.py."""

import pytest
import torch
from torch import nn

from .feeding import both_classes, feed, stream, weights

pytestmark = both_classes


def flatten(opt, wrap=torch.Tensor.requires_grad_, share=2):
    """As DeepSpeed's ZeRO does: each group gets one rank's share of a flat copy."""
    for group in opt.param_groups:
        whole = torch.cat([p.detach().flatten() for p in group["params"]])
        group["params"] = [wrap(whole[: len(whole) // share].clone())]
    return opt.param_groups[0]["params"]


@pytest.mark.parametrize("how", [{}, {"wrap": nn.Parameter, "share": 1}])
@pytest.mark.parametrize("steps", [0, 2])
def test_weights_that_are_flattened_later_are_refused_at_every_step(kind, steps, how):
    feed(opt := kind(params := weights("cpu")), stream(params, steps))
    flat = flatten(opt, **how)
    before = flat[0].detach().clone()
    for _ in range(2):
        with pytest.raises(ValueError, match=r"DeepSpeed.*fully_shard.*precondition=False"):
            feed(opt, stream(flat, 1))
    assert torch.equal(flat[0], before)


def test_weights_that_were_partitioned_before_are_refused(kind):
    (p,) = weights("cpu", [(0,)])
    p.ds_id = 0
    with pytest.raises(ValueError, match="DeepSpeed"):
        kind([p])


def test_without_the_preconditioner_flat_weights_get_adamw(kind):
    options = {"lr": 0.01, "betas": (0.9, 0.99), "weight_decay": 0.1}
    opts = (
        kind(weights("cpu"), precondition=False, **options),
        torch.optim.AdamW(weights("cpu"), **options),
    )
    torch.testing.assert_close(*(feed(opt, stream(flatten(opt), 3)) for opt in opts))


def test_matrices_may_give_way_to_vectors_of_the_users(kind):
    opt, (bias,) = kind(weights("cpu")), weights("cpu", [(9,)])
    opt.param_groups[0]["params"] = [bias]
    assert not torch.equal(feed(opt, stream([bias], 1))[0], weights("cpu", [(9,)])[0])
