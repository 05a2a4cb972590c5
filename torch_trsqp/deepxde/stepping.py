"""One iteration of `Model.train`."""

from typing import Any

import numpy as np

from .formulation import Formulation


class TrainStep:
    """Takes the place of `model.train_step`."""

    def __init__(self, model: Any, formulation: Formulation) -> None:
        self._model, self._formulation = model, formulation

    def __call__(self, inputs: np.ndarray, targets: object, auxiliary: np.ndarray | None) -> None:
        model = self._model
        model.net.train()
        model.opt.step(self._formulation.closure(inputs, auxiliary, model.loss_weights))
