"""A device's stored rows, in few enough coordinates that the host can work on them.

With Gᵀ = QR, only R and a vector's part Qᵀv matter to a solve with G. A search among working sets
then costs one wait rather than several for each set. The SVD is LAPACK's too: CUDA's default is an
iteration with its own tolerance, which blurs the small singular values that decide the rank.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .transfer import Readout, to_device


class Reduction:
    """The last coordinate is the length of what a vector has outside the span of the rows."""

    def __init__(self, rows: Tensor) -> None:
        self._basis, triangle = torch.linalg.qr(rows.nan_to_num(0.0, 0.0, 0.0).T)
        self._rows = Readout(pad(triangle.T, (0, 1)))

    @property
    def rows(self) -> Tensor:
        """On the host."""
        return self._rows.tensor

    def reduced(self, vector: Tensor, length: Tensor) -> Readout:
        """`vector` is the part, in the rows' columns, of one with this `length`."""
        inside = vector @ self._basis
        outside = (length.square() - inside @ inside).clamp(min=0).sqrt()
        return Readout(torch.cat([inside, outside[None]]))

    def lifted(self, reduced: Tensor) -> Tensor:
        """The host's combinations of the rows, on the device and in all their columns."""
        return to_device(reduced[..., :-1].contiguous(), self._basis.device) @ self._basis.T
