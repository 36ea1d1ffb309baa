import pytest
import torch
import transformers
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from torch.utils.data import DataLoader

import torch_natasha as tn
from torch_natasha.integrations.transformers import Trainer

from ..rig import Rig, assert_same, regression, smooth
from ..roster import ROSTER, both_loops

SEARCH = {"search": "always", "search_steps": 2, "snapshot_batches": 2, "inner_steps": 5}


@pytest.fixture(autouse=True)
def _fresh_accelerator():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def accelerated(loop, device, epochs=4, **options):
    accelerator, rig = Accelerator(cpu=device.type == "cpu", **options), Rig(model=smooth)
    rig.model, loader = accelerator.prepare(rig.model, DataLoader(regression(), batch_size=None))
    data = tn.Objective(rig.loss, loader)
    objective = {"objective": data} if loop == "plain" else {}
    raw = tn.Natasha2(rig.model.parameters(), lr=0.02, **ROSTER["Natasha2"].busy, **objective)
    opt = accelerator.prepare(raw)
    for _ in range(epochs):
        for batch in data if objective else loader:

            def closure(batch=batch):
                accelerator.backward(loss := rig.loss(batch))
                return loss

            with accelerator.accumulate(rig.model):
                opt.step(closure) if loop == "closure" else (closure(), opt.step())
                opt.zero_grad()
    return rig, raw


@both_loops
def test_accelerate_gives_the_run_of_plain_torch(device, loop):
    expected = Rig("Natasha2", loop, device, model=smooth).run(20)
    torch.testing.assert_close(accelerated(loop, device)[0].weights(), expected.weights())


@both_loops
def test_accelerate_trains_in_bfloat16(device, loop):
    rig, _ = accelerated(loop, device, epochs=12, mixed_precision="bf16")
    start = Rig(device=device, model=smooth)
    rig.batches = start.batches
    assert rig.full_loss() < start.full_loss() / 2


def test_accelerate_accumulates_in_the_plain_loop(device):
    accelerator = Accelerator(cpu=device.type == "cpu", gradient_accumulation_steps=2)
    rig = Rig("SVRG", "plain", device, model=smooth, batches=regression(32))
    expected = Rig("SVRG", "plain", device, model=smooth, batches=regression(32))
    opt = accelerator.prepare(rig.opt)
    for _ in range(6):
        for batch in rig.data:
            with accelerator.accumulate(rig.model):
                accelerator.backward(rig.loss(batch))
                opt.step()
                opt.zero_grad()
        for pair in (expected.batches[:2], expected.batches[2:]):
            expected.opt.zero_grad()
            expected.loss(expected.data.mark([*map(torch.cat, zip(*pair, strict=True))])).backward()
            expected.opt.step()
    torch.testing.assert_close(rig.weights(), expected.weights())


def trainer(tmp_path, device, optimizer, kind=Trainer, **options):
    torch.manual_seed(0)
    config = transformers.GPT2Config(
        vocab_size=8, n_positions=6, n_embd=8, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0,
    )  # fmt: skip
    rows = (torch.arange(16)[:, None] + torch.arange(6)) % 8
    options = {"per_device_train_batch_size": 4, "max_steps": 12, "save_strategy": "no"} | options
    args = transformers.TrainingArguments(
        tmp_path, use_cpu=device.type == "cpu", learning_rate=0.05, report_to=[], logging_steps=1,
        disable_tqdm=True, **options,
    )  # fmt: skip
    return kind(
        transformers.GPT2LMHeadModel(config),
        args,
        train_dataset=[{"input_ids": row, "labels": row} for row in rows],
        optimizer_cls_and_kwargs=optimizer,
    )


@pytest.mark.parametrize("accumulation", [1, 2])
def test_the_trainer_trains_through_searches(tmp_path, device, accumulation):
    run = trainer(
        tmp_path,
        device,
        (tn.Natasha2, SEARCH),
        max_steps=30,
        gradient_accumulation_steps=accumulation,
    )
    run.train()
    losses = [entry["loss"] for entry in run.state.log_history if "loss" in entry]
    assert losses[-1] < 0.8 * losses[0]
    assert run.optimizer.optimizer.stats.searches > 1


def test_the_trainers_clipping_and_accumulation_are_those_of_sgd(tmp_path, device):
    options = {"gradient_accumulation_steps": 2, "max_grad_norm": 0.1, "max_steps": 4}
    ours = trainer(tmp_path, device, (tn.SVRG, {"warm_start": 9}), **options)
    ours.train()
    theirs = trainer(
        tmp_path, device, (torch.optim.SGD, {"lr": 0.05}), transformers.Trainer, **options
    )
    theirs.train()
    torch.testing.assert_close(ours.model.state_dict(), theirs.model.state_dict())


def test_a_compute_loss_that_pops_the_labels_trains_with_a_short_last_group(tmp_path, device):
    class Popping(Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            labels = inputs.pop("labels")
            return super().compute_loss(
                model, {**inputs, "labels": labels}, False, num_items_in_batch
            )

    options = {"gradient_accumulation_steps": 3, "max_steps": 4}
    models = []
    for kind in (Popping, Trainer):
        (run := trainer(tmp_path, device, (tn.SVRG, {}), kind, **options)).train()
        models.append(run.model.state_dict())
    assert_same(*models)


def test_the_trainer_resumes_exactly(tmp_path, device):
    options = {"save_strategy": "steps", "save_steps": 7}
    whole, resumed = (trainer(tmp_path, device, (tn.Natasha2, SEARCH), **options) for _ in range(2))
    whole.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-7"))
    assert_same(resumed.model.state_dict(), whole.model.state_dict())


def test_the_stock_trainer_is_pointed_to_ours(tmp_path, device):
    with pytest.raises(RuntimeError, match=r"integrations\.transformers\.Trainer"):
        trainer(tmp_path, device, (tn.Natasha2, {"lr": 0.1}), transformers.Trainer).train()


@pytest.mark.parametrize("kind", [tn.NatashaW, tn.NatashaK])
def test_the_trainer_hands_on_what_it_gives_adamw(tmp_path, device, kind):
    settings = {"adam_beta1": 0.8, "adam_beta2": 0.95, "adam_epsilon": 1e-6, "weight_decay": 0.2}
    ours, theirs = (
        trainer(tmp_path, device, given, **settings).create_optimizer().param_groups
        for given in ((kind, {}), None)
    )
    for key in ("lr", "betas", "eps", "weight_decay"):
        assert [group[key] for group in ours] == [group[key] for group in theirs]
