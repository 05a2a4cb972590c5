"""The sets that are found in a closure, against the SQP solver's nearest point and multipliers."""

from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize
from torch import linalg
from torch.nn import functional as F

from torch_trsqp import TRSQP
from torch_trsqp.linalg.entries import Entries
from torch_trsqp.linalg.operators import Dense
from torch_trsqp.linalg.sparsity import find_entries
from torch_trsqp.sets.base import Rows
from torch_trsqp.sets.chains import Chains
from torch_trsqp.sets.sums import Sums

from ..support import close, solve

SIDE = 4
with torch.random.fork_rng():
    torch.manual_seed(5)
    CENTRE, SLOPES = torch.rand(2, SIDE, SIDE, dtype=torch.float64, device="cpu") + 0.1
POLYHEDRA = {
    "sign": lambda w: (None, -w),
    "box": lambda w: (None, [w - 0.3, -2 * w - 0.4]),
    "some bounds": lambda w: (None, w[:, 1::2] - CENTRE[:, :2]),
    "infinite bounds": lambda w: (None, w - CENTRE.masked_fill(CENTRE > 0.6, torch.inf)),
    "fixed entries": lambda w: (w.diagonal() - 1, -w.triu(1)),
    "magnitudes": lambda w: (None, abs(w) - 0.3),
    "largest": lambda w: (None, w.abs().max() - 0.3),
    "least": lambda w: (None, -0.2 - w.min(dim=1).values),
    "infinity norm": lambda w: (None, linalg.vector_norm(w - CENTRE, torch.inf) - 0.3),
    "simplex": lambda w: (w.sum(1) - 1, -w),
    "capped columns": lambda w: (w.mean(0) - 0.25, torch.cat([-w, w - 0.4])),
    "weighted sums": lambda w: (None, ((SLOPES - 0.5) * w).sum(1) + 0.1),
    "ragged sums": lambda w: (w.tril().sum(1) - 1, -w),
    "doubly stochastic": lambda w: ([w.sum(0) - 1, w.sum(1) - 1], -w),
    "l1": lambda w: (None, w.abs().sum() - 3),
    "l1 in parts": lambda w: (None, w[:1].abs().sum() + 2 * w[2:].norm(1) - 3),
    "masked l1": lambda w: (None, w.tril(-1).abs().sum() - 1),
    "l1 by norm": lambda w: (None, w.norm(p=1) / 3 - 1),
    "l1 distance": lambda w: (None, F.l1_loss(w, CENTRE) - 0.2),
    "weighted l1 rows": lambda w: (None, [(SLOPES * w).abs().sum(1) - 0.4, w - 0.3]),
    "operator norm": lambda w: (None, linalg.matrix_norm(w, 1) - 1),
    "leverage": lambda w: (w.sum() - 1, w.abs().sum() - 3),
    "symmetric": lambda w: (w - w.T, None),
    "skew": lambda w: (w + w.T, None),
    "toeplitz": lambda w: (w[1:, 1:] - w[:-1, :-1], w - 0.2),
    "circulant": lambda w: (w - w.roll((1, 1), (0, 1)), None),
    "rising": lambda w: (None, -w.diff(dim=1)),
    "falling by a margin": lambda w: (None, [2 * w.diff(dim=0) + 0.1, w.abs() - 0.5]),
}
# Their rows depend on each other, so their multipliers are not unique.
DEGENERATE = "doubly stochastic", "symmetric", "skew", "toeplitz", "circulant", "ragged sums"


def nearest(constraints, target):
    """The projection that the optimizer has found, and its multipliers."""
    w = torch.zeros_like(target, requires_grad=True)
    optimizer = TRSQP([w], lr=0, solver="projected")
    optimizer.step(lambda: (w.sum(), *constraints(w)))
    state = optimizer._state
    sets, multipliers = state.sets.intersection, torch.zeros(len(state.constraints.multipliers))
    assert sets is not None
    found = sets.project_(target.flatten().clone(), multipliers)
    return found.view_as(target), multipliers


