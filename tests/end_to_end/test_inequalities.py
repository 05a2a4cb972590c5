import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_trsqp import TRSQP, MeanSquare, Status

from ..support import close, long, solve, variable

methods = pytest.mark.parametrize("method", ["composite", "stabilized"])


@methods
def test_hock_schittkowski_71(method):
    x = variable(1.0, 5.0, 5.0, 1.0)
    optimizer = TRSQP([x], method=method)

    def closure():
        bounds = {"product": 25 - x.prod(), "lower": 1 - x, "upper": x - 5}
        return x[0] * x[3] * x[:3].sum() + x[2], x @ x - 40, bounds

    assert solve(optimizer, closure)[-1].status is Status.CONVERGED
    close(x, [1, 4.7429996, 3.8211500, 1.3794083], 1e-6)
    equality, inequalities = optimizer.multipliers
    close([equality, inequalities["product"]], [0.1614686, 0.5522937], 1e-6)
    close(inequalities["lower"], [1.0878712, 0, 0, 0], 1e-6)
    assert not inequalities["upper"].any() and not inequalities["lower"][1:].any()


@methods
@pytest.mark.parametrize("squares", [False, True])
@given(st.integers(0, 2**31))
@settings(max_examples=6)
@pytest.mark.quick(1)
def test_non_negative_least_squares_agrees_with_scipy(method, squares, seed):
    torch.manual_seed(seed)
    matrix, target, x = torch.randn(20, 8), torch.randn(20), torch.randn(8, requires_grad=True)
    wrap = MeanSquare if squares else torch.square
    history = solve(TRSQP([x], method=method), lambda: (wrap(matrix @ x - target), None, -x))
    assert history[-1].status is Status.CONVERGED
    close(x, scipy.optimize.nnls(matrix.cpu(), target.cpu())[0], 1e-6)


def test_thousands_of_bounds_change_in_a_few_steps():
    target, x = 2 * torch.randn(5000), torch.zeros(5000, requires_grad=True)
    history = solve(TRSQP([x]), lambda: ((x - target).square().sum(), None, [x - 1, -1 - x]), 15)
    assert history[-1].status is Status.CONVERGED
    close(x, target.clamp(-1, 1))


def test_inactive_inequalities_get_no_jacobian_rows():
    x, rows, passes = variable(*[1.0] * 300), torch.randn(20_000, 300), []

    def closure():
        levels = rows @ x - 1e4
        levels.register_hook(lambda _: passes.append(None))
        return (x - 2).square().sum(), x.sum(), levels

    optimizer = TRSQP([x])
    solve(optimizer, closure)
    assert optimizer.converged and not optimizer.multipliers[1].any()
    assert len(passes) < 200


def test_a_bound_with_the_wrong_sign_is_left():
    x = variable(0.0)
    solve(TRSQP([x]), lambda: ((x - 1).square().sum(), None, -x))
    close(x, [1])


def test_a_step_that_lands_on_an_infinite_slope_is_taken_back_in_part():
    x = variable(1.0)
    optimizer = TRSQP([x])
    solve(optimizer, lambda: (x.sqrt().sum(), None, -x), 30)
    assert 0 <= x < 1e-10


def test_a_saddle_point_on_an_idle_bound_is_left_on_its_feasible_side():
    x = variable(0.0)
    solve(TRSQP([x]), lambda: (-x.square().sum(), None, [x, -2 - x]))
    close(x, [-2])


@methods
def test_contradictory_inequalities_end_infeasible(method):
    x = variable(0.3)
    history = solve(
        TRSQP([x], method=method), lambda: (x.square().sum(), None, [x + 1, 1 - x]), 500
    )
    assert history[-1].status is Status.INFEASIBLE


@methods
@pytest.mark.parametrize("kind", [*long("equality"), "inequality"])
@pytest.mark.parametrize("sampled", [*long(False), True])
@pytest.mark.long
def test_a_constraint_from_the_batch_holds_on_average_and_is_not_chased(method, kind, sampled):
    """Minimise ‖x − (2, 1)‖² while x₀ is at most the mean, 1, of very noisy data."""
    x, path = variable(0.5, 0.5), []

    def draw(size):
        return 1 + 2 * torch.randn(size)

    def closure(batch):
        loss, level = (x - torch.tensor([2.0, 1.0])).square().sum(), x[0] - batch.mean()
        return (loss, level) if kind == "equality" else (loss, None, level)

    optimizer = TRSQP(
        [x], method=method, **({"sampler": draw, "batch_size": 64} if sampled else {})
    )
    for _ in range(150 if sampled else 800):
        batch = draw(64)
        optimizer.step(closure if sampled else lambda batch=batch: closure(batch))
        path.append(x.tolist())
    late = np.array(path[-len(path) // 3 :])
    close(late.mean(0), [1, 1], 0.05)
    assert late[:, 0].std() < 0.1  # one batch's constraint is off by 0.25
    assert not sampled or optimizer.report.batch_size > 500
