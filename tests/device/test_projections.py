"""Projections on a device, where the host factorises the stored rows."""

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torch_trsqp.linalg.operators import Dense, Support, Weighted
from torch_trsqp.linalg.polyhedron import Polyhedron
from torch_trsqp.linalg.projectors import DenseProjector, GramEstimate

from ..support import close

SEEDS, PRECISION = st.integers(0, 2**16), torch.finfo(torch.float64).eps
quick = settings(max_examples=15, suppress_health_check=[HealthCheck.differing_executors])


@quick
@given(SEEDS, st.integers(1, 5), st.sampled_from([1.0, 1e-6, 0.0]))
def test_a_projector_agrees_with_the_pseudo_inverse(other, seed, height, least):
    torch.manual_seed(seed)
    left, right = (torch.linalg.qr(torch.randn(side, height + 1)).Q for side in (height + 1, 9))
    rows = left * torch.tensor([2.0] * height + [least]) @ right.T
    target, values = torch.randn(9), rows @ torch.randn(9)
    projector = DenseProjector(rows.to(other), Support.full(9), PRECISION)
    step, multipliers = projector.nearest(target.to(other), values.to(other), 0.0)
    close(step.cpu(), target - rows.pinverse(1e-12) @ (values + rows @ target), 1e-8)
    close(step.cpu(), target - multipliers.cpu() @ rows, 1e-8)
    assert projector.dimension == 9 - height - (least > 0)


@pytest.mark.parametrize("kind", ["stored", "orthogonal"])
@quick
@given(SEEDS, st.integers(0, 2), st.integers(3, 12))
def test_a_projection_meets_the_optimality_conditions(other, kind, seed, equalities, height):
    torch.manual_seed(seed)
    rows = torch.randn(height, 8)  # which are dependent if there are more than eight
    if kind == "orthogonal":
        rows = torch.linalg.qr(torch.randn(12, height)).Q.T * torch.rand(height, 1).add(0.5)
    bound = torch.arange(height) >= equalities
    target, guess = torch.randn(rows.shape[1]), torch.rand(height) < 0.5
    values = -rows @ torch.randn_like(target) - torch.rand(height) * bound

    jacobian, scale = Dense(rows.to(other)), torch.ones(height).to(other)
    jacobian = jacobian if kind == "stored" else Weighted(jacobian, scale)
    estimate = GramEstimate(rows.norm(dim=1).to(other), trusted=kind == "orthogonal")
    polyhedron = Polyhedron(jacobian, equalities, scale, estimate)
    found = polyhedron.project(target.to(other), values.to(other), guess=guess.to(other))

    step, multipliers = found.step.cpu(), found.multipliers.cpu()
    levels = values + rows @ step
    close(step, target - multipliers @ rows)
    close(levels.where(~bound, levels.relu()), torch.zeros(height))
    close(multipliers * levels, torch.zeros(height), 1e-6)
    assert (multipliers[bound] >= -1e-12).all()