@pytest.mark.parametrize("name", POLYHEDRA)
def test_a_polyhedron_is_recognised_and_projected_on(name):
    constraints, target = POLYHEDRA[name], torch.randn(SIDE, SIDE)
    w = torch.full_like(target, 0.1, requires_grad=True)
    reference = TRSQP([w], solver="sqp")
    solve(reference, lambda: ((w - target).square().sum() / 2, *constraints(w)))
    assert reference.converged
    found, multipliers = nearest(constraints, target)
    close(found, w, 1e-9)
    if name not in DEGENERATE:
        expected = reference._state.constraints.multipliers
        close(multipliers, expected[: len(multipliers)], 1e-8)


@pytest.mark.parametrize(
    ("penalty", "name"),
    [
        (lambda w: ((-w).relu(), None), "sign"),
        (lambda w: (None, -w.clamp(max=0).sum()), "sign"),
        (lambda w: (None, (w.abs() - 0.3).relu().mean(1)), "magnitudes"),
        (lambda w: ((w - w.T).abs().sum(), None), "symmetric"),
        (lambda w: (None, (w + w.T).norm()), "skew"),
    ],
)
def test_a_penalty_that_must_vanish_is_the_set_on_which_it_does(penalty, name):
    target = torch.randn(SIDE, SIDE)
    close(nearest(penalty, target)[0], nearest(POLYHEDRA[name], target)[0], 1e-12)


def clipped(matrix, low, high):
    left, values, right = linalg.svd(matrix, full_matrices=False)
    return left * values.clamp(low, high)[..., None, :] @ right


def semidefinite(matrix):
    values, vectors = linalg.eigh((matrix + matrix.T) / 2)
    return vectors * values.relu() @ vectors.T


