"""Gradients whose squares leave float32, and products that the user has allowed to be coarse."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_natasha as tn
from torch_natasha._base import precision as _precision

from ..rig import Rig, at_saddle, smooth
from ..roster import ROSTER, every_optimizer

_HUGE = 2.0**70


@every_optimizer
def test_a_huge_finite_gradient_counts(name, device):
    scale_free = name in ("MARS", "NatashaK")
    lr = ROSTER[name].lr / (1 if scale_free else _HUGE)
    rig = Rig(name, "plain", device, model=smooth, lr=lr)
    before, loss = rig.full_loss(), rig.loss
    rig.loss = lambda batch: _HUGE * loss(batch)
    assert rig.run(12).opt.stats.skipped_batches == 0
    assert rig.weights().isfinite().all()
    assert rig.full_loss() / _HUGE < before


@pytest.fixture
def without_denormals():
    """As in the benchmarks, and in some GPU kernels."""
    torch.set_flush_denormal(True)
    yield
    torch.set_flush_denormal(False)


@pytest.mark.usefixtures("without_denormals")
@pytest.mark.parametrize(
    ("name", "busy"), [*((name, True) for name in ROSTER), ("NatashaK", False), ("NatashaW", False)]
)
def test_a_gradient_of_zero_needs_no_denormal_numbers(name, busy, device):
    """One of LoRA's two matrices starts so."""
    rig = Rig(name if name in ROSTER else "NatashaK", "plain", device, model=at_saddle, busy=busy)
    if name == "NatashaW":
        rig.opt = tn.NatashaW(rig.model.parameters())
    assert rig.run(3).weights().isfinite().all()


class CoarseProducts(TorchDispatchMode):
    """Notes the products that TF32 would round, outside the user's loss."""

    def __init__(self):
        super().__init__()
        self.exact = self.coarse = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        ours = not torch.is_grad_enabled() and torch._C._current_graph_task_id() < 0
        if ours and func.overloadpacket.__name__.strip("_").endswith(("mm", "mv")):
            assert torch.backends.fp32_precision == torch.backends.cuda.matmul.fp32_precision
            narrow = args[0].dtype is torch.float32
            self.coarse, self.exact = self.coarse + narrow, self.exact + (not narrow)
        return func(*args, **kwargs or {})


def minimize(rig):
    data = tn.Objective(rig.batch_loss, rig.batches * 2)
    tn.minimize(rig.model.parameters(), data, grad_tol=1e-2, curvature_tol=0.1)


@pytest.mark.parametrize(
    ("name", "options", "work"),
    [
        ("Natasha2", {"model": at_saddle, "curvature": "lanczos"}, lambda rig: rig.run(2)),
        ("NatashaK", {"busy": False, "precondition": True}, lambda rig: rig.run(2)),
        ("SAGA", {}, lambda rig: rig.run(12)),
        ("SVRG", {}, minimize),
        ("SVRG", {}, lambda rig: tn.spectrum(rig.model.parameters(), rig.data)),
    ],
)
def test_our_own_products_are_not_in_tf32_and_the_switch_is_left_alone(name, options, work):
    rig = Rig(name, "plain", **{"model": smooth} | options)
    before, torch.backends.fp32_precision = torch.backends.fp32_precision, "tf32"
    try:
        with CoarseProducts() as products:
            work(rig)
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = before
    assert products.exact > 0
    assert products.coarse == 0


@pytest.mark.parametrize(
    "shapes", [((3, 20), (20,)), ((3,), (3, 20)), ((20, 9), (9, 20)), ((3, 0), (0,))], ids=str
)
def test_an_exact_product_may_be_taken_in_chunks(device, shapes, monkeypatch):
    monkeypatch.setattr(_precision, "_CHUNK", 7)
    monkeypatch.setattr(_precision, "has_coarse_products", lambda _: True)
    first, second = (torch.randn(shape, device=device) for shape in shapes)
    with torch.autocast(device.type):
        result = _precision.product(first, second)
    torch.testing.assert_close(result, (first.double() @ second.double()).float())
