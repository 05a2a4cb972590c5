"""Schedulers, rates by group, weight decay, and `fit`'s horizon."""

import pytest
import torch
from torch.optim import lr_scheduler

from torch_trsqp import TRSQP, MeanSquare, fit

from ..support import Run, close, flat, long, solve, variable


@pytest.mark.parametrize(
    ("regime", "steps"), [("exact", 3), ("own loop", 30), ("network", 30), ("subsampled", 3)]
)
@pytest.mark.quick(2)
def test_a_scheduler_scales_the_radius_of_the_default_lr(regime, steps):
    def radius(share):
        run = Run(regime)
        schedule = lr_scheduler.LambdaLR(run.optimizer, lambda step: share if step == steps else 1)
        for _ in range(steps):
            run.advance(1)
            schedule.step()
        run.optimizer.load_state_dict(run.optimizer.state_dict())
        before = flat(run.model)
        return run.advance(1).optimizer.report.radius, (flat(run.model) - before).norm()

    (whole, _), (small, moved), (_, still) = map(radius, (1, 1e-3, 0))
    assert 0 < moved <= 1.5 * small and still == 0
    assert (
        small < 0.05 * whole
        if regime == "subsampled"
        else small == pytest.approx(1e-3 * whole, rel=0.05)
    )


def test_a_scheduler_without_an_initial_lr_scales_it_too():
    run = Run("network").advance(1)
    schedule, radii = lr_scheduler.ReduceLROnPlateau(run.optimizer, patience=0), []
    run.advance(24)
    for _ in range(9):  # to below what would pass for a bound
        schedule.step(1.0)
        radii.append(run.advance(1).optimizer.report.radius)
    assert radii[-1] / radii[1] == pytest.approx(1e-7, rel=0.2)


@pytest.mark.parametrize("lr", [1e9, float("inf")])
def test_a_huge_lr_is_still_only_a_bound(lr):
    assert torch.equal(
        flat(Run("network", lr=lr).advance(5).model), flat(Run("network").advance(5).model)
    )


@pytest.mark.parametrize("regime", ["network orthogonal", "network coupled"])
def test_a_warm_up_from_zero_meets_the_constraints(regime):
    run = Run(regime)
    schedule = lr_scheduler.LambdaLR(run.optimizer, lambda step: min(1, step / 10))
    for _ in range(5):
        run.advance(1)
        schedule.step()
    assert run.optimizer.report.method == "composite" and run.optimizer.report.violation < 1e-11


@pytest.mark.parametrize("hessian", ["kronecker", "diagonal"])
@pytest.mark.parametrize("rates", [(1.0, 0.1), (None, 0.1), (1.0, 0.0)])
def test_a_smaller_lr_gives_proportionally_shorter_steps(hessian, rates):
    weights = [torch.randn(32, 32, requires_grad=True) for _ in rates]
    groups = [
        {"params": [w]} | ({} if lr is None else {"lr": lr})
        for w, lr in zip(weights, rates, strict=True)
    ]
    optimizer = TRSQP(groups, hessian=hessian)
    for _ in range(10):
        slope, before = torch.randn(32, 32) + 1, [w.detach().clone() for w in weights]
        optimizer.step(lambda: (slope * (weights[0] + weights[1])).sum())
    fast, slow = ((w - old).norm().item() for w, old in zip(weights, before, strict=True))
    assert 0 < fast <= 1 and slow / fast == pytest.approx(rates[1], rel=0.1)


@pytest.mark.parametrize(
    "options",
    [{}, {"hessian": "sr1"}, {"method": "stabilized"}, *long({"rules": "storm"})],
    ids=str,
)
@pytest.mark.parametrize("squares", [False, True])
def test_rates_and_decays_by_group_reach_the_kkt_systems_solution(options, squares):
    matrix, target, decays = torch.randn(9, 4), torch.randn(9), torch.tensor([0.5, 0.5, 0.1, 0.1])
    system = torch.ones(5, 5)
    system[:4, :4], system[4, 4] = 2 / 9 * matrix.T @ matrix + decays.diag(), 0
    solution = torch.linalg.solve(system, torch.cat([2 / 9 * target @ matrix, torch.ones(1)]))
    x, y = variable(1.0, 2.0), variable(0.0, -1.0)
    groups = [{"params": [x], "lr": 2.0, "weight_decay": 0.5}, {"params": [y], "lr": 1.0}]
    optimizer = TRSQP(groups, weight_decay=0.1, **options)

    def closure():
        residuals = matrix @ torch.cat([x, y]) - target
        return MeanSquare(residuals) if squares else residuals.square(), x.sum() + y.sum() - 1

    solve(optimizer, closure, 400)
    close(torch.cat([x, y, optimizer.multipliers[None]]), solution, 1e-6)
    without_decay = (matrix @ solution[:4] - target).square().mean().item()
    assert optimizer.report.loss == pytest.approx(without_decay) == optimizer.step(closure).item()


@pytest.mark.parametrize("regime", ["network", "network orthogonal", "network coupled"])
def test_constraints_hold_on_a_slow_group(regime):
    torch.set_default_dtype(torch.float32)
    run = Run(regime, torch.float32)
    slow, fast = run.model[:-1].parameters(), run.model[-1].parameters()
    run.optimizer = TRSQP([{"params": slow, "lr": 1e3}, {"params": fast, "lr": 1e5}])
    history = solve(run.optimizer, run.closure, 30)
    assert all(report.violation < 1e-5 and report.accepted for report in history[5:])


def test_weight_decay_is_the_same_as_a_term_in_the_loss():
    run, by_hand = Run("network", weight_decay=0.05).advance(12), Run("network")

    def closure():
        loss, rows = by_hand.closure()
        return loss + 0.025 * sum(p.square().sum() for p in by_hand.model.parameters()), rows

    solve(by_hand.optimizer, closure, 12)
    close(flat(run.model), flat(by_hand.model))


@pytest.mark.parametrize("regime", ["own loop", "network"])
def test_fit_ends_quietly_and_leaves_no_horizon_behind(regime):
    run = Run(regime)
    radii = [report.radius for report in fit(run.optimizer, run.closure, steps=100)]
    assert radii[-1] < 0.05 * radii[50] and run.advance(1).optimizer.report.radius > 20 * radii[-1]
