"""What NatashaK's step costs as models grow: time, memory, and traffic between processes.

Run it on an idle machine. Gradients and inputs are random, since only the cost matters.
"""

from __future__ import annotations

import statistics
import tempfile
import time
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_natasha as tn
from torch_natasha._rule.rule import FIRST_REFRESHES, REFRESH_EVERY

from . import cli
from .networks.rivals import METHODS
from .training import clock

# Width, blocks and vocabulary. The last is GPT-2.
SIZES = [(128, 4, 2048), (256, 8, 16384), (512, 10, 16384), (768, 12, 50257)]
_QUICK = (72, 1, 80)
_WARM_UP = FIRST_REFRESHES  # From here on, any REFRESH_EVERY steps of NatashaK do the same work.


def _weights(width: int, blocks: int, vocabulary: int) -> nn.Module:
    """The parameters of a GPT-2, with no forward pass."""
    tables = [nn.Embedding(rows, width) for rows in (vocabulary, 1024) if vocabulary]
    shapes = [(1, 3), (1, 1), (1, 4), (4, 1)] * blocks
    layers = [nn.Linear(a * width, b * width) for a, b in shapes]
    norms = [nn.LayerNorm(width) for _ in range(2 * blocks + 1)]
    return nn.ModuleList([*tables, *layers, *norms, nn.Linear(1, 1)])


def _seconds(work: Callable[[], Any], device: torch.device) -> float:
    start = clock(device)
    work()
    return clock(device) - start


def _step_seconds(model: nn.Module, opt: Any, steps: int, device: torch.device) -> float:
    """The mean of `steps`, after those that make the state."""
    times = []
    for _ in range((_WARM_UP if steps == REFRESH_EVERY else 2) + steps):
        for p in model.parameters():
            p.grad = torch.empty_like(p).uniform_(-1, 1)
        times.append(_seconds(opt.step, device))
    return statistics.fmean(times[-steps:])


def _state_bytes(opt: Any) -> int:
    return sum(t.nbytes for t in tree_leaves(dict(opt.state)) if isinstance(t, Tensor))


class _Allocations(TorchDispatchMode):
    """The most bytes that were alive at once, of those allocated inside it."""

    alive = peak = 0

    def _add(self, count: int) -> None:
        self.alive += count
        self.peak = max(self.peak, self.alive)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def storages(tree: Any) -> set[Any]:
            return {t.untyped_storage() for t in tree_leaves(tree) if isinstance(t, Tensor)}

        result = func(*args, **kwargs or {})
        for storage in storages(result) - storages((args, kwargs)):
            self._add(storage.nbytes())
            weakref.finalize(storage, self._add, -storage.nbytes())
        return result


def _temporary_bytes(size: tuple[int, int, int]) -> int:
    """Beyond the state, on the meta device, which takes a GPU's path through the step."""
    with torch.device("meta"):
        params = list(_weights(*size).parameters())
    for p in params:
        p.grad = torch.empty_like(p)
    opt = tn.NatashaK(params)
    opt.step()
    with _Allocations() as allocations:
        opt.step()  # It has a refresh.
    return allocations.peak


def _own_cost(size: tuple[int, int, int], device: torch.device) -> dict[str, Any]:
    def measure(method: str, size: tuple[int, int, int], steps: int) -> tuple[float, float]:
        model = _weights(*size).to(device)
        opt = METHODS[method].build(model, 1e-4, 0.01)
        return _step_seconds(model, opt, steps, device), _state_bytes(opt)

    count = sum(p.numel() for p in _weights(*size).parameters())
    ours, held = measure("natashak", size, REFRESH_EVERY)
    row = {"Parameters": f"{count / 1e6:.1f}M", "AdamW": f"{measure('adamw', size, 2)[0]:.3f}"}
    row["NatashaK"] = f"{ours:.3f}"
    for method, title in (("muon", "Muon"), ("soap", "SOAP")):
        # They take each tensor by itself, so one block tells the time of all. Embeddings, and
        # SOAP's new eigenvectors on every tenth step, are left out in their favour.
        row[title] = f"{size[1] * measure(method, (size[0], 1, 0), 1)[0]:.3f}"
    return row | {
        "NatashaK, ns per parameter": f"{1e9 * ours / count:.1f}",
        "State over parameters": f"{held / 4 / count:.2f}",
        "Workspace over parameters": f"{_temporary_bytes(size) / 4 / count:.2f}",
    }


