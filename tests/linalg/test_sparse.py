"""Probing for a matrix's entries and solving with them, against the dense matrix."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_trsqp.linalg import entries as coordinates
from torch_trsqp.linalg.entries import Entries
from torch_trsqp.linalg.operators import Dense, Support
from torch_trsqp.linalg.polyhedron import Polyhedron
from torch_trsqp.linalg.projectors import GramEstimate
from torch_trsqp.linalg.sparse import Sparse, SparseMatrix, SparseProjector
from torch_trsqp.linalg.sparsity import colour_rows, find_entries

from ..support import close

SEEDS = st.integers(0, 2**31)


def scattered(seed, height, width, most, dtype=torch.float64):
    """With up to `most` entries in a column, of sizes that span four orders."""
    generator = torch.Generator().manual_seed(seed)
    rows = torch.randint(height, (most, width), generator=generator)
    values = torch.randn(most, width, generator=generator, dtype=dtype)
    return torch.zeros(height, width, dtype=dtype).scatter_(0, rows, values * 100 ** values.cos())


class Counting(Dense):
    products = 0

    def apply_transpose(self, vector):
        self.products += 1
        return super().apply_transpose(vector)


def stored(matrix, old=None):
    return Sparse(SparseMatrix.of(matrix, old, 2.0**-52), Support.full(matrix.matrix.shape[1]))


@given(SEEDS, st.sampled_from([1, 7, 300, 5000]), st.integers(1, 5), st.booleans())
def test_probes_find_every_entry(seed, height, most, single):
    matrix = scattered(seed, height, 60, most, torch.float32 if single else torch.float64)
    entries = find_entries(Dense(matrix))
    found = torch.zeros_like(matrix).index_put_((entries.rows, entries.columns), entries.values)
    assert (
        (found - matrix).abs() <= 256 * torch.finfo(matrix.dtype).eps * matrix.abs().sum(0)
    ).all()


@given(SEEDS, st.integers(1, 40), st.integers(1, 4), st.sampled_from([1, 16, 2**16]))
def test_parts_add_up_in_order_however_few_are_sorted_at_once(seed, height, count, at_once):
    matrices = [scattered(seed + number, height, 20, 2) for number in range(count)]
    places = [matrix.T.nonzero().int().T for matrix in matrices]
    parts = [Entries(i, j, own[i, j]) for own, (j, i) in zip(matrices, places, strict=True)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(coordinates, "SORTED_AT_ONCE", at_once)
        total = Entries.sum(parts, height, 20)
    expected = sum(matrices).to_sparse()
    assert torch.stack([total.rows, total.columns]).tolist() == expected.indices().tolist()
    close(total.values, expected.values())


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_matrix_that_is_not_finite_has_no_entries(value):
    matrix = torch.eye(20)
    matrix[3, 4] = value
    assert find_entries(Dense(matrix)) is None


def test_a_few_dense_columns_are_read_and_many_are_given_up_on_at_once():
    matrix = torch.cat([torch.eye(100), torch.randn(100, 3)], 1)
    close(stored(Dense(matrix)).rows(), matrix)
    dense = Counting(torch.randn(100, 50))
    assert find_entries(dense) is None and dense.products < 12


def test_among_very_many_dense_columns_those_that_seem_sparse_by_chance_do_not_count():
    dense = Counting(torch.randn(25, 600_000, dtype=torch.float32))
    assert find_entries(dense) is None and dense.products < 12


@given(SEEDS)
def test_rows_of_one_colour_share_no_column(seed):
    matrix = scattered(seed, 30, 40, 3)
    colours = colour_rows(find_entries(Dense(matrix)), 30, 40)
    assert all((matrix[colours == colour] != 0).sum(0).max() <= 1 for colour in colours.unique())


def test_a_constant_matrix_costs_one_product_and_a_constant_pattern_a_few():
    first = torch.eye(200).diff(dim=0)
    known = stored(Dense(first)).matrix
    again, scaled = Counting(first), Counting(first * torch.rand(200))
    assert stored(again, known).matrix is known and again.products == 1
    close(stored(scaled, known).rows(), scaled.matrix)
    assert scaled.products < 10
    close(stored(Dense(first.roll(1, 1)), known).rows(), first.roll(1, 1))


@given(SEEDS)
def test_a_solve_is_the_pseudo_inverses_with_bounds_and_repeated_rows(seed):
    rows = scattered(seed, 8, 40, 2).tanh()
    matrix = torch.cat([rows, 2 * rows[:2], torch.eye(40, dtype=rows.dtype)[[0, 0, 5, 9]]])
    target, feasible = torch.randn(2, 40, generator=torch.Generator().manual_seed(seed)).double()
    scale = torch.linspace(1, 3, len(matrix)).double()
    projector, matrix = SparseProjector(stored(Dense(matrix)), None, scale), matrix / scale[:, None]
    step, multipliers = projector.nearest(target, -matrix @ feasible, 0.0)
    close(step, target - torch.linalg.pinv(matrix) @ matrix @ (target - feasible), 1e-8)
    close(step, target - multipliers @ matrix, 1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_many_independent_blocks_of_inequalities_settle_together(order):
    """One at a time, rows would leave too slowly for the budget of rounds."""
    block, targets = -torch.eye(12).diff(n=order, dim=0), torch.randn(80, 12)
    whole = stored(Dense(torch.block_diag(*[block] * 80)))

    def projected(jacobian, target):
        ones = torch.ones(jacobian.height)
        return Polyhedron(jacobian, 0, ones, GramEstimate(ones)).project(target, None).step

    expected = torch.cat([projected(Dense(block), target) for target in targets])
    close(projected(whole, targets.flatten()), expected, 1e-8)
