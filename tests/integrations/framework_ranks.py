"""Accelerate's and Lightning's own FSDP2 checkpoints, for each process of `test_distributed.py`."""

import os
import warnings
from unittest import mock

import torch.distributed as dist
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import init_device_mesh

import torch_natasha as tn

from .rule_ranks import OPTIONS, batch, loss_of, network, train, whole

FORMS = [
    ("accelerate", "SHARDED_STATE_DICT"),
    ("accelerate", "FULL_STATE_DICT"),
    ("lightning", "sharded"),
    ("lightning", "whole"),
]


def _accelerate(name, form, folder, half):
    from accelerate import (
        Accelerator,
        DistributedType,
        FullyShardedDataParallelPlugin,
        PartialState,
    )

    def build():
        accelerator = Accelerator(cpu=True)
        # It chooses FSDP only on an accelerator, though all of its code for that runs on a CPU.
        accelerator.state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
        accelerator.state.fsdp_plugin = FullyShardedDataParallelPlugin(
            fsdp_version=2, state_dict_type=form
        )
        model = network()
        opt = getattr(tn, name)(model.parameters(), **OPTIONS[name])
        return accelerator, *accelerator.prepare(model, opt)

    accelerator, model, opt = build()
    train(model, opt, range(5), half)
    accelerator.save_state(folder)
    dist.barrier()
    accelerator, model, opt = build()
    accelerator.load_state(folder)
    assert hasattr(next(model.parameters()), "placements")
    return train(model, opt, range(5, 9), half)


def _lightning(name, form, folder, half):
    import lightning
    from lightning.pytorch.plugins.environments import TorchElasticEnvironment
    from lightning.pytorch.strategies import ModelParallelStrategy

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def configure_model(self):
            fully_shard(self.net, mesh=init_device_mesh("cpu", (2,)))

        def training_step(self, _):
            return loss_of(self.net, batch(self.global_step)[half])

        def configure_optimizers(self):
            return getattr(tn, name)(self.parameters(), **OPTIONS[name])

    def fit(steps, **options):
        trainer = lightning.Trainer(
            accelerator="cpu", devices=2, max_steps=steps, logger=False,
            strategy=ModelParallelStrategy(2, 1, save_distributed_checkpoint=form == "sharded"),
            plugins=[TorchElasticEnvironment()], enable_checkpointing=False,
            enable_progress_bar=False, enable_model_summary=False,
        )  # fmt: skip
        trainer.fit(module := Module(), [0], **options)
        return trainer, whole(module)

    fit(5)[0].save_checkpoint(folder)
    return fit(9, ckpt_path=folder)[1]


def cases(folder):
    rank = dist.get_rank()
    launched = {
        "RANK": str(rank), "LOCAL_RANK": str(rank), "GROUP_RANK": "0", "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0",
    }  # fmt: skip
    with mock.patch.dict(os.environ, launched), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning|accelerate")
        for name in OPTIONS:
            for framework, form in FORMS:
                run = {"accelerate": _accelerate, "lightning": _lightning}[framework]
                half, place = slice(4 * rank, 4 * rank + 4), f"{folder}/{name}-{form}"
                yield (name, framework, form), run(name, form, place, half)
