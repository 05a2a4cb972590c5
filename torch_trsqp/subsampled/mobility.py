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

    A layer with a k-th of the largest layers' weights gets k, but no more than brings its part in
    the Gauss-Newton matrix's trace up to the greatest of theirs. This is Marquardt's scaling by
    layers. Without the second bound, a first layer with large inputs would take the whole step.
    """
    traces = {n: trace for n, trace in jacobian.traces().items() if len(shapes[n]) > 1}
    if not traces:
        return {}
    sizes = {number: shapes[number].numel() for number in traces}
    largest = max(sizes.values())
    level = torch.stack([traces[n] for n in traces if sizes[n] == largest]).max()
    return {
        number: (level / nonzero(trace)).clamp(1, largest / sizes[number])
        for number, trace in traces.items()
        if 0 < sizes[number] < largest
    }
