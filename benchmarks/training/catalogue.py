"""The tasks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import nn

from ..shared import cli, models
from .physics import Poisson
from .pictures import Pictures
from .problems import Problem
from .text import Text, byte_pairs, standard_library, torch_source

_VOCABULARY = 2048


@dataclass(frozen=True)
class Task:
    """`steps` is the length of a run, unless a suite asks for another.

    Attributes:
        rates: What starts the search for each family's learning rate, and `embedding_lr` for that
            of the embeddings.
        role: No default of ours was chosen on a task that is "held out" or "fine-tuning". On an
            "unfair" one SGD and AdamW hardly train, so it is in no mean. A "plateau" starts with
            hardly any gradient.
        epoch: The batches in a pass, if it is a finite sum.
        pretrained_lr: What the docs give NatashaK for this model, in place of its default.
        makes_many_passes: Weight decay matters, so it gets a search of its own.
        is_small: Its step is short enough for compiling the optimizer to matter.
        left_out: Rivals that have no chance, or that take too long.
    """

    title: str
    measure: str
    steps: int
    problem: Callable[[Any], Problem]
    rates: dict[str, float]
    role: Literal["tuned on", "held out", "unfair", "fine-tuning", "plateau", "other"] = "tuned on"
    epoch: int = 0
    embedding_lr: float | None = None
    pretrained_lr: float | None = None
    makes_many_passes: bool = False
    is_small: bool = True
    left_out: tuple[str, ...] = ()
    most_seeds: int = 100


def _rates(sgd: float, adam: float, matrix: float) -> dict[str, float]:
    return {"sgd": sgd, "adam": adam, "matrix": matrix}


def _pictures(name: str, model: Any, **options: Any) -> Callable[[Any], Problem]:
    def build(args: Any) -> Problem:
        small = {"images": 32, "batch_size": 8} if args.quick else {}
        return Pictures(model, *cli.images(args, name), args.device, **options | small)

    return build


def _characters(model: Callable[[], nn.Module]) -> Callable[[Any], Problem]:
    def build(args: Any) -> Problem:
        text = standard_library(20_000 if args.quick else 4_000_000)
        tokens = torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8).long()
        return Text(model, tokens, (16, 64), 512, args.device)

    return build


def _subwords(width: int) -> Callable[[Any], Problem]:
    def build(args: Any) -> Problem:
        tokens = byte_pairs([standard_library(40_000 if args.quick else 4_000_000)], _VOCABULARY)
        model = partial(models.LanguageModel, _VOCABULARY, width=width)
        return Text(model, tokens, (16, 64), 512, args.device)

    return build


def _language_model(args: Any) -> Problem:
    tokens = byte_pairs(torch_source(40_000 if args.quick else 36_000_000), _VOCABULARY)
    model = partial(models.LanguageModel, _VOCABULARY, length=128, width=256, blocks=3)
    return Text(model, tokens, (2 if args.quick else 32, 128), 512, args.device)


def _stock_llama(args: Any) -> Problem:
    import transformers

    tokens = byte_pairs(torch_source(40_000 if args.quick else 36_000_000), 8192)
    config = transformers.LlamaConfig(
        vocab_size=8192, hidden_size=128, intermediate_size=344, num_hidden_layers=2,
        num_attention_heads=4, use_cache=False,
    )  # fmt: skip
    model = partial(transformers.LlamaForCausalLM, config)
    return Text(model, tokens, (2 if args.quick else 32, 128), 512, args.device)


def _pretrained(
    name: str, shape: tuple[int, int], held: int, **lora: Any
) -> Callable[[Any], Problem]:
    """A language model from the hub, on Python's standard library."""

    def model() -> nn.Module:
        import peft
        import transformers

        loaded = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        return peft.get_peft_model(loaded, peft.LoraConfig(r=8, **lora)) if lora else loaded

    def build(args: Any) -> Problem:
        import transformers

        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        tokens = tokenizer(" ".join(standard_library(1_000_000).split()), verbose=False).input_ids
        sizes = ((1, 8), 1) if args.quick else (shape, held)
        return Text(model, torch.tensor(tokens), *sizes, args.device)

    return build


def _pretrained_resnet18(shape: models.Shape) -> nn.Module:
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=shape[0])


_ERROR, _LOSS = "Test error (%)", "Test loss"
_MNIST, _CIFAR = 422, 352  # Batches of 128 in a pass.
_GPT2, _PYTHIA = "distilbert/distilgpt2", "EleutherAI/pythia-14m"
_WIDE: dict[str, Any] = {"embedding_lr": 0.25, "is_small": False, "left_out": ("sgd",)}
_TUNING: dict[str, Any] = {"role": "fine-tuning", "is_small": False, "left_out": ("sgd", "soap")}


def _small_start(title: str, layers: int, scale: float) -> Task:
    problem = _pictures("mnist", partial(models.narrow_mlp, layers=layers, scale=scale))
    return Task(title, _ERROR, 20 * _MNIST, problem, {}, "plateau", _MNIST)


