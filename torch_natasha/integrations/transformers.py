"""A `transformers.Trainer` whose loop, which passes no closure, suits our optimizers."""

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine.optimizer import Optimizer
from .._matrix.natashaw import NatashaW
from .._replay import Objective
from .._replay.sizes import guess_size

try:
    import transformers
except ImportError as error:
    raise ImportError(
        "This integration needs transformers and accelerate: install torch-natasha with its "
        '"huggingface" extra.'
    ) from error

__all__ = ["Trainer"]


@dataclass
class _MicroBatch:
    inputs: Any
    items: Any  # The Trainer's count of labels over all the micro-batches of the step.
    count: int


def _labels(inputs: Any) -> int:
    """The terms in a batch's loss, but for the first label of each row in a causal model."""
    labels = inputs.get("labels") if hasattr(inputs, "get") else None
    if isinstance(labels, Tensor) and not labels.is_floating_point():
        return max(1, int((labels != -100).sum()))
    return guess_size(inputs)


class Trainer(transformers.Trainer):
    """Use in place of `transformers.Trainer`, with `optimizers` or `optimizer_cls_and_kwargs`.

    A class of ours gets the `learning_rate` of `TrainingArguments`, and its `adam_*` settings if it
    takes `betas`, unless you pass others. All but `NatashaW` also get an objective over the
    training data, and `max_grad_norm` unless they have one. With another library's optimizer it
    changes nothing.

    Args:
        args, kwargs: Those of `transformers.Trainer`.
    """

    _objective: Objective | None = None

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        if self.optimizer is None and self.optimizer_cls_and_kwargs is not None:
            kind, options = self.optimizer_cls_and_kwargs
            if isinstance(kind, type) and issubclass(kind, (Optimizer, NatashaW)):
                self.optimizer_cls_and_kwargs = (kind, self._settings_for(kind) | options)
        optimizer = super().create_optimizer(*args, **kwargs)
        ours = getattr(optimizer, "optimizer", optimizer)
        if isinstance(ours, Optimizer):
            self._adopt(ours)
        return optimizer

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        if self._objective is not None:
            self._wrapped = model
            count = self.current_gradient_accumulation_steps
            self._objective.mark(_MicroBatch(copy.copy(inputs), num_items_in_batch, count))
        return super().training_step(model, inputs, num_items_in_batch)

    def _settings_for(self, kind: type) -> dict[str, Any]:
        """What AdamW would get, as far as this class takes it."""
        args, taken = self.args, inspect.signature(kind).parameters
        adams = {"betas": (args.adam_beta1, args.adam_beta2), "eps": args.adam_epsilon}
        settings = {"lr": args.learning_rate} | (adams if "betas" in taken else {})
        return settings | (
            {} if issubclass(kind, NatashaW) else {"objective": self._new_objective()}
        )

    def _new_objective(self) -> Objective:
        self._objective = Objective(
            self._batch_loss, self.get_train_dataloader(), batch_size=_labels
        )
        # The Trainer measures the gradient by clipping it at infinity.
        self._objective.__ledger__.edits_allowed = True
        return self._objective

    def _adopt(self, optimizer: Optimizer) -> None:
        if self.is_deepspeed_enabled:
            raise ValueError("DeepSpeed takes over the optimizer's step. Use DDP or FSDP2 instead.")
        if optimizer.objective is None or optimizer.objective is not self._objective:
            optimizer.objective = self._new_objective()
        if self.args.max_grad_norm:
            if optimizer.max_grad_norm is None:
                optimizer.max_grad_norm = float(self.args.max_grad_norm)
            self.args = copy.copy(self.args)
            self.args.max_grad_norm = 0.0

    def _batch_loss(self, batch: Any) -> Tensor:
        """The loss as `training_step` has it, times the number of micro-batches."""
        if not isinstance(batch, _MicroBatch):
            batch = _MicroBatch(batch, None, 1)
        inputs = self._prepare_inputs(copy.copy(batch.inputs))
        with self.compute_loss_context_manager():
            loss: Any = self.compute_loss(self._wrapped, inputs, num_items_in_batch=batch.items)
        summed = getattr(self, "loss_is_scaled_for_ga", None)
        if summed is None:
            by_items = self.model_accepts_loss_kwargs and batch.items is not None
            summed = by_items or self.compute_loss_func is not None
        return torch.mean(loss) * (batch.count if summed else 1)
