"""Closures that raise outside their domain, and bounds that are infinite."""

import math
from unittest import mock

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from torch_trsqp import TRSQP, MeanSquare, per_point
from torch_trsqp.problem.domain import MOST_REFUSALS

from ..support import Run, assert_identical, close, flat, solve, variable


@pytest.mark.parametrize("rules", ["adaptive", "storm"])
@pytest.mark.parametrize("way", ["distribution", "cholesky", "assertion"])
@pytest.mark.quick(3)
def test_a_trial_outside_the_domain_is_rejected(way, rules):
    data, spread, failures = 0.05 * torch.randn(50), variable(0.9), []

    def closure():
        failures.append(spread.item() <= 0)
        assert way != "assertion" or spread > 0
        scale = torch.linalg.cholesky(spread[None])[0] ** 2 if way == "cholesky" else spread
        return -Normal(0, scale).log_prob(data)

    optimizer = TRSQP([spread], rules=rules)
    solve(optimizer, closure)
    assert optimizer.converged and any(failures)
    close(spread, [data.square().mean().sqrt()])


@pytest.mark.parametrize("regime", ["exact", "own loop", "chunks", "network", "subsampled"])
@pytest.mark.quick(2)
def test_an_exception_does_what_a_nan_does(regime, small_is_large):
    """The domain leaves out a ball around the place that one step would reach."""
    before = 23 if regime == "network" else 3  # a step that no probe tries
    run = Run(regime).advance(before)
    saved, start = run.snapshot(), flat(run.model)
    while torch.equal(flat(run.model), start):
        run.advance(1)
    hole, ends = flat(run.model), []

    def poisoned(data):
        return data[0], data[1] * math.nan

    for raises in (False, True):
        run, met = Run(regime), []
        run.model.load_state_dict(saved[0]), run.optimizer.load_state_dict(saved[1])

        def closure(*batch, run=run, raises=raises, met=met):
            if (flat(run.model) - hole).norm() > (start - hole).norm() / 4:
                return run.closure(*batch)
            met.append(None)
            if raises:
                raise ValueError("outside")
            with mock.patch.object(run, "data", poisoned(run.data)):
                return run.closure(*map(poisoned, batch))

        for _ in range(4):
            run.optimizer.step(closure)
        assert met
        ends.append(flat(run.model))
    assert torch.equal(*ends)


BUGS = {
    TypeError: lambda: len(1),
    KeyError: lambda: {}["scale"],
    AttributeError: lambda: torch.nothing,
}


@pytest.mark.parametrize("kind", BUGS)
def test_a_bug_on_a_branch_that_only_a_trial_takes_comes_through(kind):
    x = variable(1.0)
    with pytest.raises(kind):
        TRSQP([x]).step(lambda: x @ x if x == 1 else BUGS[kind]())
    assert x == 1


@pytest.mark.parametrize("text", ["step size underflowed", "no derivative for x", "bad shape"])
def test_the_wording_of_an_exception_does_not_matter(text):
    x = variable(3.0)

    def closure():
        if x <= 0.5:
            raise RuntimeError(text)
        return (x - x.log()).sum()

    solve(TRSQP([x]), closure)
    close(x, [1.0])


def test_tensors_that_do_not_fit_at_any_trial_come_through_in_the_end():
    x = variable(1.0)
    with pytest.raises(RuntimeError, match="must match"):
        solve(TRSQP([x]), lambda: x @ x if x == 1 else torch.ones(2) + torch.ones(3), MOST_REFUSALS)
    assert x == 1


def test_an_exception_that_the_weights_do_not_cause_comes_through():
    x, budget = variable(1.0), [1]
    with pytest.raises(ValueError, match="not in list"):
        TRSQP([x]).step(lambda: budget.remove(1) or x @ x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("edge", [1.0, 0.3])
def test_an_exception_that_persists_comes_through_and_changes_nothing(edge, dtype):
    x = variable(1.0, dtype=dtype)
    optimizer = TRSQP([x])

    def closure():
        return x.sum() + 0 * math.sqrt(x.item() - edge)

    with pytest.raises(ValueError, match="(?s)math domain.*add an inequality"):
        for _ in range(MOST_REFUSALS if edge == 1 else 100):
            before = x.detach().clone(), optimizer.state_dict()
            optimizer.step(closure)
    assert_identical((x.detach(), optimizer.state_dict()), before)
    close(x, [edge], 1e-4)


@pytest.mark.parametrize("method", ["composite", "stabilized"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [4, 600])
@pytest.mark.parametrize("free", [math.inf, 3e38])
@pytest.mark.quick(5)
def test_an_infinite_bound_is_a_free_side(method, dtype, size, free):
    target, x = 2 * torch.randn(size, dtype=dtype), torch.zeros(size, dtype=dtype).requires_grad_()
    low = torch.tensor([-free, -1, 0, -free], dtype=dtype).repeat(size // 4)
    high = torch.tensor([1, free, 1, free], dtype=dtype).repeat(size // 4)
    optimizer = TRSQP([x], method=method)
    solve(optimizer, lambda: ((x - target).square().sum(), None, [low - x, x - high]))
    assert optimizer.converged and not optimizer.multipliers[1][0][::4].any()
    close(x, target.clamp(low, high), 1e-4 if dtype == torch.float32 else 1e-8)


@pytest.mark.long
def test_infinite_bounds_on_a_networks_weights_and_points(small_is_large):
    run = Run("network")
    weight = run.model[1].weight
    high = torch.full_like(weight, math.inf).index_fill(0, torch.arange(50), 0.1)
    for _ in range(5):
        rows = torch.randint(200, (20,))
        x, y = (tensor[rows] for tensor in run.data)
        run.optimizer.step(
            lambda x=x, y=y: ((run.model(x) - y).square().mean(), None, weight - high)
        )
    assert weight[:50].max() <= 0.1 + 1e-12 and weight[50:].max() > 0.3

    model = nn.Sequential(nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 1))
    points, optimizer = torch.linspace(-1, 1, 1000)[:, None], TRSQP(model.parameters())
    ceiling = torch.where(points > 0.5, 0.5, math.inf)
    for _ in range(50):  # after 30, one seed in six is still over the bound
        optimizer.step(
            lambda: (
                MeanSquare(per_point(lambda net, z: net(z) - z, model, points)),
                None,
                per_point(lambda net, z, top: net(z) - top, model, points, ceiling),
            )
        )
        assert optimizer.report.step > 1 or optimizer.report.rows < 2000
    close(model(points), points.minimum(ceiling), 0.05)


def test_an_infinite_equality_or_an_impossible_bound_is_named():
    x = variable(1.0)
    with pytest.raises(ValueError, match=": equalities is not finite"):
        TRSQP([x]).step(lambda: (x @ x, x - math.inf))
    with pytest.raises(ValueError, match="inequalities is not finite"):
        TRSQP([x]).step(lambda: (x @ x, None, x + math.inf))
