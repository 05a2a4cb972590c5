"""Property tests of the linear algebra, against dense solves and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_trsqp.linalg import least_squares
from torch_trsqp.linalg.corrections import Anderson
from torch_trsqp.linalg.krylov import Lanczos, conjugate_gradients, extreme_eigenvalues, identity
from torch_trsqp.linalg.least_squares import LONGEST, DirectSystem, SketchedSystem
from torch_trsqp.linalg.operators import (
    Dense,
    Selected,
    Stacked,
    Support,
    Weighted,
    gram,
    reduced_svd,
)
from torch_trsqp.linalg.polyhedron import Polyhedron
from torch_trsqp.linalg.projectors import (
    DenseProjector,
    GramEstimate,
    MatrixFreeProjector,
    factorised,
    orthogonal_rows,
)
from torch_trsqp.linalg.trust_region import solve_diagonal, solve_krylov

from ..support import close

seeds, sizes = st.integers(0, 2**31), st.integers(1, 12)
radii = st.floats(1e-3, 1e3)
dtypes = st.sampled_from([torch.float32, torch.float64])


def symmetric(size):
    matrix = torch.randn(size, size)
    return matrix + matrix.T


def generator():
    return torch.Generator(torch.get_default_device()).manual_seed(0)


@given(seeds, sizes, radii, dtypes)
def test_krylov_solution_meets_the_conditions_for_a_global_minimum(seed, size, radius, dtype):
    torch.manual_seed(seed)
    hessian, gradient = symmetric(size).to(dtype), torch.randn(size, dtype=dtype)
    found = solve_krylov(Lanczos(hessian.mv, identity, gradient, size), radius, 0.0)
    step, tolerance = (
        found.step,
        1e3 * torch.finfo(dtype).eps * (1 + radius + found.damping * radius),
    )
    close(hessian @ step + found.damping * step, -gradient, tolerance)
    assert torch.linalg.eigvalsh(hessian)[0] + found.damping >= -tolerance
    assert (
        step.norm().item() == pytest.approx(radius, rel=1e-4)
        if found.damping
        else step.norm() <= radius
    )
    assert found.change == pytest.approx(((gradient + hessian @ step / 2) @ step).item(), rel=1e-3)


def test_hard_case_fills_the_radius_along_the_lowest_eigenvector():
    step, damping = solve_diagonal([-2.0, 1.0], [0.0, 3.0], 5.0)
    assert (damping, step) == (2.0, pytest.approx([24**0.5, -1.0]))


@given(seeds, st.integers(3, 40), st.integers(0, 2))
def test_projected_lanczos_finds_the_reduced_spectrum(seed, size, rows):
    torch.manual_seed(seed)
    hessian, basis = symmetric(size), torch.linalg.qr(torch.randn(size, size)).Q[:, rows:]
    found = extreme_eigenvalues(
        hessian.mv, (basis @ basis.T).mv, torch.randn(size), size - rows, 1e-9
    )
    values = torch.linalg.eigvalsh(basis.T @ hessian @ basis)
    close([found.smallest, found.norm], [values[0], values.abs().max()])
    close(found.direction @ hessian @ found.direction, values[0])


def test_lanczos_basis_is_bounded_by_memory():
    start = torch.empty(11_000_000, dtype=torch.float32, device="meta")
    assert Lanczos(identity, identity, start, 10**7).limit == 3


@given(seeds, sizes, sizes, sizes, dtypes)
def test_dense_projector_is_the_pseudo_inverse_at_any_rank(seed, height, width, rank, dtype):
    torch.manual_seed(seed)
    rank = min(rank, height, width)
    left, right = (torch.linalg.qr(torch.randn(side, rank)).Q for side in (height, width))
    rows, target, values = (
        left * (1 + torch.rand(rank)) @ right.T,
        torch.randn(width),
        torch.randn(height),
    )
    projector = DenseProjector(rows.to(dtype), Support.full(width), torch.finfo(dtype).eps)
    step, _ = projector.nearest(target.to(dtype), values.to(dtype), 0.0)
    assert projector.dimension == width - rank
    expected = target - torch.linalg.pinv(rows, rtol=1e-10) @ (values + rows @ target)
    close(step, expected, 1e3 * torch.finfo(dtype).eps)


@given(seeds, sizes, st.booleans())
def test_wide_and_matrix_free_projectors_agree_with_a_dense_solve(seed, height, matrix_free):
    torch.manual_seed(seed)
    rows, target, values = torch.randn(height, 1100), torch.randn(1100), torch.randn(height)
    projector = DenseProjector(rows, Support.full(1100), 1e-16)
    if matrix_free:
        projector = MatrixFreeProjector(Dense(rows), identity, trusted=False)
    step, multipliers = projector.nearest(target, values, 0.0)
    close(multipliers, torch.linalg.solve(rows @ rows.T, values + rows @ target))
    close(rows @ step, -values)


@given(seeds, st.integers(0, 2), st.integers(1, 25), st.integers(3, 8))
def test_projection_on_a_polyhedron_agrees_with_slsqp(seed, equalities, inequalities, size):
    torch.manual_seed(seed)
    rows, target = torch.randn(equalities + inequalities, size), 3 * torch.randn(size)
    values = -rows @ torch.randn(size) - torch.cat(
        [torch.zeros(equalities), torch.rand(inequalities)]
    )
    norms = rows.norm(dim=1)
    polyhedron = Polyhedron(Dense(rows), equalities, torch.ones_like(norms), GramEstimate(norms))
    found = polyhedron.project(target, values)
    matrix, upper, aim = (tensor.cpu().numpy() for tensor in (rows, -values, target))
    lower = np.where(np.arange(len(upper)) < equalities, upper, -np.inf)
    parts = [part for part in (slice(equalities), slice(equalities, None)) if len(upper[part])]
    expected = scipy.optimize.minimize(
        lambda x: (((x - aim) ** 2).sum() / 2, x - aim),
        aim,
        jac=True,
        constraints=[scipy.optimize.LinearConstraint(matrix[p], lower[p], upper[p]) for p in parts],
        tol=1e-12,
    )
    close(found.step, expected.x, 1e-5)
    close(found.step, target - found.multipliers @ rows)
    assert (found.multipliers[equalities:] >= 0).all()


@given(seeds, sizes, sizes, radii)
def test_direct_least_squares_solves_the_damped_equations(seed, height, width, radius):
    torch.manual_seed(seed)
    matrix, residuals = torch.randn(height, width), torch.randn(height)
    system = DirectSystem(Dense(matrix))
    assert len(system.kernel) == min(height, width)
    close(
        system.solver(0.3)(residuals),
        -torch.linalg.solve(matrix.T @ matrix + 0.3 * torch.eye(width), residuals @ matrix),
    )
    found = system.solve(residuals, radius, None)
    best, _ = solve_diagonal(*_in_eigenbasis(matrix, residuals), radius / 2)
    values, slopes = map(torch.tensor, _in_eigenbasis(matrix, residuals))
    assert found.step.norm() <= radius * (1 + 1e-12)
    # A step up to LONGEST times too long is cut short, which costs a share of its gain.
    kept = 1 - (1 - 1 / LONGEST) ** 2 if found.length == radius else 1
    assert (
        found.change
        <= kept * (slopes + values * torch.tensor(best) / 2) @ torch.tensor(best) + 1e-9
    )
    close(
        found.change, ((residuals + matrix @ found.step).square().sum() - residuals @ residuals) / 2
    )


def _in_eigenbasis(matrix, residuals):
    left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    return values.square().tolist(), (residuals @ left * values).tolist()


def test_gram_is_summed_in_blocks_when_the_rows_do_not_fit(monkeypatch):
    monkeypatch.setattr(least_squares, "MATRIX_BYTES", 800)
    monkeypatch.setattr(least_squares, "BLOCK_BYTES", 400)
    matrix = torch.randn(50, 6)
    close(DirectSystem(Dense(matrix)).kernel, matrix.T @ matrix)


def test_sketch_preconditions_what_plain_conjugate_gradients_cannot_solve(monkeypatch):
    monkeypatch.setattr(least_squares, "SKETCH_ROWS", 200)
    matrix = (
        torch.randn(1500, 400) * 0.9 ** torch.arange(400) @ torch.linalg.qr(torch.randn(400, 400)).Q
    )
    residuals, damped = torch.randn(1500), matrix.T @ matrix + 1e-8 * torch.eye(400)
    expected = -torch.linalg.solve(damped, residuals @ matrix)

    def error(step):
        return (matrix @ (step - expected)).norm() / (matrix @ expected).norm()

    assert error(SketchedSystem(Dense(matrix), generator()).solver(1e-8)(residuals)) < 0.1
    assert error(conjugate_gradients(damped.mv, identity, -residuals @ matrix, 0.0, 20)[0]) > 0.5


def test_conjugate_gradients_reports_an_inconsistent_system():
    solution, solved = conjugate_gradients(
        torch.tensor([1.0, 0.0]).mul, identity, torch.ones(2), 1e-8, 50
    )
    assert not solved and solution.isfinite().all()


@given(seeds, sizes)
def test_composed_operators_match_their_matrix(seed, height):
    torch.manual_seed(seed)
    narrow, wide, weights = torch.randn(height, 3), torch.randn(2, 7), torch.randn(height + 2)
    index = torch.randperm(height + 2)[:3].sort().values
    operator = Selected(
        Weighted(Stacked([Dense(narrow, Support(((1, 3), (5, 6)), 7)), Dense(wide)]), weights),
        index,
    )
    matrix = torch.cat(
        [torch.zeros(height, 7).index_copy(1, torch.tensor([1, 2, 5]), narrow), wide]
    )
    matrix, right, left = (weights[:, None] * matrix)[index], torch.randn(7), torch.randn(3)
    close(operator.rows(), matrix)
    close(operator.apply(right), matrix @ right)
    close(operator.apply_transpose(left), left @ matrix)
    close(gram(matrix.T, block=2), matrix.T @ matrix)


def test_gram_estimates_are_trusted_only_when_they_are_right():
    orthogonal, general = (
        torch.linalg.qr(torch.randn(30, 5)).Q.T * torch.arange(5)[:, None],
        torch.randn(5, 30),
    )
    close(orthogonal_rows(Dense(orthogonal), generator()).norms, torch.arange(5))
    assert orthogonal_rows(Dense(general), generator()) is None
    unit = general / general.norm(dim=1, keepdim=True)
    close(factorised(Dense(general)).inverse, torch.linalg.inv(unit @ unit.T))
    assert factorised(Dense(torch.cat([general, general[:1] + 1e-4 * torch.randn(30)]))) is None


def test_anderson_solves_a_linear_fixed_point_in_as_many_steps_as_dimensions():
    matrix, target, point, mixer = (
        torch.eye(3) + 0.2 * symmetric(3),
        torch.randn(3),
        torch.zeros(3),
        Anderson(3),
    )
    for _ in range(4):
        point = mixer.advance(point, target - matrix @ point)
    close(matrix @ point, target, 1e-5)  # exact but for the regularisation


def test_an_svd_that_fails_to_converge_is_taken_of_the_transpose(monkeypatch):
    svd, matrix = torch.linalg.svd, torch.randn(3, 5)

    def fails_if_wide(own, **options):
        if own.shape == matrix.shape:
            raise torch.linalg.LinAlgError("failed to converge")
        return svd(own, **options)

    monkeypatch.setattr(torch.linalg, "svd", fails_if_wide)
    left, singular, right = reduced_svd(matrix)
    close(left * singular @ right, matrix)
