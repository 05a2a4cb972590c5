"""A Jacobian that is stored by its entries, and direct solves with some of its rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.device import from_array, to_array
from ..runtime.optional import scipy
from .entries import Entries
from .operators import Operator, Support, Vector
from .projectors import Projector
from .rounding import fixed_generator, nonzero, quotient
from .sparsity import RandomProduct, colour_rows, find_entries, read_entries

# On the Gram matrix of unit rows, in float64, so that rows may depend on each other. Refinement
# removes its effect wherever the least singular value is over 1e-5.
REGULARISATION, REFINEMENTS = 1e-12, 2
MOST_FILL = 256  # times the entries, for the Gram matrix
Matrix = Any  # one of SciPy's, in compressed rows
Solve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class SparseMatrix:
    """Rows of one colour share no column. They get their `colours` once the entries vary."""

    entries: Entries
    height: int
    width: int
    colours: Tensor | None = None

    @classmethod
    def of(
        cls, jacobian: Operator, old: "SparseMatrix | None", eps: float
    ) -> "SparseMatrix | None":
        """One product shows if the `old` one still holds, and one a colour if its pattern does."""
        size = jacobian.height, jacobian.support.width
        if old is None or (old.height, old.width) != size:
            entries = find_entries(jacobian, eps)
            return cls(entries, *size) if entries else None
        probe = RandomProduct.of(jacobian, fixed_generator(jacobian.like))
        if not probe.unexplained([old.entries], eps).any():
            return old
        colours = colour_rows(old.entries, *size) if old.colours is None else old.colours
        entries = read_entries(jacobian, old.entries, colours)
        if not probe.unexplained([entries], eps).any():
            return cls(entries, *size, colours)
        # Some entry was zero by chance. Any that is zero now keeps its place.
        places, found = replace(entries, values=0 * entries.values), find_entries(jacobian, eps)
        return cls(Entries.sum([places, found], *size), *size) if found else None

    @cached_property
    def norms(self) -> Tensor:
        rows, values = self.entries.rows, self.entries.values
        return values.new_zeros(self.height).index_add_(0, rows, values.square()).sqrt_()

    @cached_property
    def _unit_rows(self) -> Matrix:
        rows, columns = (own.cpu().numpy() for own in (self.entries.rows, self.entries.columns))
        values = to_array(self.entries.values) / to_array(nonzero(self.norms))[rows]
        return scipy().sparse.csr_matrix((values, (rows, columns)), (self.height, self.width))

    @cached_property
    def blocks(self) -> Tensor:
        """For each row, the number of its group of rows that share no weight with any other."""
        sparse, rows = scipy().sparse, self._unit_rows
        graph = sparse.bmat([[None, rows], [rows.T, None]])
        labels = sparse.csgraph.connected_components(graph)[1][: self.height]
        return torch.from_numpy(labels).to(self.entries.rows.device, torch.long)

    @cached_property
    def _factors(self) -> dict[bytes, tuple[Matrix, Solve | None]]:
        return {}

    def factorised(self, index: Tensor | None) -> tuple[Matrix, Solve | None]:
        """The unit rows at `index`, and a solve with their Gram matrix. The last one is kept."""
        chosen = None if index is None else index.cpu().numpy()
        if (key := b"" if chosen is None else chosen.tobytes()) not in self._factors:
            rows = self._unit_rows if chosen is None else self._unit_rows[chosen]
            self._factors.clear()
            self._factors[key] = rows, _gram_solve(rows)
        return self._factors[key]


def _gram_solve(rows: Matrix) -> Solve | None:
    """A row of one entry fixes its weight, so only the others are factorised, on the free weights.

    None if some weight is in so many of those that their Gram matrix is dense.
    """
    single = np.diff(rows.indptr) == 1
    bounds, others = rows[single], rows[~single]
    counts = np.bincount(bounds.indices, bounds.data**2, rows.shape[1])
    free = others @ scipy().sparse.diags((counts == 0).astype(float))
    if np.square(np.bincount(free.indices)).sum() > MOST_FILL * free.nnz:
        return None
    gram, shares = free @ free.T, quotient(np.ones_like(counts), counts)
    solve_others = (1 / (gram.diagonal() + REGULARISATION)).__mul__
    if gram.nnz > np.count_nonzero(gram.diagonal()):
        gram = (gram + REGULARISATION * scipy().sparse.identity(gram.shape[0])).tocsc()
        options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        solve_others = scipy().sparse.linalg.splu(gram, "COLAMD", **options).solve

    def solve(residual: np.ndarray) -> np.ndarray:
        multipliers, fixed = np.empty_like(residual), shares * (residual[single] @ bounds)
        multipliers[~single] = own = solve_others(residual[~single] - others @ fixed)
        multipliers[single] = bounds @ (shares * (fixed - own @ others))
        return multipliers

    return solve


class Sparse(Operator):
    def __init__(self, matrix: SparseMatrix, support: Support) -> None:
        super().__init__(matrix.height, support, matrix.entries.values)
        self.matrix = matrix

    def apply(self, vector: Tensor) -> Tensor:
        return self.matrix.entries.times(self.support.take(vector), self.height)

    def apply_transpose(self, vector: Tensor) -> Tensor:
        return self.support.spread(
            self.matrix.entries.transposed().times(vector, self.matrix.width)
        )

    def rows(self, index: Tensor | None = None) -> Tensor:
        index = self.row_numbers() if index is None else index
        own = self.matrix.entries.where(torch.isin(self.matrix.entries.rows, index))
        places = torch.searchsorted(index, own.rows), own.columns
        return self.like.new_zeros(len(index), self.matrix.width).index_put_(places, own.values)


class SparseProjector(Projector):
    """For the rows at `index`, each divided by its `scale`. It works on the host, in float64."""

    def __init__(self, jacobian: Sparse, index: Tensor | None, scale: Tensor) -> None:
        self._rows, solve = jacobian.matrix.factorised(index)
        assert solve is not None
        self._solve = solve
        norms = jacobian.matrix.norms / scale
        lengths = to_array(norms if index is None else norms[index])
        self._inverse_lengths = quotient(lengths > 0, lengths)
        self._support, self._like, self.dimension = jacobian.support, scale, jacobian.support.size

    def nearest(self, target: Vector, values: Vector, damping: float) -> tuple[Tensor, Tensor]:
        rows, weights = self._rows, self._inverse_lengths
        residual = 0 * weights if values is None else weights * to_array(values)
        if target is not None:
            residual = residual + rows @ to_array(self._support.take(target))
        multipliers = self._solve(residual)
        for _ in range(REFINEMENTS):
            multipliers = multipliers + self._solve(residual - rows @ (rows.T @ multipliers))
        move = self._support.spread(from_array(rows.T @ multipliers, self._like))
        return -move if target is None else target - move, from_array(weights * multipliers, move)
