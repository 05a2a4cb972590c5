"""A trust-region SQP optimizer for training under constraints."""

from .closure.mean_square import MeanSquare
from .optimizer import TRSQP
from .pointwise.per_point import per_point
from .report import Status, StepReport
from .sampling import DatasetSampler, TensorSampler
from .training import fit, log_step

__all__ = [
    "TRSQP",
    "DatasetSampler",
    "MeanSquare",
    "Status",
    "StepReport",
    "TensorSampler",
    "fit",
    "log_step",
    "per_point",
]
