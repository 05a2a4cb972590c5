"""`MeanSquare`, `per_point` and the stabilized step."""

import math

import pytest
import torch
from torch import nn

from benchmarks.pinn_problems import (
    UNIT_SQUARE,
    Pinn,
    derivatives,
    matching,
    network,
    perimeter,
    scatter,
)
from benchmarks.pinn_runs import build, flattened
from torch_trsqp import TRSQP, MeanSquare, Status, per_point
from torch_trsqp.autodiff import point_jacobian as point_jacobian
from torch_trsqp.linalg import least_squares
from torch_trsqp.steps import linearization
from torch_trsqp.subsampling import record

from ..support import close, long, oscillator, solve, variable


def test_mean_squares_can_be_weighted_and_added():
    a, b, z = torch.randn(4, 2), torch.randn(3), torch.randn(3, dtype=torch.complex128)
    total = sum([2 * MeanSquare(a), MeanSquare(b) / 4, b.sum() + MeanSquare(z) * torch.tensor(3.0)])
    close(
        total.item(),
        2 * a.square().mean() + b.square().mean() / 4 + b.sum() + 3 * z.abs().square().mean(),
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MeanSquare([1.0]), "takes a tensor"),
        (lambda: MeanSquare(torch.zeros(0)), "no residuals"),
        (lambda: -1 * MeanSquare(torch.ones(2)), "≥ 0"),
        (lambda: MeanSquare(torch.ones(2)) * variable(1.0), "constant"),
        (lambda: MeanSquare(torch.ones(2)) + torch.ones(2), "scalar"),
        (lambda: per_point(oscillator, torch.sin, torch.ones(2, 1)), "nn.Module"),
        (lambda: per_point(oscillator, nn.Tanh(), torch.ones(2), torch.ones(3)), "one row a point"),
        (lambda: per_point(lambda _, z: z.sum(), nn.Tanh(), torch.ones(2)), "must return"),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_plain_term_beside_the_squares_keeps_its_curvature():
    matrix, target, x = torch.randn(9, 4), torch.randn(9), torch.zeros(4, requires_grad=True)
    history = solve(TRSQP([x]), lambda: 9 * MeanSquare(matrix @ x - target) + 30 * x @ x)
    assert len(history) <= 3
    close(x, torch.linalg.solve(matrix.T @ matrix + 30 * torch.eye(4), target @ matrix))


def laplace():
    def exact(z):
        return z[:, 0].exp() * z[:, 1].sin()

    edge = perimeter(UNIT_SQUARE, 10)
    equation = lambda net, z: sum(derivatives(net, z, 0, 1)[3:])  # noqa: E731
    return Pinn(
        network(10, 10),
        equation,
        UNIT_SQUARE,
        scatter(150, UNIT_SQUARE, 0),
        matching(edge, exact(edge)),
        exact,
    )


def closure_of(problem, wrap=MeanSquare, marked=True):
    def closure(points=None):
        residuals, constraints = problem.terms(marked, points)
        return wrap(residuals), constraints

    return closure


@pytest.mark.parametrize("way", ["direct", *long("matrix-free", "sampler", "own loop")])
def test_auto_takes_the_stabilized_step_and_solves_the_equation(way, monkeypatch):
    problem = laplace()
    if way == "matrix-free":
        monkeypatch.setattr(least_squares, "LARGEST_FACTOR", 10)
        monkeypatch.setattr(least_squares, "SKETCH_ROWS", 120)
    optimizer = TRSQP(
        problem.model.parameters(),
        sampler=(lambda n: torch.rand(n, 2)) if way == "sampler" else None,
    )
    for _ in range(120):
        if way == "own loop":
            problem.interior = torch.rand(150, 2)
        optimizer.step(closure_of(problem))
    assert (optimizer.report.kind, optimizer.report.hessian) == ("stabilized", "gauss-newton")
    assert problem.error() < 1e-5


@pytest.mark.long
def test_ill_conditioning_is_found_in_a_jacobian_too_large_to_store(monkeypatch):
    monkeypatch.setattr(linearization, "MOST_STORED_ROWS", 10)
    problem, edge = laplace(), perimeter(UNIT_SQUARE, 70)
    problem.conditions = matching(edge, problem.exact(edge))
    history = solve(TRSQP(problem.model.parameters()), closure_of(problem), 40)
    assert history[0].method == "stabilized" and problem.error() < 1e-3