SPECTRA = {
    "norm": ((3, 5), lambda w: (None, linalg.matrix_norm(w, 2) - 1), lambda y: clipped(y, 0, 1)),
    "largest": ((5, 3), lambda w: (None, w.svd().S.max() - 1), lambda y: clipped(y, 0, 1)),
    "filters": (
        (4, 2, 3),
        lambda w: (None, linalg.norm(2 * w.flatten(1), 2) - 1),
        lambda y: clipped(y.flatten(1), 0, 0.5).view_as(y),
    ),
    "bands": (
        (2, 4, 4),
        lambda w: (None, (linalg.svdvals(w) - 1).abs() - 0.005),
        lambda y: clipped(y, 0.995, 1.005),
    ),
    "near the identity": (
        (4, 4),
        lambda w: (None, linalg.svdvals(torch.eye(4) - w.T)[0] - 0.5),
        lambda y: torch.eye(4) + clipped(y - torch.eye(4), 0, 0.5),
    ),
    "near a matrix": (
        (4, 4),
        lambda w: (None, linalg.svdvals(w - CENTRE) - 0.3),
        lambda y: CENTRE + clipped(y - CENTRE, 0, 0.3),
    ),
    "semidefinite": ((4, 4), lambda w: (w - w.T, -linalg.eigvalsh(w)), semidefinite),
    "semidefinite part": (
        (4, 4),
        lambda w: (None, -linalg.eigh(w + w.T).eigenvalues.min()),
        lambda y: semidefinite(y) + (y - y.T) / 2,
    ),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_bounds_on_a_spectrum_clip_it(name):
    shape, constraints, project = SPECTRA[name]
    target = torch.randn(shape)
    close(nearest(constraints, target)[0], project(target), 1e-10)


def test_the_multiplier_of_a_spectral_norm_is_the_sum_of_what_is_clipped():
    target = torch.randn(5, 5)
    _, multipliers = nearest(lambda w: (None, 2 * linalg.matrix_norm(3 * w, 2) - 6), target)
    close(multipliers, [(linalg.svdvals(target) - 1).relu().sum() / 6], 1e-10)


def test_a_budget_on_norms_shrinks_each_group_by_its_multiplier():
    target = torch.randn(6, 3)
    found, multiplier = nearest(lambda w: (None, w.norm(dim=1).sum() - 2), target)
    close(found, target * (1 - multiplier / target.norm(dim=1, keepdim=True)).relu(), 1e-10)
    close(found.norm(dim=1).sum(), 2, 1e-10)
    assert not found.norm(dim=1).all()


@pytest.mark.parametrize(
    "constraints",
    [
        lambda w: (w.square().sum(1) - 1, None),
        lambda w: (w.abs().sum() - 1, None),
        lambda w: (None, 1 - w.abs().sum()),
        lambda w: (None, w.clamp(min=-1).sum()),
        lambda w: (w.amax(1), None),
        lambda w: (None, w.where(w > 0, 2 * w) - 1),
        lambda w: (None, w.sort().values[:, 1]),
        lambda w: (None, w.diff().abs().sum() - 1),
        lambda w: (None, linalg.svdvals(w)[1] - 1),
        lambda w: (None, linalg.matrix_norm(SLOPES * w, 2) - 1),
        lambda w: (w.square().sum() - 1, -w),  # the bounds are, but share their weights
        lambda w: (w @ w.T - torch.eye(SIDE), -w),  # each is, but one is not convex
        lambda w: (None, w @ w.T - torch.eye(SIDE)),
        lambda w: (w @ w.T + torch.eye(SIDE), None),
        lambda w: (w @ w.T - CENTRE[0].diag(), None),
        lambda w: (w @ w - torch.eye(SIDE), None),
        lambda w: (SLOPES * (w @ w.T - torch.eye(SIDE)), None),
    ],
)
def test_what_only_resembles_a_simple_set_is_not_taken_for_one(constraints):
    w = torch.rand(SIDE, SIDE).requires_grad_()
    optimizer = TRSQP([w], lr=0, solver="projected")
    optimizer.step(lambda: (w.sum(), *constraints(w)))
    assert not any("simple set" in event for event in optimizer.report.events)


@pytest.mark.parametrize("name", ["symmetric", "skew", "toeplitz", "circulant"])
def test_the_multipliers_of_ties_account_for_the_whole_move(name):
    def ties(w):
        return POLYHEDRA[name](w)[0]

    target = torch.randn(12, 12, requires_grad=True)
    found, multipliers = nearest(lambda w: (ties(w),), target.detach())
    close(ties(found), 0 * ties(found), 1e-14)
    close(torch.autograd.grad(ties(target).flatten() @ multipliers, target)[0], target - found)


@given(st.integers(0, 2**31), st.integers(3, 30), st.integers(1, 4))
def test_ties_in_any_order_and_units_are_a_least_squares_projection(seed, size, chains):
    """Each chain also has a row that the others imply, or else contradict."""
    torch.manual_seed(seed)
    members = torch.randperm(size + 3 * chains)[: max(size, 3 * chains)].tensor_split(chains)
    members = [own.sort().values.tolist() for own in members]
    pairs = [pair for own in members for pair in (*pairwise(own), (own[0], own[-1]))]
    ends = torch.tensor(pairs)[torch.randperm(len(pairs))]
    tied, target = torch.randn(2, size + 3 * chains)
    signs, slopes = torch.randn_like(tied).sign(), 2.0 ** torch.randint(-3, 3, [len(ends), 1])
    matrix = torch.zeros(len(ends), len(tied))
    matrix.scatter_(1, ends, signs[ends] * slopes * torch.tensor([1, -1]))
    found, multipliers = nearest(lambda w: (matrix @ w - matrix @ tied,), target)
    close(target - found, linalg.pinv(matrix) @ matrix @ (target - tied), 1e-10)
    close(multipliers @ matrix, target - found, 1e-10)
    offsets = torch.randn(len(ends))
    assert Chains.of(Rows(find_entries(Dense(matrix)), offsets, offsets.argsort(), True)) is None


@pytest.mark.parametrize("outside", [torch.lt, torch.eq, torch.le])
def test_no_set_is_found_if_the_closure_raises_where_it_is_probed(outside):
    def closure():
        if outside(w, 0).any():
            raise ValueError("Expected a positive scale.")
        return w.sum(), None, 0.5 - w

    w = torch.ones(SIDE, SIDE, requires_grad=True)
    (optimizer := TRSQP([w], lr=0, solver="projected")).step(closure)
    assert not any("simple set" in event for event in optimizer.report.events)


def test_a_budget_on_one_layer_is_probed_without_the_other_layers():
    def passes(layers):
        weights, seen = [torch.randn(20, 20, requires_grad=True) for _ in range(layers)], []
        weights[0].register_hook(seen.append)
        optimizer = TRSQP(weights, lr=0, solver="projected")
        optimizer.step(lambda: (sum(weights).sum(), None, [w.abs().sum() - 1 for w in weights]))
        assert len(optimizer._state.sets.intersection.sums) == layers
        return len(seen)

    assert passes(6) == passes(2)


def gram(w, level=1.0):
    return w @ w.mT - level * torch.eye(w.shape[-2], dtype=w.dtype)


FRAMES = {  # a parameter's shape, its view as matrices, their rows' length, and the constraint
    "rows": ((3, 5), lambda w: w, 1, gram),
    "columns": ((5, 3), lambda w: w.T, 1, gram),
    "square, in other units": ((4, 4), lambda w: w.T, 2, lambda w: -gram(w, 4).flatten() / 3),
    "filters": ((3, 2, 2, 2), lambda w: w.flatten(1), 1, gram),
    "heads": ((2, 3, 4), lambda w: w, 0.5, lambda w: gram(w, 0.25)),
}


@pytest.mark.parametrize("name", FRAMES)
@given(seed=st.integers(0, 2**31), size=st.sampled_from([0.01, 1, 2]), noise=st.floats(0, 0.5))
def test_orthonormal_rows_are_found_in_any_view_and_projected_on(name, seed, size, noise):
    """The iteration alone would turn twice a frame into its negative."""
    shape, view, length, rows = FRAMES[name]
    torch.manual_seed(seed)
    target = torch.empty(shape)
    left, _, right = linalg.svd(view(torch.randn(shape)), full_matrices=False)
    values = size * length * (1 + noise * torch.randn(left.shape[:-1]).tanh())
    view(target).copy_(left * values[..., None, :] @ right)
    found, _ = nearest(lambda w: (rows(view(w)),), target)
    close(view(found), length * left @ right, 1e-12)


@pytest.mark.parametrize("name", FRAMES)
def test_the_multipliers_of_orthonormal_rows_are_those_of_the_sqp_solver(name):
    shape, view, _, rows = FRAMES[name]
    w, target = torch.randn(shape, requires_grad=True), torch.randn(shape)

    def closure():
        return (w - target).square().sum(), rows(view(w))

    solve(reference := TRSQP([w], solver="sqp"), closure)
    (optimizer := TRSQP([w], lr=0, solver="projected")).step(closure)
    assert reference.converged and optimizer.report.kkt < 1e-6
    close(optimizer.multipliers, reference.multipliers, 1e-6)


@given(st.integers(0, 2**31), st.integers(2, 6), st.booleans(), st.booleans())
def test_a_bounded_sum_is_scipys_quadratic_program(seed, size, equality, warm):
    generator = torch.Generator().manual_seed(seed)
    target, slopes, near = 3 * torch.randn(3, size, generator=generator, dtype=torch.float64)
    box = torch.full([size], -1.0).double(), torch.full([size], 0.5).double()
    near, first = near.clamp(-0.9, 0.4), torch.zeros(size, dtype=torch.long)
    entries, total = Entries(first, torch.arange(size), slopes), (slopes @ near).item()
    sums = Sums.of(Rows(entries, slopes.new_tensor([-total]), first[:1], equality)).within(*box)
    sums.project_(found := target.clone(), near=near if warm else None)
    expected = minimize(
        lambda x: ((x - target.numpy()) ** 2).sum(),
        near.numpy(),
        jac=lambda x: 2 * (x - target.numpy()),
        bounds=[(-1, 0.5)] * size,
        constraints=LinearConstraint(slopes.numpy(), total if equality else -torch.inf, total),
        method="SLSQP",
        tol=1e-14,
    )
    close(found.clamp(-1, 0.5), expected.x, 1e-6)
