"""Rows kept as outer products, against dense linear algebra."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_trsqp.linalg import outer_rows
from torch_trsqp.linalg.outer_rows import Outer, OuterRows

from ..support import close

seeds = st.integers(0, 10_000)


def dense(outer):
    return torch.einsum("nka,nkb->nab", *outer).flatten(1)


def of_rank(rows, terms, rank, a, b):
    right = torch.randn(rows, terms, rank) @ torch.randn(rows, rank, b)
    return Outer(
        torch.randn(rows, terms, a) * 10 ** (3 * torch.randn(rows, terms, 1).tanh()), right
    )


@given(seeds, st.integers(1, 9), st.integers(1, 4), st.integers(1, 12), st.integers(1, 12))
def test_compression_keeps_the_rows_and_finds_their_rank(seed, terms, rank, a, b):
    torch.manual_seed(seed)
    outer = of_rank(7, terms, rank, a, b)
    outer.left[0] = 0
    compressed = outer.compressed()
    close(compressed.formed(), dense(outer), 1e-12 * dense(outer).abs().max().item())
    assert compressed.terms <= min(terms, rank)


def test_rows_of_high_rank_are_formed_and_a_nan_is_kept():
    outer = Outer(torch.randn(3, 40, 30), torch.randn(3, 40, 30))
    assert outer.compressed().sides == (900, 1)
    close(outer.compressed().formed(), dense(outer))
    outer = of_rank(3, 4, 2, 6, 6)
    outer.left[1, 2, 0] = torch.nan
    assert outer.compressed().formed().isnan().any(1).tolist() == [False, True, False]


@given(seeds, st.lists(st.tuples(st.integers(1, 9), st.integers(1, 3)), min_size=1, max_size=3))
def test_products_and_the_gram_matrix_are_the_dense_ones(seed, shapes):
    torch.manual_seed(seed)
    sides, spans = [(9, 8), (9, 1), (7, 7), (2, 1)], [(0, 72), (72, 81), (81, 130), (130, 132)]
    blocks, expected = [], []
    for height, terms in shapes:
        block = {
            n: of_rank(height, terms, terms, *sides[n]) for n in range(3) if torch.rand(()) < 0.8
        }
        for outer in block.values():
            outer.right[torch.rand(height) < 0.5, 1:] = 0  # rows differ in their number of terms
        if 2 in block and torch.rand(()) < 0.3:
            block[2] = Outer.of(dense(block[2]))
        blocks.append((height, block))
        zeros = [torch.zeros(height, stop - start) for start, stop in spans]
        expected.append(
            torch.cat([dense(block[n]) if n in block else zeros[n] for n in range(4)], 1)
        )
    matrix, rows = torch.cat(expected), OuterRows(blocks, spans, torch.zeros(132))
    right, left, size = torch.randn(132), torch.randn(len(matrix)), 1 + matrix.norm().item()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(outer_rows, "TILE_ROWS", 4)
        close(rows.gram(), matrix @ matrix.T, 1e-13 * size**2)
    close(rows.squares(), matrix.square().sum(1), 1e-13 * size**2)
    close(rows.rows(), matrix, 1e-13 * size)
    close(rows.apply(right), matrix @ right, 1e-13 * size)
    close(rows.apply_transpose(left), left @ matrix, 1e-13 * size)
