"""A `transformers.Trainer` that trains under constraints. It needs the `transformers` extra."""

from __future__ import annotations  # so that the reference builds without the extra

import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Trainer, TrainingArguments

from .optimizer import TRSQP
from .runtime.internals import prepared_by
from .training import log_step

__all__ = ["ConstrainedTrainer"]

Constraints = Callable[[Any, Any, Any], Any]  # of the model, the inputs and the outputs

_OF_ADAM = (
    *("learning_rate", "max_grad_norm", "weight_decay", "optim", "optim_args"),
    *("optim_target_modules", "adam_beta1", "adam_beta2", "adam_epsilon"),
)
_REPORTED = "violation", "kkt", "radius", "closure_calls"
_NOT_REPORTED = "learning_rate", "grad_norm"
_UNUSED = (
    "ConstrainedTrainer does not use {}. TRSQP finds the length of its own steps, which the "
    "scheduler scales. Its options go in `trsqp`, and its weight_decay is a term of the loss."
)


class ConstrainedTrainer(Trainer):
    """Takes each step by `TRSQP`, on all the batches that `Trainer` would accumulate.

    The logs have each constraint's `estimate/`, `multiplier/` and `violation/`, as in `log_step`.
    `radius`, `kkt`, `violation` and `closure_calls` replace `learning_rate` and `grad_norm`. The
    step is taken in `training_step`, so `on_pre_optimizer_step` comes after it.

    Args:
        equalities: A function of `(model, inputs, outputs)` that returns what must be zero, in any
            form that a closure may. `model` is without any distributed wrapper.
        inequalities: The same, for what must be at most zero.
        trsqp: Options for `TRSQP`, unless `optimizers` has one. Its `weight_decay` is a term of the
            loss, and so far stronger than AdamW's of the same size.

    All other arguments are `Trainer`'s.
    """

    optimizer: Any

    def __init__(
        self,
        model: Any = None,
        args: TrainingArguments | None = None,
        *others: Any,
        equalities: Constraints | None = None,
        inequalities: Constraints | None = None,
        trsqp: Mapping[str, Any] | None = None,
        **named: Any,
    ) -> None:
        self._slots = [equalities] if inequalities is None else [equalities, inequalities]
        if not all(own is None or callable(own) for own in self._slots):
            raise TypeError("Give the constraints as functions of (model, inputs, outputs).")
        super().__init__(model, args, *others, **named)
        self._trsqp, self._parts = dict(trsqp or {}), list[Any]()
        self._check_arguments()
        if self.accelerator.scaler is not None:  # TRSQP scales a float16 loss itself
            self.accelerator.scaler = torch.amp.GradScaler(self.args.device.type, enabled=False)

    def _check_arguments(self) -> None:
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise ValueError(
                "ConstrainedTrainer runs on one process or under DDP, not under DeepSpeed or "
                "Trainer's FSDP. For a sharded model, use fully_shard and TRSQP in your own loop."
            )
        usable = self.optimizer is None or (isinstance(self.optimizer, TRSQP) and not self._trsqp)
        if not usable or self.optimizer_cls_and_kwargs is not None:
            raise ValueError(
                "ConstrainedTrainer trains with TRSQP. Give it either options in `trsqp`, or a "
                "TRSQP of your own in `optimizers`."
            )
        defaults = {field.name: field.default for field in fields(self.args)}
        if given := [n for n in _OF_ADAM if getattr(self.args, n, None) != defaults.get(n)]:
            warnings.warn(_UNUSED.format(", ".join(given)), stacklevel=3)

    def create_optimizer(self, model: Any = None) -> torch.optim.Optimizer:
        if self.optimizer is None:
            parameters = (self.model if model is None else model).parameters()
            self.optimizer = TRSQP([own for own in parameters if own.requires_grad], **self._trsqp)
        return self.optimizer

    @property
    def trsqp(self) -> TRSQP:
        """The optimizer, with its `report` and `multipliers`, and without Accelerate's wrapper."""
        optimizer: Any = self.create_optimizer()
        while not isinstance(optimizer, TRSQP):
            optimizer = optimizer.optimizer
        return optimizer

    def train(self, *arguments: Any, **named: Any) -> Any:
        try:
            return super().train(*arguments, **named)
        finally:
            self._parts, self.accelerator.sync_gradients = [], True

    def training_step(
        self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None
    ) -> Tensor:
        """Keep the batches of one step until its last, and then take it."""
        model.train()
        self._parts.append(prepared_by(self, inputs))
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        parts, self._parts = self._parts, []
        factor = len(parts) if self._losses_add_up(num_items_in_batch) else 1
        closure = partial(self._closure, model, num_items_in_batch, factor)
        loss = self.trsqp.step(closure, batches=parts)
        self.accelerator.sync_gradients = False  # so that `Trainer`'s own step is skipped
        return loss.to(self.args.device)

    def _losses_add_up(self, items: Any) -> bool:
        """Whether each batch's is divided by the items of all, as `Trainer` decides it."""
        if (declared := getattr(self, "loss_is_scaled_for_ga", None)) is not None:
            return declared
        counted = self.model_accepts_loss_kwargs and items is not None
        return counted or self.compute_loss_func is not None

    def _closure(self, model: nn.Module, items: Any, factor: int, inputs: Any) -> tuple[Any, ...]:
        options = {"return_outputs": True, "num_items_in_batch": items}
        with self.compute_loss_context_manager():  # `compute_loss` may take the labels out
            loss, outputs = self.compute_loss(model, dict(inputs), **options)
        slots = (own and own(self.model, inputs, outputs) for own in self._slots)
        return factor * loss.mean(), *slots

    def log(self, logs: dict[str, float], *arguments: Any, **named: Any) -> None:
        """With the last step's figures, in place of the rate and the norm that it does not have."""
        if "learning_rate" in logs and self.trsqp.report is not None:
            logs = {name: own for name, own in logs.items() if name not in _NOT_REPORTED}
            log_step(_Entries(logs), self.trsqp)
        super().log(logs, *arguments, **named)


class _Entries:
    """A writer that adds to `Trainer`'s logs."""

    def __init__(self, logs: dict[str, float]) -> None:
        self._logs = logs

    def add_scalar(self, tag: str, value: float, _: int, /) -> None:
        if tag in _REPORTED or "/" in tag:
            self._logs[tag] = value

    def flush(self) -> None:
        pass
