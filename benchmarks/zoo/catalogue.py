"""The zoo's tasks. The rule was chosen on those that are "tuned on", and only run on the others."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from ..training.catalogue import Task
from . import data, models, small
from .examples import Columns, Examples, Loss, own_loss


def _class_loss(model: nn.Module, batch: Columns) -> Tensor:
    return F.cross_entropy(model(batch["pixels"]), batch["labels"])


def _price_loss(model: nn.Module, batch: Columns) -> Tensor:
    return F.l1_loss(model(batch["features"]).squeeze(1), batch["price"])


def _noise_loss(model: nn.Module, batch: Columns) -> Tensor:
    return F.mse_loss(model(batch["noisy"], batch["times"]).sample, batch["noise"])


def _task(
    title: str,
    model: Callable[[], nn.Module],
    columns: Callable[[Any], Columns],
    batch_size: int,
    loss: Loss = own_loss,
    steps: int = 250,
) -> Callable[[Any], Task]:
    def problem(args: Any) -> Examples:
        return Examples(model, columns(args), 2 if args.quick else batch_size, args.device, loss)

    return lambda role: Task(title, "Test loss", steps, problem, {}, role)


_TUNED_ON = {
    "llama": _task("Llama", models.llama, data.next_tokens, 8),
    "gpt2": _task("GPT-2, tied table", models.gpt2, data.next_tokens, 8),
    "mixtral": _task("Mixtral, experts", models.mixtral, data.next_tokens, 8),
    "t5": _task("T5, encoder-decoder", models.t5, data.continuations, 8),
    "whisper": _task("Whisper, speech", models.whisper, data.spectrograms, 16),
    "convnext": _task("ConvNeXt", models.convnext, data.pictures, 64, _class_loss),
    "mobilenet": _task("MobileNetV2, depthwise", models.mobilenet, data.pictures, 64, _class_loss),
    "vit": _task("ViT", models.vit, data.pictures, 64, _class_loss),
    "tabular": _task("MLP, unscaled table", models.tabular, data.diamonds, 128, _price_loss, 1000),
}
_HELD_OUT = {
    "qwen3": _task("Qwen3, tied table", models.qwen3, data.next_tokens, 8),
    "olmoe": _task("OLMoE, experts", models.olmoe, data.next_tokens, 8),
    "mamba": _task("Mamba", models.mamba, data.next_tokens, 4),
    "bert": _task("BERT, masked tokens", models.bert, data.masked_tokens, 8),
    "bart": _task("BART, encoder-decoder", models.bart, data.continuations, 8),
    "wav2vec2": _task("wav2vec 2.0, speech", models.wav2vec2, data.waveforms, 16),
    "regnet": _task("RegNetY", models.regnet, data.pictures, 64, _class_loss),
    "swin": _task("Swin", models.swin, data.pictures, 32, _class_loss),
    "mixer": _task("MLP-Mixer", models.mixer, data.pictures, 64, _class_loss),
    "unet": _task("U-Net, diffusion", models.unet, data.noisy_pictures, 16, _noise_loss),
    "recommender": _task("Recommender", models.recommender, data.ratings, 256, steps=500),
}
ARCHITECTURES = {name: task("tuned on") for name, task in _TUNED_ON.items()} | {
    name: task("held out") for name, task in _HELD_OUT.items()
}
SMALL = {
    "siren": Task("SIREN on a photograph", "Squared error", 500, small.Siren, {}),
    "q-learning": Task("Q-learning", "Error of the values", 1500, small.QLearning, {}),
    "gan": Task("GAN, β₁ = 0", "Wasserstein distance", 1500, small.Gan, {}),
    "gan-r1": Task(
        "The same with R1", "Wasserstein distance", 1500, partial(small.Gan, penalty=0.05), {}
    ),
    "regression": Task("Linear regression", "Squared error", 1000, small.linear_regression, {}),
    "noisy-labels": Task("Noisy labels", "Test loss", 1000, small.noisy_labels, {}),
}
TASKS = ARCHITECTURES | SMALL
