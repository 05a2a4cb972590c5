"""Damped least squares on a few rows, against the SVD."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_trsqp.linalg import row_system
from torch_trsqp.linalg.outer_rows import Outer, OuterRows
from torch_trsqp.linalg.row_system import RowSystem

from ..support import close


def with_spectrum(values, height, width, damping):
    """The system, and its weighted matrix's singular vectors."""
    left, right = (torch.linalg.qr(torch.randn(n, len(values)))[0] for n in (height, width))
    weights = 10 ** (2 * torch.rand(height))
    matrix = (left * values) @ right.T / weights[:, None]
    rows = OuterRows([(height, {0: Outer.of(matrix)})], [(0, width)], torch.zeros(width))
    trace = values.square().sum().item()
    return RowSystem.of(rows, weights, lambda step: 2 * step, damping, trace), left, right


@pytest.mark.parametrize("damping", [1e-2, 1e-9, 1e-17, 1e-20])
@pytest.mark.parametrize(("height", "width"), [(30, 80), (90, 120), (90, 30)])
@given(seed=st.integers(0, 10_000), retreat=st.sampled_from([1, 1e6]))
def test_a_solve_matches_the_svd_even_below_the_gram_matrixs_rounding(
    damping, height, width, seed, retreat
):
    torch.manual_seed(seed)
    values, damping_used = torch.logspace(0, -13, min(height, width)), retreat * damping
    system, left, right = with_spectrum(values, height, width, damping)
    found, errors = system.factorised(damping), left @ torch.randn(len(values))
    found = found if retreat == 1 else found.more_damped(retreat)
    gains = values / (values**2 + damping_used)
    expected = -2 * right @ (gains * (errors @ left))
    assert found.damping == damping_used
    close(found.solve(errors), expected, 1e-3 * expected.norm().item())
    close(found.unexplained(), 1 - left.square() @ (gains * values), 1e-3)


def test_rounding_does_not_spoil_the_leading_directions():
    """The step is long where the values are tiny, and a trace of it elsewhere undoes the fit."""
    values = torch.logspace(0, -13, 200)
    system, left, right = with_spectrum(values, 200, 300, 1e-19)
    errors = torch.randn(200)
    step = system.factorised(1e-19).solve(errors) / 2
    expected = 1e-19 / (values**2 + 1e-19) * (errors @ left)
    close((errors @ left + values * (step @ right))[:100], expected[:100], 1e-2)  # not ε / δ
    assert len(system.basis) < 100


def test_rows_that_cannot_be_stored_get_the_damping_that_rounding_allows(monkeypatch):
    monkeypatch.setattr(row_system, "MATRIX_BYTES", 1000)
    system, *_ = with_spectrum(torch.logspace(0, -13, 30), 30, 80, 1e-20)
    assert isinstance(system.rest, OuterRows) and 1e-16 < system.factorised(1e-20).damping < 1e-14