def _resnet18(side: int) -> tuple[nn.Module, Callable[[nn.Module], Tensor]]:
    import torchvision

    def loss(model: nn.Module) -> Tensor:
        with torch.device(model.fc.weight.device):
            return F.cross_entropy(model(torch.randn(32, 3, side, side)), torch.randint(10, (32,)))

    return torchvision.models.resnet18().to(memory_format=torch.channels_last), loss


def _distilgpt2(rows: int) -> tuple[nn.Module, Callable[[nn.Module], Tensor]]:
    import transformers

    def loss(model: nn.Module) -> Tensor:
        tokens = torch.randint(50257, (rows, 256), device=model.device)
        return model(tokens, labels=tokens).loss

    return transformers.GPT2LMHeadModel(transformers.GPT2Config(n_layer=6)), loss


_WHOLE_STEPS = {
    "ResNet-18, 32 images of 224 x 224": partial(_resnet18, 224),
    "distilgpt2's architecture, 2,048 tokens": partial(_distilgpt2, 8),
}


def _whole_step(name: str, device: torch.device) -> dict[str, Any]:
    model, loss = _WHOLE_STEPS[name]()
    model.to(device)
    passes = min(_seconds(lambda: loss(model).backward(), device) for _ in range(2))
    adamw, ours = (
        _step_seconds(model, METHODS[method].build(model, 1e-4, 0.01), REFRESH_EVERY, device)
        for method in ("adamw", "natashak")
    )
    return {
        "Model": name,
        "Forward and backward": f"{passes:.2f}",
        "AdamW": f"{adamw:.2f}",
        "NatashaK": f"{ours:.2f}",
        "Whole step over AdamW's": f"{(passes + ours) / (passes + adamw):.3f}",
    }


def _rank(rank: int, ranks: int, size: tuple[int, int, int], folder: str) -> None:
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    model = fully_shard(nn.Sequential(_weights(*size)), mesh=init_device_mesh("cpu", (ranks,)))
    opt, seconds, sent = tn.NatashaK(model.parameters()), [], []

    def counted(tensor: Tensor, *args: Any, reduce: Any = dist.all_reduce, **kwargs: Any) -> None:
        sent.append(tensor.nbytes)
        reduce(tensor, *args, **kwargs)

    for step in range(_WARM_UP + REFRESH_EVERY):
        for p in model.parameters():
            p.grad = torch.empty_like(p)
            p.grad.to_local().uniform_(-1, 1)
        if step == _WARM_UP:
            seconds, sent = [], []
        dist.barrier()
        with mock.patch.object(dist, "all_reduce", counted):
            start = time.perf_counter()
            opt.step()
            seconds.append(time.perf_counter() - start)
    whole = sum(p.numel() * p.element_size() for p in model.parameters())
    row = {
        "Processes": ranks,
        "Parameters, MB": f"{whole / 1e6:.0f}",
        "Seconds": f"{statistics.fmean(seconds):.2f}",
        "State on each, MB": f"{_state_bytes(opt) / 1e6:.0f}",
        "All-reduced in a step, MB": f"{sum(sent) / REFRESH_EVERY / 1e6:.1f}",
        "All-reduces in a step": f"{len(sent) / REFRESH_EVERY:.0f}",
    }
    torch.save(row, Path(folder) / f"{rank}.pt")
    dist.destroy_process_group()


def _sharded(ranks: int, size: tuple[int, int, int]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (ranks, size, folder), ranks)
        return torch.load(Path(folder) / "0.pt")


def _suite(args: Any) -> None:
    def rows(measure: Callable[[Any], Any], cases: Sequence[Any], kind: str) -> list[Any]:
        key = (kind, args.quick, args.device.type, args.threads)
        return [cli.saved(args.out, (*key, case), partial(measure, case)) for case in cases]

    sizes = [_QUICK] if args.quick else SIZES
    results = {
        "Seconds in the optimizer's step, and NatashaK's memory": rows(
            partial(_own_cost, device=args.device), sizes, "own"
        ),
        "Seconds in a whole step": rows(
            partial(_whole_step, device=args.device), [] if args.quick else [*_WHOLE_STEPS], "whole"
        ),
        "The optimizer's step under FSDP2, on CPU processes": rows(
            partial(_sharded, size=sizes[-1]), [1] if args.quick else [1, 2], "sharded"
        ),
    }
    text = "\n\n".join(
        f"{title}:\n\n{cli.table(found)}" for title, found in results.items() if found
    )
    cli.publish(args.out, "scaling", text, results)


def main(argv: Sequence[str] | None = None) -> None:
    cli.run(cli.parser("scaling", __doc__), _suite, argv)


if __name__ == "__main__":
    main()
