"""One iteration of `Model.train`."""

import warnings
from typing import Any

import numpy as np

from ..report import QUIET, Status
from .formulation import Formulation
from .limits import FLOAT64


class TrainStep:
    """Takes the place of `model.train_step`.

    A final status does not stop `model.train`, whose callbacks may yet change the problem.
    """

    def __init__(self, model: Any, formulation: Formulation) -> None:
        self._model, self._formulation = model, formulation
        self._told = set(QUIET)

    def __call__(self, inputs: np.ndarray, targets: object, auxiliary: np.ndarray | None) -> None:
        model = self._model
        model.net.train()
        model.opt.step(self._formulation.closure(inputs, auxiliary, model.loss_weights))
        report = model.opt.report
        if report.status not in self._told:
            self._told.add(report.status)
            advice = FLOAT64 if report.status is Status.PRECISION_LIMIT else report.status.message
            warnings.warn(
                f"TRSQP has come to rest as {report.status} at step {report.step}, with a "
                f"violation of {report.violation:.1e}. {advice}",
                stacklevel=2,
            )
