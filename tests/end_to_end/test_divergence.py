"""The last line of defence."""

import warnings

import pytest
import torch

from torch_trsqp import TRSQP, Status, fit

from ..support import solve, variable


class Uphill(torch.autograd.Function):
    """The identity, with a gradient of the wrong sign."""

    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, gradient: -gradient)


def corrupt(x, step, what):
    """From the tenth step on, the data doubles at each."""
    data = torch.randn(16) + 2.0 ** max(0, step - 10)
    loss, rows = (x[0] - data).square().mean(), x[1] - data.mean()
    return loss if what == "loss" else (x[0] ** 2, rows)


@pytest.mark.parametrize("what", ["loss", "violation"])
def test_an_explosion_gets_a_status_and_one_warning(what):
    x, statuses = variable(0.0, 0.0), []
    optimizer = TRSQP([x], lr=1.0)
    with pytest.warns(UserWarning, match="exploded") as caught:
        for step in range(40):
            optimizer.step(lambda step=step: corrupt(x, step, what))
            statuses.append(optimizer.report.status)
    assert len(caught) == 1
    assert set(statuses[:12]) == {Status.RUNNING} and statuses[-1] is Status.DIVERGED

    optimizer.step(lambda: corrupt(x, 0, what) if what == "violation" else x.square().sum())
    assert optimizer.report.status is Status.RUNNING


def test_fit_stops_there_and_does_not_warn_again():
    x = variable(1.0, 1.0)
    with pytest.warns(UserWarning, match="exploded") as caught:
        history = fit(
            TRSQP([x], hessian="diagonal"),
            lambda: (Uphill.apply(x) + 0.01 * torch.randn(2)).exp().sum(),
            steps=300,
        )
    assert len(caught) == 1 and history[-1].status is Status.DIVERGED and len(history) < 300


@pytest.mark.filterwarnings("error")
def test_one_wild_batch_is_no_explosion():
    x = variable(0.0)
    optimizer = TRSQP([x])
    for step in range(30):
        data = torch.randn(8) * (1e6 if step == 15 else 1)
        optimizer.step(lambda data=data: (x - data).square())
        assert optimizer.report.status is Status.RUNNING


def test_a_loss_may_rise_to_reach_the_constraints_or_with_a_new_problem():
    x = variable(0.0, 0.0)
    optimizer = TRSQP([x], lr=30.0)
    with warnings.catch_warnings(action="error"):
        solve(optimizer, lambda: ((x**8).sum(), x[0] - 500))
        assert optimizer.converged
        history = solve(optimizer, lambda: (1e30 + (x[1] - 500) ** 2, x[0] - 500), 20)
    assert Status.DIVERGED not in {report.status for report in history}
