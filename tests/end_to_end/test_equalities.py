"""Deterministic problems with known solutions."""

import pytest
import torch
from torch import nn

from torch_trsqp import TRSQP, MeanSquare, Status

from ..support import Run, close, flat, long, saddle, solve, unit_rows, variable


@pytest.mark.parametrize("rules", ["adaptive", "storm"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("start", [(1.0, 0.0), (1.005, 0.004), (0.995, -0.008)])
@pytest.mark.quick(5)
def test_the_saddle_point_is_left_within_40_steps(rules, dtype, start):
    x = variable(*start, dtype=dtype)
    solve(TRSQP([x], rules=rules), lambda: saddle(x), 40)
    close(x, [-1, 0], 1e-2 if rules == "storm" else 1e-4)


def test_first_order_stops_at_the_saddle_point():
    x = variable(1.0, 0.0)
    assert solve(TRSQP([x], order=1), lambda: saddle(x))[-1].status is Status.CONVERGED
    close(x, [1, 0], 0)


@pytest.mark.parametrize("method", ["composite", "stabilized"])
@pytest.mark.parametrize(
    "hessian", ["auto", "exact", "gauss-newton", "identity", "sr1", "averaged", *long("diagonal")]
)
@pytest.mark.quick(7)
def test_every_model_and_method_finds_the_nearest_point_of_a_sphere(method, hessian):
    x, target = variable(0.3, -1.0, 2.0), torch.tensor([1.0, 2.0, 2.0])
    optimizer = TRSQP([x], method=method, hessian=hessian)
    solve(optimizer, lambda: (1.5 * MeanSquare(x - target), x @ x - 4), 1500)
    close(x, target * 2 / 3, 1e-3 if hessian == "diagonal" else 1e-6)
    close(optimizer.multipliers, 0.25, 1e-2)
    assert optimizer.report.method == method


@pytest.mark.parametrize("loss_unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("row_unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.quick(7)
def test_the_smallest_eigenvalue_is_found_in_any_units(loss_unit, row_unit, dtype):
    matrix = torch.randn(20, 20, dtype=dtype)
    matrix, x = matrix + matrix.T, torch.randn(20, dtype=dtype, requires_grad=True)
    optimizer, lowest = TRSQP([x]), torch.linalg.eigvalsh(matrix)[0]
    solve(optimizer, lambda: (loss_unit * x @ matrix @ x, row_unit * (x @ x - 1)), 40)
    assert optimizer.converged
    close(
        optimizer.multipliers * row_unit / loss_unit, -lowest, 1e3 * torch.finfo(dtype).eps ** 0.8
    )
    close(x @ x, 1, torch.finfo(dtype).eps ** 0.7)


@pytest.mark.parametrize("rules", ["adaptive", "storm"])
@pytest.mark.parametrize(
    "rewrite",
    [
        lambda c: c,
        lambda c: torch.cat([c, c]),
        lambda c: torch.cat([c, 0 * c]),
        lambda c: torch.cat([c, c.sum()[None]]),
        lambda c: torch.arange(1.0, 19).view(9, 2).sin() @ c,
    ],
    ids=["plain", "duplicated", "zero", "dependent", "more than weights"],
)
def test_redundant_linear_constraints_give_the_kkt_solution(rules, rewrite):
    rows, levels, target = torch.randn(2, 5), torch.randn(2), torch.randn(5)
    x = torch.zeros(5, requires_grad=True)
    optimizer = TRSQP([x], rules=rules)
    solve(optimizer, lambda: ((x - target).square().sum(), rewrite(rows @ x - levels)), 300)
    assert optimizer.converged
    close(x, target - torch.linalg.pinv(rows) @ (rows @ target - levels))


@pytest.mark.parametrize(
    ("closure", "start", "expected"),
    [
        (lambda x: (x.sum(), x @ x - 2), (0.3, 2.0), (-1, -1)),
        (lambda x: (x.sum(), x @ x - 2), (0.0, 0.0), (-1, -1)),
        (lambda x: (x[0] ** 2 + 2 * x[1] ** 2, x @ x - 1), (0.0, 0.0), (1, 0)),
        (lambda x: (x @ x, x.prod() - 1), (0.0, 0.0, 0.0), (1, 1, 1)),
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, (-1.2, 1.0), (1, 1)),
        (lambda x: (x @ x, [x[0] - 1, x[1] - x[0] ** 2 - 1]), (5.0, 5.0), (1, 2)),
        (lambda x: (0 * x.sum(), x**3 - 8), (1.0,), (2,)),
        (lambda x: (x[1] ** 2, x[0] - 1e7), (0.0, 1.0), (1e7, 0)),
    ],
    ids=[
        "linear loss",
        "zero jacobian",
        "zero everything",
        "flat start",
        "free",
        "determined",
        "feasibility",
        "far",
    ],
)
def test_degenerate_shapes_of_problem(closure, start, expected):
    x = variable(*start)
    assert solve(TRSQP([x]), lambda: closure(x))[-1].status is Status.CONVERGED
    close(x.abs(), torch.tensor(expected).abs(), 1e-6)


@pytest.mark.parametrize("shape", [(4, 12), *long((40, 900))], ids=["stored", "matrix-free"])
def test_orthonormal_rows_nearest_to_a_matrix_are_its_polar_factor(shape):
    target = torch.randn(shape)
    x = (target / shape[1] ** 0.5 + 0.01 * torch.randn(shape)).requires_grad_()
    optimizer = TRSQP([x])
    solve(optimizer, lambda: ((x - target).square().sum(), x @ x.T - torch.eye(shape[0])), 30)
    left, _, right = torch.linalg.svd(target, full_matrices=False)
    assert optimizer.converged
    close(x, left @ right)


def test_thousands_of_row_norms_need_no_stored_jacobian():
    layer, target = nn.Linear(50, 3000, bias=False), torch.randn(3000, 50)
    solve(TRSQP(layer.parameters()), lambda: (-(layer.weight * target).sum(), unit_rows(layer)), 40)
    close(layer.weight, target / target.norm(dim=1, keepdim=True))


@pytest.mark.parametrize(
    "regime", ["exact", "own loop", "sampler", "sampled newton", "inequalities"]
)
@pytest.mark.parametrize("dtype", [torch.float32, *long(torch.float64)])
@pytest.mark.quick(2)
def test_once_feasible_every_step_ends_feasible(regime, dtype):
    run, bound = Run(regime, dtype), 2 * torch.finfo(dtype).eps ** 0.75
    violations = [unit_rows(run.advance(1).model[-1]).abs().max() for _ in range(60)]
    first = next(step for step, violation in enumerate(violations) if violation < bound / 4)
    assert first < 20 and max(violations[first:]) < bound


def test_feasibility_is_not_traded_for_a_lower_loss():
    x = variable(0.0, 0.0)
    optimizer = TRSQP([x])
    for _ in range(12):  # beyond 1 lies a small violation, which no correction can remove
        optimizer.step(lambda: ((x[1] - 5) ** 2, x[0] ** 2 + 1e-4 * (x[1] > 1)))
        assert x[1] <= 1
    assert x[1] > 0.9


def test_a_start_with_no_loss_and_no_gradient_gives_no_false_scale():
    x = variable(0.0)
    assert solve(TRSQP([x]), lambda: (x**4 / 4 - x**2 / 2).sum())[-1].status is Status.CONVERGED
    close(x.abs(), [1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_start_at_the_solution_converges(dtype):
    matrix, target = torch.randn(9, 4, dtype=dtype), torch.randn(9, dtype=dtype)
    x = (matrix.pinverse() @ target).requires_grad_()
    assert solve(TRSQP([x]), lambda: (matrix @ x - target).square())[-1].status is Status.CONVERGED


def test_a_nan_trial_is_rejected_and_the_weights_are_restored_exactly():
    x = variable(0.1 + 0.2)
    optimizer = TRSQP([x], radius=10, hessian="identity")
    optimizer.step(lambda: 10 * x.sum() - x.log().sum())
    assert not optimizer.report.accepted and x.item() == 0.1 + 0.2
    solve(optimizer, lambda: 10 * x.sum() - x.log().sum())
    close(x, [0.1])


def test_after_convergence_a_step_is_cheap_until_the_problem_changes():
    x, calls, level = variable(1.0, 1.0), [], 1.0

    def closure():
        calls.append(None)
        return x[0], x @ x - level

    optimizer = TRSQP([x])
    solve(optimizer, closure)
    before = x.detach().clone()
    calls.clear()
    optimizer.step(closure)
    assert optimizer.converged and len(calls) == 1 and torch.equal(x, before)
    level = 4.0
    assert solve(optimizer, closure)[0].status is Status.RUNNING
    close(x, [-2, 0])


@pytest.mark.parametrize("regime", ["exact", "own loop", "inequalities", "stabilized"])
@pytest.mark.quick(2)
def test_no_step_is_longer_than_lr(regime):
    run = Run(regime, lr=0.05)
    path = torch.stack([flat(run.model)] + [flat(run.advance(1).model) for _ in range(40)])
    assert 0.02 < path.diff(dim=0).norm(dim=1).max() <= 0.05 * (1 + 1e-12)


def test_the_report_describes_the_start_of_the_step():
    x = variable(3.0, 4.0)
    optimizer = TRSQP([x], radius=0.5)
    assert optimizer.report is None and optimizer.multipliers is None and not optimizer.converged
    loss = optimizer.step(lambda: (x[0] + x[1], x[:1] - 1))
    report = optimizer.report
    assert loss == 7 and not loss.requires_grad
    assert (report.step, report.loss, report.violation, report.radius) == (1, 7, 2, 0.5)
    assert report.kkt == pytest.approx(5**0.5)
    with pytest.raises(AttributeError):
        report.loss = 0


@pytest.mark.parametrize("rules", ["adaptive", "storm"])
@pytest.mark.parametrize(
    "constraints",
    [lambda x: x @ x + 1, lambda x: torch.stack([x[0] - 1, x[0] - 2])],
    ids=["no root", "contradiction"],
)
def test_impossible_constraints_end_infeasible(rules, constraints):
    x = variable(0.7, -0.4)
    history = solve(TRSQP([x], rules=rules), lambda: ((x - 1).square().sum(), constraints(x)), 1000)
    assert history[-1].status is Status.INFEASIBLE


@pytest.mark.parametrize("loss", [lambda x: x[0], lambda x: -(x[0] ** 2), lambda x: -x[0].exp()])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unbounded_loss_is_named(loss, dtype):
    x = variable(0.5, 0.0, dtype=dtype)
    assert solve(TRSQP([x]), lambda: (loss(x), x[1] - 1))[-1].status is Status.UNBOUNDED
    assert x.isfinite().all()


@pytest.mark.parametrize(
    ("dtype", "status"), [(torch.float64, "stalled"), (torch.float32, "precision_limit")]
)
def test_a_collapsed_radius_is_named(dtype, status):
    x = variable(2.0, dtype=dtype)
    history = solve(TRSQP([x]), lambda: x.sum() + 5 * (x < 1).sum(), 400)
    assert history[-1].status == status and "jumps" in history[-1].status.message
