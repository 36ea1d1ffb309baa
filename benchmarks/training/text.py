"""Language models, and the texts for them."""

from __future__ import annotations

import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .problems import Split


def standard_library(letters: int) -> str:
    """The text of Python's own modules, which every machine has. It differs between versions."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    text = "".join(file.read_text(encoding="utf-8", errors="ignore") for file in files)
    return text.encode("ascii", "ignore").decode()[:letters]


def torch_source(letters: int) -> list[str]:
    """Torch's own Python files, which hold far more text. They differ between its versions."""
    return source_of(Path(torch.__file__).parent, letters)


def source_of(root: Path, letters: int) -> list[str]:
    texts = []
    for file in sorted(root.rglob("*.py")):
        text = file.read_text(encoding="utf-8", errors="ignore").encode("ascii", "ignore").decode()
        texts.append(text[:letters])
        if (letters := letters - len(text)) <= 0:
            break
    return texts


def byte_pairs(texts: list[str], vocabulary: int) -> Tensor:
    """The texts as subword tokens, from a byte-pair encoding that is fitted to them."""
    from tokenizers import ByteLevelBPETokenizer

    tokenizer = ByteLevelBPETokenizer()
    tokenizer.train_from_iterator(texts, vocabulary, show_progress=False)
    starts = range(0, len(texts), 256)  # In batches, which use every core.
    encoded = (each for at in starts for each in tokenizer.encode_batch(texts[at : at + 256]))
    return torch.cat([torch.tensor(each.ids, dtype=torch.long) for each in encoded])


class Text:
    """Next-token prediction. Every twentieth stretch is for validation, and the next for tests."""

    def __init__(
        self,
        model: Callable[[], nn.Module],
        tokens: Tensor,
        shape: tuple[int, int],
        held_rows: int,
        device: torch.device,
    ) -> None:
        self._model, self.device = model, device
        self.rows, length = shape
        rows = tokens[: len(tokens) // (20 * (length + 1)) * 20 * (length + 1)].to(device)
        rows = rows.view(-1, 20, length + 1)
        self.train = rows[:, 2:].flatten(0, 1)
        every = max(1, len(rows) // held_rows)
        self.validation, self.test = (rows[::every, k][:held_rows] for k in (0, 1))

    def model(self) -> nn.Module:
        return self._model().to(self.device)

    def batches(self) -> Iterator[Tensor]:
        while True:
            yield self.train[torch.randint(len(self.train), (self.rows,), device=self.device)]

    def loss(self, model: nn.Module, batch: Tensor) -> Tensor:
        output = model(batch[:, :-1])
        logits = getattr(output, "logits", output)
        return F.cross_entropy(logits.flatten(0, 1), batch[:, 1:].flatten())

    @torch.no_grad()
    def quality(self, model: nn.Module, split: Split) -> float:
        rows = getattr(self, split)
        total = sum(float(self.loss(model, part)) * len(part) for part in rows.split(self.rows))
        return total / len(rows)
