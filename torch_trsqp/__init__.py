"""A trust-region SQP optimizer for training under constraints."""

import importlib
from types import ModuleType

from .autodiff.per_point import per_point
from .marching import march
from .optimizer import TRSQP
from .problem.declarations import Expectation, PerSample
from .problem.mean_square import MeanSquare
from .report import Status, StepReport
from .sampling import DatasetSampler, TensorSampler
from .training import fit, log_step

__all__ = [
    "TRSQP",
    "DatasetSampler",
    "Expectation",
    "MeanSquare",
    "PerSample",
    "Status",
    "StepReport",
    "TensorSampler",
    "fit",
    "log_step",
    "march",
    "per_point",
]


def __getattr__(name: str) -> ModuleType:
    """`torch_trsqp.deepxde` imports DeepXDE, so it is loaded only when it is first used."""
    if name == "deepxde":
        return importlib.import_module(".deepxde", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
