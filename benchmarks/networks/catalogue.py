"""The tasks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import nn

from .. import cli, models, tasks
from .problems import Pictures, Poisson, Problem, Text, byte_pairs, standard_library

_VOCABULARY = 2048


@dataclass(frozen=True)
class Task:
    """`rates` start the searches of SGD, of AdamW, and of Muon and SOAP; `embedding_lr` starts
    that of Muon's embeddings.

    No default of NatashaK was chosen on a task whose `role` is "held out" or "fine-tuning". It runs
    at its default rate, or with `gentle` at the rate that the docs give for pretrained weights.
    """

    title: str
    measure: str
    steps: int
    problem: Callable[[Any], Problem]
    rates: tuple[float, float, float]
    role: Literal["tuned on", "held out", "fine-tuning", "long"] = "tuned on"
    gentle: bool = False
    embedding_lr: float | None = None


def _pictures(name: str, model: Any, **options: Any) -> Callable[[Any], Problem]:
    def build(args: Any) -> Problem:
        small = {"images": 32, "batch_size": 8} if args.quick else {}
        task = tasks.Task("", name, model, 0, **options | small)
        return Pictures(task, *cli.images(args, name), args.device)

    return build


def _characters(model: Callable[[], nn.Module]) -> Callable[[Any], Problem]:
    def build(args: Any) -> Problem:
        text = standard_library(20_000 if args.quick else 4_000_000)
        tokens = torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8).long()
        return Text(model, tokens, (16, 64), 512, args.device)

    return build


def _subwords(width: int) -> Callable[[Any], Problem]:
    def build(args: Any) -> Problem:
        tokens = byte_pairs(standard_library(40_000 if args.quick else 4_000_000), _VOCABULARY)
        model = partial(models.LanguageModel, _VOCABULARY, width=width)
        return Text(model, tokens, (16, 64), 512, args.device)

    return build


def _distilgpt2(lora: bool) -> Callable[[Any], Problem]:
    name = "distilbert/distilgpt2"

    def model() -> nn.Module:
        import peft
        import transformers

        loaded = transformers.AutoModelForCausalLM.from_pretrained(name)
        adapter = peft.LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True)
        return peft.get_peft_model(loaded, adapter) if lora else loaded

    def build(args: Any) -> Problem:
        import transformers

        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        tokens = tokenizer(" ".join(standard_library(1_000_000).split()), verbose=False).input_ids
        shape, held = ((1, 8), 1) if args.quick else ((2, 64), 24)
        return Text(model, torch.tensor(tokens), shape, held, args.device)

    return build


def _pretrained_resnet18(shape: models.Shape) -> nn.Module:
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=shape[0])


_ERROR, _LOSS = "Test error (%)", "Test loss"
TASKS = {
    "lenet-mnist": Task(
        "LeNet, MNIST", _ERROR, 600, _pictures("mnist", models.lenet), (0.1, 0.008, 0.008),
    ),
    "lenet-cifar": Task(
        "LeNet, CIFAR-10", _ERROR, 1500, _pictures("cifar10", models.lenet, augment=True),
        (0.04, 0.004, 0.008),
    ),
    "resnet8": Task(
        "ResNet-8, CIFAR-10", _ERROR, 400,
        _pictures("cifar10", models.resnet8, augment=True, batch_size=64), (0.2, 0.015, 0.015),
        "held out",
    ),
    "mlp-fashion": Task(
        "784-128-10, Fashion-MNIST", _ERROR, 1500, _pictures("fashion", models.mlp),
        (0.05, 0.004, 0.004),
    ),
    "transformer": Task(
        "Character transformer", _LOSS, 800, _characters(models.LanguageModel),
        (0.3, 0.012, 0.012), embedding_lr=0.1,
    ),
    "autoencoder": Task(
        "Autoencoder, MNIST", _LOSS, 1000, _pictures("mnist", models.autoencoder, goal="loss"),
        (0.005, 0.004, 0.008),
    ),
    "physics": Task(
        "Physics-informed network", "Relative error", 2000, lambda args: Poisson(args.device),
        (1e-4, 0.01, 0.005),
    ),
    "lstm": Task(
        "Character LSTM", _LOSS, 600, _characters(models.CharacterLSTM), (2.0, 0.02, 0.015),
        "held out", embedding_lr=0.1,
    ),
    "vit-fashion": Task(
        "ViT, Fashion-MNIST", _ERROR, 800,
        _pictures("fashion", models.VisionTransformer, batch_size=64), (0.08, 0.006, 0.008),
        "held out",
    ),
    "subword-128": Task(
        "Subword transformer, width 128", _LOSS, 400, _subwords(128), (0.3, 0.008, 0.01),
        embedding_lr=0.25,
    ),
    "subword-256": Task(
        "Subword transformer, width 256", _LOSS, 400, _subwords(256), (0.2, 0.004, 0.005),
        embedding_lr=0.25,
    ),
    "subword-512": Task(
        "Subword transformer, width 512", _LOSS, 300, _subwords(512), (0.1, 0.002, 0.0075),
        embedding_lr=0.25,
    ),
    "distilgpt2": Task(
        "distilgpt2, all weights", _LOSS, 24, _distilgpt2(lora=False), (0.003, 2e-4, 3e-4),
        "fine-tuning", gentle=True,
    ),
    "distilgpt2-lora": Task(
        "distilgpt2, LoRA", _LOSS, 24, _distilgpt2(lora=True), (0.3, 0.01, 0.01), "fine-tuning"
    ),
    "resnet18": Task(
        "Pretrained ResNet-18, CIFAR-10", _ERROR, 80,
        _pictures("cifar10", _pretrained_resnet18, batch_size=32, images=4000), (0.04, 2e-3, 2e-3),
        "fine-tuning",
    ),
    "resnet20": Task(
        "ResNet-20, CIFAR-10", _ERROR, 56_000, _pictures("cifar10", models.resnet20, augment=True),
        (0.1, 0.004, 0.008), "long",
    ),
}  # fmt: skip
