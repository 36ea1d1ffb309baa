"""NatashaW and NatashaK where AdamW goes. With `precondition=False` they give AdamW's very run."""

import copy
from functools import partial
from unittest import mock

import pytest
import torch
import transformers

import torch_natasha as tn

from ..matrix.feeding import both_classes
from ..rig import Rig, assert_same, smooth
from .test_hugging_face import _fresh_accelerator, trainer  # noqa: F401
from .test_lightning import Module, fit
from .test_lightning import pytestmark as lightning_marks

pytestmark = [*lightning_marks, pytest.mark.slow]
ADAMW = {"lr": 0.02, "betas": (0.9, 0.99), "eps": 1e-6, "weight_decay": 0.1}
PLAIN = ADAMW | {"precondition": False}


@both_classes
@pytest.mark.parametrize(
    "settings",
    [
        {"accumulate_grad_batches": 2, "gradient_clip_val": 0.1},
        {"precision": "bf16-mixed", "gradient_clip_val": 0.1, "gradient_clip_algorithm": "value"},
        {"scaler": True, "gradient_clip_val": 0.1, "accumulate_grad_batches": 2},
    ],
    ids=str,
)
def test_lightning_with_any_settings(device, kind, settings):
    from lightning.pytorch.plugins import MixedPrecision

    def run(kind):
        module, options = Module(), dict(settings)
        module.configure_optimizers = lambda: kind(module.parameters())
        if options.pop("scaler", False):
            scaler = torch.amp.GradScaler(device.type, 256.0)
            options["plugins"] = [MixedPrecision("16-mixed", device.type, scaler)]
        fit(module, device, epochs=3, **options)
        return list(module.parameters())

    expected = run(partial(torch.optim.AdamW, **ADAMW))
    torch.testing.assert_close(run(partial(kind, **PLAIN)), expected, rtol=0, atol=1e-3)


def test_lightning_goes_on_where_a_search_cannot_replay(device):
    module = Module()
    module.configure_optimizers = lambda: tn.NatashaK(module.parameters(), grad_tol=1e3)
    with pytest.warns(UserWarning, match="goes on without searching"):
        opt = fit(module, device, epochs=3, accumulate_grad_batches=2).optimizers[0]
    assert opt.stats.updates == 9


@both_classes
def test_the_stock_trainer_with_accumulation_clipping_and_resuming(tmp_path, device, kind):
    def run(optimizer, checkpoint=None, **options):
        settings = {"gradient_accumulation_steps": 2, "warmup_steps": 2, "max_steps": 8} | options
        made = trainer(tmp_path, device, optimizer, transformers.Trainer, **settings)
        made.train(resume_from_checkpoint=checkpoint)
        return list(made.model.parameters())

    expected = run((torch.optim.AdamW, dict(ADAMW)))
    torch.testing.assert_close(run((kind, dict(PLAIN))), expected, rtol=0, atol=1e-3)
    whole = run((kind, {}), save_strategy="steps", save_steps=4)
    assert_same(run((kind, {}), str(tmp_path / "checkpoint-4")), whole)


@both_classes
def test_a_grad_scaler_with_clipping_and_an_overflow(device, kind):
    def run(enabled):
        rig = Rig(device=device, model=smooth)
        rig.opt = kind(rig.model.parameters(), lr=0.02)
        scaler = torch.amp.GradScaler(device.type, growth_interval=3, enabled=enabled)
        for rig.steps in range(12):
            rig.opt.zero_grad()
            scaler.scale(rig.loss(rig.batch) * (torch.inf if rig.steps == 5 else 1)).backward()
            scaler.unscale_(rig.opt)
            torch.nn.utils.clip_grad_norm_(rig.model.parameters(), 0.1)
            scaler.step(rig.opt)
            scaler.update()
        return rig.weights()

    assert_same(run(True), run(False))


@both_classes
def test_a_compiled_step_gives_the_eager_run_and_never_compiles_again(device, kind):
    def run(compiled):
        rig = Rig(device=device, model=smooth)
        rig.opt = kind(rig.model.parameters(), lr=0.02)
        scheduler = torch.optim.lr_scheduler.OneCycleLR(rig.opt, 0.05, 30)
        step = torch.compile(rig.opt.step, backend="eager") if compiled else rig.opt.step
        for rig.steps in range(24):
            rig.closure()
            with torch._dynamo.config.patch(error_on_recompile=rig.steps > 1):
                step()
            scheduler.step()
        return rig.weights()

    torch.testing.assert_close(run(True), run(False))


def test_the_logger_writes_the_gradient_norm(device):
    rig, writer = Rig("NatashaK", device=device, model=smooth, busy=False), mock.Mock()
    tn.TensorBoardLogger(rig.opt, writer, every=3)
    rig.run(3)
    norm = torch.nn.utils.get_total_norm([copy.copy(p.grad) for p in rig.model.parameters()])
    writer.add_scalar.assert_any_call("optimizer/grad_norm", pytest.approx(norm.item()), 3)
    writer.add_scalar.assert_any_call("optimizer/updates", 3, 3)
