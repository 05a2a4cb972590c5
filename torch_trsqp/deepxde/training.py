"""What takes the place of a model's `train_step`, and what surrounds its `train`."""

import warnings
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

import numpy as np

from ..autodiff.evaluation import CoupledRowsError
from ..continuation import Continuation, Ramp
from ..report import ALARMING, QUIET, Status, complaint
from ..training import final_fault
from . import limits
from .closure import Closure, ClosureFactory


class TrainStep:
    """A final status does not stop `model.train`, whose callbacks may yet change the problem."""

    def __init__(self, model: Any, factory: ClosureFactory, ramp: Ramp | None) -> None:
        self._model, self._factory, self._ramp = model, factory, ramp
        self._path: Continuation | None = None
        self._closure: Closure | None = None  # the last step's
        self._iterations, self._done = 0, 0  # of the present call of `train`

    def install(self) -> None:
        model = self._model
        model.train_step = self
        if getattr(model.train, "func", None) is not _train:
            model.train = update_wrapper(partial(_train, model, model.train), model.train)

    def __call__(self, inputs: np.ndarray, targets: object, auxiliary: np.ndarray | None) -> None:
        opt = self._model.opt
        last = opt.report
        if self._path is None and self._ramp is not None:
            self._path = Continuation(opt, self._ramp)
        try:
            self._step(inputs, auxiliary)
        except CoupledRowsError:  # a callback may have switched a term on
            if not self._factory.examine_again():
                raise
            self._step(inputs, auxiliary)
        report, self._done = opt.report, self._done + 1
        if report.status not in (*QUIET, *ALARMING, last and last.status):
            advice = limits.float64() if report.status is Status.PRECISION_LIMIT else None
            warnings.warn(f"TRSQP has come to rest as {complaint(report, advice)}", stacklevel=2)
        if self._path is not None:
            self._path.after_step(report, 1 - self._done / max(self._iterations, self._done))

    def _step(self, inputs: np.ndarray, auxiliary: np.ndarray | None) -> None:
        model = self._model
        self._closure = self._factory.closure(inputs, auxiliary, model.loss_weights)
        model.net.train()  # only now, since a condition that calls `predict` leaves eval mode on
        model.opt.step(self._closure)

    def begin(self, iterations: int) -> None:
        self._iterations, self._done, self._closure = iterations, 0, None

    def fault(self) -> str | None:
        """What `fit` would warn of, at the end of `train`."""
        return final_fault(self._model.opt, self._closure, self._path)


def _train(model: Any, train: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """DeepXDE's own `train`, and nothing more once the model is compiled for another optimizer."""
    if not isinstance(step := getattr(model, "train_step", None), TrainStep):
        return train(*args, **kwargs)
    step.begin((args[0] if args else kwargs.get("iterations")) or kwargs.get("epochs") or 0)
    result = train(*args, **kwargs)
    if fault := step.fault():
        warnings.warn(fault, stacklevel=2)
    return result
