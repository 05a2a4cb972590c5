"""A function of time and space that is made of one model for each time window."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .report import StepReport


class TimeWindow(NamedTuple):
    """`report` is that of the model's last step."""

    start: float
    end: float
    model: nn.Module
    report: StepReport


class Piecewise(nn.Module):
    """Sends each point to the model of its window. Time is the last column.

    A time on a seam belongs to the earlier window, and one outside them all to the nearest.

    It is differentiable, and `torch.save` keeps it whole. `windows` lists each one's `start`,
    `end`, `model` and last `report`.
    """

    def __init__(self, windows: Sequence[TimeWindow]) -> None:
        super().__init__()
        self.windows = list(windows)
        self.models = nn.ModuleList(window.model for window in windows)

    def forward(self, points: Tensor) -> Tensor:
        if not self.windows:
            raise RuntimeError("march ended before its first step, so there is no solution.")
        rows = points.reshape(-1, points.shape[-1])
        seams = rows.new_tensor([window.end for window in self.windows[:-1]])
        owners = torch.bucketize(rows[:, -1].detach().contiguous(), seams)
        order, counts = owners.argsort(), owners.bincount(minlength=1).tolist()
        parts = zip(self.models, rows[order].split(counts), strict=False)
        values = torch.cat([model(part) for model, part in parts if len(part) or not len(rows)])
        return values[order.argsort()].reshape((*points.shape[:-1], *values.shape[1:]))