@pytest.mark.long
def test_a_plain_scalar_loss_also_trains():
    problem = laplace()
    history = solve(TRSQP(problem.model.parameters()), closure_of(problem, torch.square, False), 80)
    assert history[-1].method == "stabilized" and problem.error() < 5e-3


@pytest.mark.long
def test_float32_stays_finite_and_suggests_float64():
    torch.set_default_dtype(torch.float32)
    problem = laplace()
    status = solve(TRSQP(problem.model.parameters()), closure_of(problem), 1500)[-1].status
    assert status is Status.PRECISION_LIMIT and "float64" in status.message
    assert problem.error() < 1e-3


@pytest.mark.long
def test_few_constraints_keep_the_composite_step_and_the_coefficient_is_found():
    model, stiffness = nn.Sequential(nn.Linear(1, 10), nn.Tanh(), nn.Linear(10, 1)), variable(0.2)
    inside, known = torch.linspace(0, 2, 50)[:, None], torch.tensor([[0.0], [1.0], [2.0]])

    def equation(net, t):
        return oscillator(net, t) + (stiffness - 1) * net(t)

    optimizer = TRSQP([stiffness, *model.parameters()])
    solve(
        optimizer,
        lambda: (MeanSquare(per_point(equation, model, inside)), model(known) - known.sin()),
        150,
    )
    assert optimizer.report.method == "composite"
    close(stiffness, [1], 1e-5)


@pytest.mark.long
def test_noisy_data_under_an_equation_ends_feasible():
    problem = laplace()
    sensors = torch.rand(60, 2)
    problem.conditions = matching(sensors, problem.exact(sensors) + 0.1 * torch.randn(60))
    problem.interior, problem.swapped = problem.interior[:40], True
    optimizer = TRSQP(problem.model.parameters())
    solve(optimizer, closure_of(problem), 400)
    assert optimizer.report.violation < 1e-10 and optimizer.multipliers.abs().max() > 1e-6
    assert optimizer.report.loss < 0.012


@pytest.mark.long
def test_the_fit_is_not_traded_for_conditions_that_are_all_but_met():
    """The boundary values are off in the eighth digit, which this network cannot follow."""
    torch.manual_seed(1)
    problem, edge = laplace(), perimeter(UNIT_SQUARE, 15)
    problem.conditions = matching(edge, problem.exact(edge) + 3e-8 * torch.randn(60))
    history = solve(TRSQP(problem.model.parameters()), closure_of(problem), 300)
    assert history[-1].loss < 1e-13 and problem.error() < 1e-7


@pytest.mark.long
def test_the_weights_drift_less_before_the_network_has_learnt(monkeypatch):
    """On convection's long plateau, large weights let the network jump between the points."""

    def drift(seed):
        problem = build("convection", seed)
        start = nn.utils.parameters_to_vector(problem.model.parameters()).detach()
        solve(TRSQP(problem.model.parameters()), closure_of(problem), 30)
        return nn.utils.parameters_to_vector(problem.model.parameters()).dist(start).item()

    pulled = sum(map(drift, range(3)))
    monkeypatch.setattr(record, "PULL", 0.0)
    assert pulled < 0.85 * sum(map(drift, range(3)))


@pytest.mark.parametrize(
    "name",
    [
        "poisson",
        "convection",
        "burgers",
        "helmholtz",
        "fisher",
        "deep_burgers",
        "poisson5",
        "kdv",
        "wave",
        "wide",
    ],
)
def test_the_benchmarks_exact_solutions_solve_their_problems(name):
    problem, exact = build(name, 0), nn.Module()
    exact.forward = lambda z: problem.exact(z)[:, None]
    points = problem.interior[problem.interior[:, 0].abs() > 0.2][:50]
    assert problem.equation(exact, points).abs().max() < 1e-6
    assert flattened(problem.conditions(exact)).abs().max() < 1e-9


def test_kovasznays_flow_solves_its_problem():
    problem, exact = build("kovasznay", 0), nn.Module()
    rate = 10 - math.sqrt(100 + 4 * math.pi**2)
    exact.forward = lambda z: torch.cat([problem.exact(z), -(2 * rate * z[:, :1]).exp() / 2], 1)
    assert problem.equation(exact, problem.interior[:50]).abs().max() < 1e-12
