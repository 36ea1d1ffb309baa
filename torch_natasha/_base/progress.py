"""How a run shows itself: a progress bar, and TensorBoard."""

from dataclasses import asdict
from typing import Any

from tqdm.auto import tqdm

from .checks import COUNT, FLAG, NONE, check


class TensorBoardLogger:
    """Writes each number in `opt.stats` as the scalar `optimizer/<name>`, every `every` steps.

    `NatashaW`'s figures for each layer are `optimizer/<figure>/<layer>`.

    Reading the stats synchronises with the GPU, so keep `every` well above 1 there. The x axis is
    the optimizer's own count of steps, which goes on after a checkpoint is loaded.

    Args:
        opt: Any of this library's optimizers.
        writer: A `SummaryWriter`.
        every: The steps between two records.
    """

    def __init__(self, opt: Any, writer: Any, every: int = 50) -> None:
        opt = getattr(opt, "optimizer", opt)  # Accelerate and Lightning wrap the optimizer.
        if not all(hasattr(type(opt), name) for name in ("stats", "steps")):
            raise ValueError(f"opt must be a torch_natasha optimizer, got {type(opt).__name__}")
        if not hasattr(writer, "add_scalar"):
            raise ValueError(f"writer must be a SummaryWriter, got {type(writer).__name__}")
        self._every = check("every", every, COUNT)
        self._writer = writer
        self._handle = opt.register_step_post_hook(self._write)

    def close(self) -> None:
        """Stop logging. The writer stays open."""
        self._handle.remove()

    def _write(self, opt: Any, _args: Any, _kwargs: Any) -> None:
        if opt.steps % self._every == 0:
            numbers = asdict(opt.stats)
            for layer, figures in numbers.pop("layers", {}).items():
                numbers |= {f"{name}/{layer}": value for name, value in figures.items()}
            for name, value in numbers.items():
                if isinstance(value, (int, float)):
                    self._writer.add_scalar(f"optimizer/{name}", value, opt.steps)


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """By default it appears after two seconds, on a terminal."""
    check("progress", progress, FLAG | NONE)
    hidden = None if progress is None else not progress
    return tqdm(disable=hidden, delay=0 if progress else 2, leave=False, **options)
