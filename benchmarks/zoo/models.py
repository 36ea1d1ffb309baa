"""Other people's architectures, built small from their own configs, with their own defaults."""

from __future__ import annotations

from typing import Any

from torch import nn

from .data import FRAMES, LENGTH, LETTERS, MEL_BINS, MOVIES, USERS, VOCABULARY

_SIZES = {
    "vocab_size": VOCABULARY, "hidden_size": 64, "intermediate_size": 176, "num_hidden_layers": 2,
    "num_attention_heads": 4,
}  # fmt: skip
_DECODER = _SIZES | {"num_key_value_heads": 2, "use_cache": False}
_TWO_STACKS = {
    "d_model": 64, "encoder_layers": 2, "decoder_layers": 2, "encoder_attention_heads": 4,
    "decoder_attention_heads": 4, "encoder_ffn_dim": 256, "decoder_ffn_dim": 256,
    "use_cache": False,
}  # fmt: skip
_SPECIAL_TOKENS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}


def _transformer(name: str, **config: Any) -> nn.Module:
    import transformers

    kind = getattr(transformers, name)
    return kind(kind.config_class(**config))


def llama() -> nn.Module:
    wider = {"hidden_size": 128, "intermediate_size": 344}
    return _transformer("LlamaForCausalLM", **_DECODER | wider)


def gpt2() -> nn.Module:
    sizes = {"n_positions": LENGTH, "n_embd": 64, "n_layer": 2, "n_head": 4, "use_cache": False}
    return _transformer("GPT2LMHeadModel", vocab_size=VOCABULARY, **sizes, **_SPECIAL_TOKENS)


def mixtral() -> nn.Module:
    return _transformer("MixtralForCausalLM", num_local_experts=4, **_DECODER)


def qwen3() -> nn.Module:
    return _transformer("Qwen3ForCausalLM", head_dim=16, tie_word_embeddings=True, **_DECODER)


def olmoe() -> nn.Module:
    experts = {"num_experts": 8, "num_experts_per_tok": 2, "intermediate_size": 64}
    return _transformer("OlmoeForCausalLM", **_DECODER | experts | _SPECIAL_TOKENS)


def mamba() -> nn.Module:
    sizes = {"hidden_size": 64, "num_hidden_layers": 1, "state_size": 8, "use_cache": False}
    return _transformer("MambaForCausalLM", vocab_size=VOCABULARY, **sizes)


def bert() -> nn.Module:
    return _transformer("BertForMaskedLM", max_position_embeddings=LENGTH, **_SIZES)


def t5() -> nn.Module:
    sizes = {"d_model": 64, "d_kv": 16, "d_ff": 256, "num_layers": 2, "num_heads": 4}
    return _transformer(
        "T5ForConditionalGeneration", vocab_size=VOCABULARY, decoder_start_token_id=0, **sizes
    )


def bart() -> nn.Module:
    sizes = {"vocab_size": VOCABULARY, "max_position_embeddings": LENGTH}
    return _transformer("BartForConditionalGeneration", **sizes, **_TWO_STACKS)


def whisper() -> nn.Module:
    return _transformer(
        "WhisperForConditionalGeneration", vocab_size=LETTERS, num_mel_bins=MEL_BINS,
        max_source_positions=FRAMES // 2, max_target_positions=16, decoder_start_token_id=1,
        begin_suppress_tokens=None, **_TWO_STACKS, **_SPECIAL_TOKENS,
    )  # fmt: skip


def wav2vec2() -> nn.Module:
    return _transformer(
        "Wav2Vec2ForCTC", conv_dim=(32, 32, 32), conv_kernel=(20, 4, 3), conv_stride=(8, 3, 2),
        num_conv_pos_embeddings=16, num_conv_pos_embedding_groups=4, ctc_loss_reduction="mean",
        mask_time_prob=0.0, **_SIZES | {"vocab_size": LETTERS},
    )  # fmt: skip


def recommender() -> nn.Module:
    """BERT on a user's token and a movie's, as attention-based recommenders are built."""
    sizes = {"vocab_size": USERS + MOVIES, "hidden_size": 32, "intermediate_size": 64}
    return _transformer(
        "BertForSequenceClassification", num_labels=1, max_position_embeddings=2,
        pad_token_id=None, **_SIZES | sizes | {"num_hidden_layers": 1},
    )  # fmt: skip


def convnext() -> nn.Module:
    from timm.models import ConvNeXt

    return ConvNeXt(num_classes=10, depths=(1, 1, 1, 1), dims=(24, 48, 64, 96), kernel_sizes=3)


def mixer() -> nn.Module:
    from timm.models import MlpMixer

    return MlpMixer(num_classes=10, img_size=32, patch_size=8, num_blocks=3, embed_dim=64)


def mobilenet() -> nn.Module:
    from torchvision.models import MobileNetV2

    blocks = [[1, 16, 1, 2], [4, 24, 2, 2], [4, 48, 2, 2]]
    return MobileNetV2(10, width_mult=0.75, inverted_residual_setting=blocks)


def vit() -> nn.Module:
    from torchvision.models import VisionTransformer

    sizes = {"num_layers": 3, "num_heads": 4, "hidden_dim": 64, "mlp_dim": 128}
    return VisionTransformer(image_size=32, patch_size=8, num_classes=10, **sizes)


def regnet() -> nn.Module:
    from torchvision.models.regnet import BlockParams, RegNet

    blocks = BlockParams([1, 1, 2], [24, 48, 64], [8] * 3, [1.0] * 3, [2] * 3, se_ratio=0.25)
    return RegNet(blocks, num_classes=10, stem_width=16)


def swin() -> nn.Module:
    from torchvision.models import SwinTransformer

    return SwinTransformer([4, 4], 24, [2, 2], [2, 4], [4, 4], mlp_ratio=2.0, num_classes=10)


def tabular() -> nn.Module:
    from torchvision.ops import MLP

    return MLP(26, [128, 128, 1])


def unet() -> nn.Module:
    from diffusers import UNet2DModel

    return UNet2DModel(
        sample_size=16, in_channels=1, out_channels=1, block_out_channels=(16, 32),
        down_block_types=("DownBlock2D",) * 2, up_block_types=("UpBlock2D",) * 2,
        layers_per_block=1, norm_num_groups=8,
    )  # fmt: skip
