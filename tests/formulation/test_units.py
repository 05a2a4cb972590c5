"""Unknowns of very different sizes, and the claim of convergence."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from torch_trsqp import TRSQP, MeanSquare, Status, per_point

from ..support import close, solve, variable


def decay(rate, first, days):
    return 1 / (1 / first + rate * 4e-12 * days)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("start", [0.0, 1.0, 1e8])
@pytest.mark.parametrize("wrap", [MeanSquare, lambda misfit: misfit.square().mean()])
def test_a_huge_coefficient_is_found_beside_an_ordinary_one(dtype, start, wrap):
    days, p = torch.linspace(0, 1500, 30, dtype=dtype), variable(start, 1.0, dtype=dtype)
    data, optimizer = decay(6e8, 1.2, days), TRSQP([p])
    solve(optimizer, lambda: (wrap(decay(*p, days) - data), None, -p), 60)
    assert optimizer.converged
    assert p.tolist() == pytest.approx([6e8, 1.2], rel=2e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "sizes", [(1e-6, 1e9, 1), (1e-6, 1e-6, 1e-6), (1e9, 1e9, 1e9), (1, 1e5, 1)]
)
def test_the_result_does_not_depend_on_the_units(sizes, dtype):
    """The point of a sphere that is nearest to (1, 2, 2), from a start with a zero in it."""
    sizes, target = torch.tensor(sizes, dtype=dtype), torch.tensor([1.0, 2.0, 2.0], dtype=dtype)
    x = (sizes * sizes.new_tensor([0.5, 0.0, -1.0])).requires_grad_()
    optimizer = TRSQP([x])
    solve(
        optimizer, lambda: ((x / sizes - target).square().sum(), (x / sizes).square().sum() - 1), 30
    )
    assert optimizer.converged
    accuracy = 10 * torch.finfo(dtype).eps ** 0.6
    close(x / sizes, target / 3, accuracy)
    close(optimizer.multipliers, 2.0, 10 * accuracy)


def test_unknowns_that_a_constraint_ties_grow_together():
    x = variable(1.0, 1.0, 1.0)
    optimizer = TRSQP([x])
    solve(optimizer, lambda: ((x[0] / 1e11 - 1) ** 2 + (x[2] - 2) ** 2, x[0] - x[1]))
    assert optimizer.converged and x.tolist() == pytest.approx([1e11, 1e11, 2])


def test_a_far_start_does_not_leave_its_units_behind():
    x = variable(1e6, 1.0)
    optimizer = TRSQP([x])
    solve(optimizer, lambda: (x[0] - 1) ** 2 + (x[1] - x[0]).square().add(1).log())
    assert optimizer.converged
    close(x, [1, 1])


def test_the_report_and_the_decay_are_in_the_users_units():
    x = variable(3e6, 1.0)
    optimizer = TRSQP([x], weight_decay=2e-12)

    def loss():
        return (x[0] / 1e6 - 1) ** 2 + (x[1] - 2) ** 2

    gradient = torch.autograd.grad(loss(), x)[0] + 2e-12 * x
    assert solve(optimizer, loss)[0].kkt == pytest.approx(gradient.norm().item())
    assert x.tolist() == pytest.approx([5e5, 2])


@pytest.mark.parametrize("options", [{"lr": 10.0}, {"rules": "storm"}])
def test_bounded_steps_keep_their_bound_and_claim_nothing(options):
    x = variable(1.0, 1.0)
    optimizer = TRSQP([x], **options)
    history = solve(optimizer, lambda: (x[0] / 1e11 - 1) ** 2 + (x[1] - 2) ** 2, 20)
    assert x[0] < 1 + 10 * len(history) and not optimizer.converged


@pytest.mark.parametrize(("start", "points"), [(1.0, 20), (1e8, 20), (1e8, 2000)])
@pytest.mark.quick(1)
def test_a_network_finds_a_huge_coefficient_of_its_equation(start, points, request):
    if points > 1000:
        request.getfixturevalue("small_is_large")
    model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    rate, times = nn.Parameter(torch.tensor(start)), torch.linspace(0, 1, points)[:, None]

    def equation(net, t):
        t = t.clone().requires_grad_()
        u = net(t)
        return torch.autograd.grad(u.sum(), t, create_graph=True)[0] + 2e-9 * rate * u

    def closure():
        misfit = per_point(lambda net, t: net(t) - (-1.2 * t).exp(), model, times)
        return MeanSquare(per_point(equation, model, times)) + MeanSquare(misfit)

    solve(TRSQP([*model.parameters(), rate]), closure, 40)
    assert rate.item() == pytest.approx(6e8, rel=1e-2)


def test_unbounded_multipliers_prove_nothing():
    """Two circles touch at the origin, where no multipliers can balance the loss."""
    x = variable(0.3, 0.4, 1.0)
    optimizer = TRSQP([x])

    def closure():
        return x[1] + x[2] ** 2, [(x[0] - side) ** 2 + x[1] ** 2 - 1 for side in (1, -1)]

    solve(optimizer, closure, 100)
    assert x.norm() < 1e-3 and torch.stack(optimizer.multipliers).norm() > 1e3
    assert not optimizer.converged


@pytest.mark.long
def test_an_independent_check_agrees_with_every_claim_of_convergence():
    claims = [claims_convergence(seed, 2 + seed % 4, 3 * (seed % 3)) for seed in range(12)]
    assert sum(claims) >= 6  # the others have no feasible point, or need more steps


def claims_convergence(seed, size, decades):
    random = np.random.default_rng(seed)
    equalities, inequalities = random.integers(size), random.integers(4)
    count = 1 + equalities + inequalities
    bends, slopes = random.normal(size=(count, size, size)) / 2, random.normal(size=(count, size))
    levels, units = random.normal(size=count) / 2, 10 ** random.uniform(-decades, decades, size)
    x = torch.tensor(
        random.normal(size=size) * random.choice([0, 1], size) * units
    ).requires_grad_()
    tensors = [torch.tensor(array) for array in (bends, slopes, levels, units)]

    def closure():
        z = x / tensors[3]
        rows = tensors[0] @ z @ z + tensors[1] @ z + tensors[2]
        return rows[0] + (z**4).sum(), rows[1 : 1 + equalities], rows[1 + equalities :]

    if solve(TRSQP([x]), closure, 25)[-1].status is not Status.CONVERGED:
        return False
    z = x.detach().cpu().numpy() / units
    values, gradients = bends @ z @ z + slopes @ z + levels, (bends + bends.mT) @ z + slopes
    equal, unequal = slice(1, 1 + equalities), slice(1 + equalities, None)
    assert max([0, *abs(values[equal]), *values[unequal]]) < 1e-9
    gradient, active = gradients[0] + 4 * z**3, gradients[unequal][values[unequal] > -1e-7]
    normals = np.vstack([gradients[equal], -gradients[equal], active, 0 * z])
    assert scipy.optimize.nnls(normals.T, -gradient)[1] < 1e-5 * max(1, np.linalg.norm(gradient))
    return True


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", ["linear", "infeasible at first"])
def test_a_huge_unknown_is_found_through_its_constraint(kind, dtype):
    x = variable(1.0, 1.0, dtype=dtype)
    optimizer = TRSQP([x])
    if kind == "linear":
        solve(optimizer, lambda: (-x[0] / 1e9 - x[1], None, [x[0] / 1e9 + 2 * x[1] - 3, -x]))
    else:
        solve(optimizer, lambda: ((x[1] - 2) ** 2 + x[0] / 1e9, x[0] / 1e9 - x[1] ** 2 - 1))
    assert optimizer.converged
    close(x / x.new_tensor([1e9, 1]), [3, 0] if kind == "linear" else [2, 1], 1e-4)


def test_a_gradient_whose_square_overflows_is_reported_and_followed():
    x = variable(1.0, 1.0, dtype=torch.float32)
    history = solve(TRSQP([x]), lambda: (1e6 * x[0]) ** 4 + x[1] ** 2, 100)
    assert history[0].kkt == pytest.approx(4e24) and history[-1].status is Status.CONVERGED
    assert history[-1].loss < 1e-6
