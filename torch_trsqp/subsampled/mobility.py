"""How freely each layer moves in a subsampled step, which damps it by shift ‖s‖² / mobility.

A wide network's first and last layers have few weights, and so little of the Jacobian. Damped like
the rest they hardly move, though they must grow most to reach a solution's frequencies and size.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.host import nonzero
from ..linalg.outer_rows import OuterRows


def mobilities(jacobian: OuterRows, shapes: Sequence[torch.Size]) -> dict[int, Tensor]:
    """Those that may be over one, by the parameter's number.

    A layer with a k-th of the largest one's weights gets k, but no more than gives it as much of
    the Gauss-Newton matrix's trace as all the other parameters have.
    """
    layers = {number: shape.numel() for number, shape in enumerate(shapes) if len(shape) > 1}
    largest, traces = max(layers.values(), default=0), jacobian.traces()
    total = sum(traces.values())
    return {
        number: ((total - trace) / nonzero(trace)).clamp(1, largest / layers[number])
        for number, trace in traces.items()
        if 0 < layers.get(number, largest) < largest
    }