TASKS = {
    "lenet-mnist": Task(
        "LeNet, MNIST", _ERROR, 600, _pictures("mnist", models.lenet), _rates(0.1, 0.008, 0.008),
        epoch=_MNIST,
    ),
    "lenet-cifar": Task(
        "LeNet, CIFAR-10", _ERROR, 1500, _pictures("cifar10", models.lenet, augment=True),
        _rates(0.04, 0.004, 0.008), epoch=_CIFAR,
    ),
    "resnet8": Task(
        "ResNet-8, CIFAR-10", _ERROR, 400,
        _pictures("cifar10", models.resnet8, augment=True, batch_size=64),
        _rates(0.2, 0.015, 0.015), "held out", 2 * _CIFAR, is_small=False,
    ),
    "mlp-fashion": Task(
        "784-128-10, Fashion-MNIST", _ERROR, 1500, _pictures("fashion", models.mlp),
        _rates(0.05, 0.004, 0.004), epoch=_MNIST,
    ),
    "transformer": Task(
        "Character transformer", _LOSS, 800, _characters(models.LanguageModel),
        _rates(0.3, 0.012, 0.012), embedding_lr=0.1,
    ),
    "autoencoder": Task(
        "Autoencoder, MNIST", _LOSS, 1000, _pictures("mnist", models.autoencoder),
        _rates(0.005, 0.004, 0.008), "unfair", _MNIST,
    ),
    "physics": Task(
        "Physics-informed network", "Relative error", 2000, lambda args: Poisson(args.device),
        _rates(1e-4, 0.01, 0.005),
    ),
    "lstm": Task(
        "Character LSTM", _LOSS, 600, _characters(models.CharacterLSTM), _rates(2.0, 0.02, 0.015),
        "held out", embedding_lr=0.1,
    ),
    "vit-fashion": Task(
        "ViT, Fashion-MNIST", _ERROR, 800,
        _pictures("fashion", models.VisionTransformer, batch_size=64), _rates(0.08, 0.006, 0.008),
        "held out", 2 * _MNIST,
    ),
    "subword-128": Task(
        "Subword transformer, width 128", _LOSS, 400, _subwords(128), _rates(0.3, 0.008, 0.01),
        **_WIDE,
    ),
    "subword-256": Task(
        "Subword transformer, width 256", _LOSS, 400, _subwords(256), _rates(0.2, 0.004, 0.005),
        **_WIDE | {"left_out": ("sgd", "soap")},
    ),
    "subword-512": Task(
        "Subword transformer, width 512", _LOSS, 300, _subwords(512), _rates(0.1, 0.002, 0.0075),
        **_WIDE | {"left_out": ("sgd", "soap")},
    ),
    "language-model": Task(
        "Language model, 3.4M parameters", _LOSS, 2000, _language_model, _rates(0.2, 0.004, 0.008),
        "other", most_seeds=2, **_WIDE | {"embedding_lr": 0.1},
    ),
    "llama": Task(
        "transformers' Llama, 8M tokens", _LOSS, 2000, _stock_llama, {}, "other", most_seeds=1
    ),
    "pythia": Task(
        "Pythia-14M, all weights", _LOSS, 300, _pretrained(_PYTHIA, (4, 128), 64),
        _rates(0.003, 3e-4, 5e-4), pretrained_lr=3e-4, **_TUNING,
    ),
    "pythia-lora": Task(
        "Pythia-14M, LoRA", _LOSS, 300,
        _pretrained(_PYTHIA, (4, 128), 64, target_modules=["query_key_value"]),
        _rates(0.1, 0.005, 0.005), **_TUNING,
    ),
    "distilgpt2": Task(
        "distilgpt2, all weights", _LOSS, 24, _pretrained(_GPT2, (2, 64), 24),
        _rates(0.003, 2e-4, 3e-4), pretrained_lr=1e-3, **_TUNING,
    ),
    "distilgpt2-2048": Task(
        "distilgpt2, 2,048 tokens a step", _LOSS, 24, _pretrained(_GPT2, (16, 128), 32),
        _rates(0.003, 5e-4, 5e-4), pretrained_lr=1e-3, most_seeds=1, **_TUNING,
    ),
    "resnet18": Task(
        "Pretrained ResNet-18, CIFAR-10", _ERROR, 80,
        _pictures("cifar10", _pretrained_resnet18, batch_size=32, images=4000),
        _rates(0.04, 2e-3, 2e-3), **_TUNING,
    ),
    "mlp": Task(
        "784-128-10, MNIST", _ERROR, 1500, _pictures("mnist", models.mlp),
        _rates(0.05, 0.003, 0.004), "other", _MNIST,
    ),
    "start-zero": _small_start("One hidden layer, from zero", 1, 0.0),
    "start-tiny": _small_start("Two, from 0.0001 times the usual weights", 2, 1e-4),
    "start-small": _small_start("Four, from 0.1 times", 4, 0.1),
}  # fmt: skip
