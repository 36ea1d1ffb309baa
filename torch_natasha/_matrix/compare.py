"""Does NatashaW help this model? A short race against AdamW."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT
from tqdm.auto import tqdm

from .._base.checks import CALLABLE, COUNT, NONE, POSITIVE, check, integer
from .._base.progress import progress_bar
from .._base.random import seeded
from .comparison import Comparison, Trial, compared
from .natashaw import NatashaW
from .schedule import share_of_peak

_KINDS: dict[str, Any] = {"AdamW": torch.optim.AdamW, "NatashaW": NatashaW}
_FACTORS = (1 / 3, 1.0, 3.0)
_EVALUATIONS = 10


@dataclass
class _Race:
    build_model: Callable[[], nn.Module]
    batch_loss: Callable[[Any, Any], Tensor]
    batches: Iterable[Any]
    held_out: list[Any]
    steps: int
    params: Callable[[Any], ParamsT] | None
    max_grad_norm: float | None
    arguments: dict[str, Any]
    bar: tqdm

    def run(self, name: str, factor: float, seed: int) -> Trial:
        with seeded(seed, self.batches):
            model = self.build_model()
            opt = _KINDS[name](
                self.params(model) if self.params else model.parameters(), **self.arguments
            )
            trial = Trial(name, factor * float(self.arguments["lr"]), seed)
            self._train(model, opt, factor, trial)
        return trial

    def _train(self, model: nn.Module, opt: Any, factor: float, trial: Trial) -> None:
        peaks = [factor * float(group["lr"]) for group in opt.param_groups]
        ends = {math.ceil(self.steps * (k + 1) / _EVALUATIONS) for k in range(_EVALUATIONS)}
        seconds, started = 0.0, time.perf_counter()
        for done, batch in zip(range(self.steps), _passes(self.batches), strict=False):
            for group, peak in zip(opt.param_groups, peaks, strict=True):
                group["lr"] = peak * share_of_peak(done, self.steps)
            opt.zero_grad()
            (loss := self.batch_loss(model, batch)).backward()
            if self.max_grad_norm is not None:
                nn.utils.clip_grad_norm_(model.parameters(), self.max_grad_norm)
            if done == 0:
                trial.first_loss = float(loss.detach())
            try:
                opt.step()
            except FloatingPointError:  # NatashaW's way to diverge.
                trial.curve.append((done + 1, seconds, math.inf))
            if done + 1 in ends:
                float(loss.detach())  # It waits for the GPU.
                seconds += time.perf_counter() - started
                trial.curve.append((done + 1, seconds, self._held_out_loss(model)))
                started = time.perf_counter()
            if trial.curve and math.isinf(trial.loss):
                self.bar.update(self.steps - done)
                return
            self.bar.update()

    def _held_out_loss(self, model: nn.Module) -> float:
        """With gradients on, since some losses hold derivatives."""
        modes = [(module, module.training) for module in model.modules()]
        model.eval()
        with seeded(0, None):
            total = sum(float(self.batch_loss(model, batch).detach()) for batch in self.held_out)
        for module, mode in modes:
            module.training = mode
        return total / len(self.held_out) if math.isfinite(total) else math.inf


def _passes(batches: Iterable[Any]) -> Iterator[Any]:
    while True:
        one_pass = iter(batches)
        if (first := next(one_pass, _passes)) is _passes:
            raise ValueError("batches is empty. Check the data set, and drop_last.")
        yield from itertools.chain([first], one_pass)


def _refuse_shared_weights(build_model: Callable[[], nn.Module]) -> None:
    with seeded(0, None):
        models = build_model(), build_model()
    if not all(isinstance(model, nn.Module) for model in models):
        raise ValueError(f"build_model must return a module, got {type(models[0]).__name__}")
    first, second = ({p for p in model.parameters() if p.requires_grad} for model in models)
    if first & second:
        raise ValueError(
            "build_model must return new weights at each call, since they get trained. For a "
            "model that you already have, pass lambda: copy.deepcopy(model)."
        )


def _refuse_other_start(trial: Trial, earlier: list[Trial]) -> None:
    twin = next((other for other in earlier if other.seed == trial.seed), trial)
    if not math.isclose(trial.first_loss, twin.first_loss, rel_tol=1e-4):
        raise ValueError(
            f"Two runs with one seed began with the losses {twin.first_loss:.6g} and "
            f"{trial.first_loss:.6g}. That loss must be finite, and the weights and batches must "
            "depend only on the generators of torch, NumPy and random, or a DataLoader's own."
        )


def compare(
    build_model: Callable[[], nn.Module],
    batch_loss: Callable[[Any, Any], Tensor],
    batches: Iterable[Any],
    held_out: Iterable[Any],
    *,
    lr: float,
    steps: int = 500,
    seeds: int = 3,
    params: Callable[[Any], ParamsT] | None = None,
    max_grad_norm: float | None = None,
    progress: bool | None = None,
    **arguments: Any,
) -> Comparison:
    """Train with AdamW and with `NatashaW`, from the same weights and on the same batches.

    Each runs at `lr`, at a third of it and at three times it, with a warm-up over 3% of the steps
    and then a linear decay. Its best learning rate is then repeated with other seeds, to measure
    the noise. That makes ten runs by default, one after another. The global generators are left
    as they were.

    Args:
        build_model: Returns a new model, on its device.
        batch_loss: The objective. It maps a model and a batch to a scalar tensor.
        batches: The training data: a list, a `DataLoader`, or anything else that can be iterated
            more than once.
        held_out: Other batches, whose mean loss decides. They are kept in memory.
        lr: That of your AdamW recipe.
        steps: The length of each run. The nearer it is to your real run's, the better.
        seeds: The runs at each optimizer's best learning rate.
        params: Maps a model to its groups, if it has any. A group's own `lr` is scaled too.
        max_grad_norm: The norm to which gradients are clipped.
        progress: Whether to show a progress bar. None shows one on a terminal.
        arguments: AdamW's others, such as `weight_decay` and `betas`.

    Example:
        >>> def loss(model, batch):
        ...     return torch.nn.functional.mse_loss(model(batch[0]), batch[1])
        >>> result = tn.compare(
        ...     lambda: torch.nn.Linear(3, 2), loss, batches[:3], batches[3:], lr=0.01, steps=20
        ... )
        >>> len(result.trials)
        10
    """
    for name, function in (("build_model", build_model), ("batch_loss", batch_loss)):
        check(name, function, CALLABLE)
    check("lr", lr, POSITIVE)
    check("steps", steps, COUNT)
    check("seeds", seeds, integer(2))
    check("max_grad_norm", max_grad_norm, POSITIVE | NONE)
    arguments["lr"] = lr
    for kind in _KINDS.values():
        kind([torch.zeros(1)], **arguments)
    if isinstance(batches, Iterator):
        raise ValueError("batches must be re-iterable, since every run needs the same ones.")
    with seeded(0, held_out):
        held = list(held_out)
    if not held:
        raise ValueError("held_out is empty. Set some batches aside for it.")
    _refuse_shared_weights(build_model)

    trials: list[Trial] = []
    with progress_bar(progress, total=len(_KINDS) * (len(_FACTORS) + seeds - 1) * steps) as bar:
        race = _Race(
            build_model, batch_loss, batches, held, steps, params, max_grad_norm, arguments, bar
        )

        def loss_of(name: str, factor: float, seed: int) -> float:
            _refuse_other_start(trial := race.run(name, factor, seed), trials)
            trials.append(trial)
            return trial.loss

        losses = {(name, f): loss_of(name, f, 0) for f in _FACTORS for name in _KINDS}
        for seed, name in itertools.product(range(1, seeds), _KINDS):
            loss_of(name, min((losses[name, factor], factor) for factor in _FACTORS)[1], seed)
    return compared(trials)
