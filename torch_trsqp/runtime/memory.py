"""Memory budgets. They are fixed, so that a run does not depend on what else the machine does."""

from torch import Tensor

MIB, ENTRY_BYTES = 2**20, 8  # the second is for float64, the widest real dtype
BASIS_BYTES = 128 * MIB  # a Lanczos basis, or the vectors of a quasi-Newton model
MATRIX_BYTES = 256 * MIB  # one stored Jacobian
BLOCK_BYTES = 64 * MIB  # rows of a Jacobian that are computed at once
GRAPH_BYTES = 1024 * MIB  # the autograd graph of one closure call, or one batch of data


def rows_within(budget: int, width: int, like: Tensor) -> int:
    """How many rows of `width` numbers fit in `budget` bytes."""
    return budget // max(1, width * like.element_size())
