"""What was inferred of one problem is withdrawn for the next, and no wrong answer is silent."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP, Expectation, MeanSquare, Status, TensorSampler, fit, per_point

from ..support import Run, close, flat, long, regression, solve, unit_rows, variable


def events(history):
    return " ".join(event for report in history for event in report.events)


def test_another_plane_through_the_origin_withdraws_converged():
    x, target = variable(0.0, 0.0), torch.tensor([1.0, 0.0])
    optimizer = TRSQP([x])
    for normal in torch.tensor([[1.0, 0.0], [1.0, 1.0]]):
        history = solve(optimizer, lambda: ((x - target).square().sum(), normal @ x))
    close(x, [0.5, -0.5])
    assert "'converged' no longer holds" in events(history)


def test_a_minimum_that_turns_into_a_saddle_is_left():
    x = variable(0.0)
    optimizer = TRSQP([x])
    for sign in (1, -1):
        solve(optimizer, lambda: (sign * 2 * x**2 + x**4).sum())
    assert optimizer.converged and abs(x.item()) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:TRSQP reports infeasible")
def test_other_curvature_withdraws_infeasible():
    x = variable(0.0, 0.0)
    optimizer = TRSQP([x])
    for sign, status in (1, Status.INFEASIBLE), (1, Status.INFEASIBLE), (-1, Status.CONVERGED):
        assert solve(optimizer, lambda: (x @ x, 1 + sign * x @ x))[-1].status is status


def test_another_gradient_withdraws_stalled():
    x = variable(0.0)
    optimizer = TRSQP([x])
    assert solve(optimizer, lambda: (x + (x < 0)).sum())[-1].status is Status.STALLED
    assert solve(optimizer, lambda: (x + (x < 0)).sum())[0].status is Status.STALLED
    solve(optimizer, lambda: (x * x - x).sum())
    close(x, [0.5])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("hinge", [torch.relu, lambda z: z.where(z > 0, 0) ** 2])
def test_batches_without_a_loss_are_not_convergence(order, hinge):
    x = variable(1.0, 1.0)
    optimizer = TRSQP([x], order=order)
    history = solve(optimizer, lambda: hinge(torch.rand(4) - x.sum()).mean())
    assert optimizer.converged and len(history) == 10


def test_nor_are_equal_values_soon_after_noise():
    x = variable(1.0, 0.0)
    optimizer = TRSQP([x])
    for step in range(16):
        offset = torch.rand(()) * (step < 5)
        optimizer.step(lambda: (x @ x + offset + x[1] ** 2, x @ x - 1))
        assert optimizer.converged == (step >= 9)


@pytest.mark.parametrize("at", [1, 2, 5, 10])
def test_one_change_is_not_noise(at):
    x, history = variable(-1.2, 1.0), []
    optimizer = TRSQP([x])
    for a, steps in (1.0, at), (1.1, 60):
        history += solve(optimizer, lambda: (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, steps)
    assert optimizer.converged
    assert [report.hessian for report in history].count("diagonal") == (2 if at == 1 else 0)


def test_a_sequence_of_solved_problems_is_not_noise():
    x = variable(0.0, 0.0)
    optimizer = TRSQP([x])
    for level in range(1, 6):
        history = solve(optimizer, lambda: (x @ x, x.sum() - level))
        assert len(history) <= 3 and {report.hessian for report in history} == {"exact"}


@pytest.mark.parametrize("order", [1, 2])
def test_a_flatter_loss_gets_a_tighter_tolerance(order):
    x = variable(0.0)
    optimizer = TRSQP([x], order=order)
    for scale, target in (1, 1), (1e-10, 1.5):
        history = solve(optimizer, lambda: scale * (x - target).square().sum())
    close(x, [1.5], 1e-8)
    assert "flatter" in events(history)


def test_a_new_loss_has_its_second_derivatives_tried_again():
    x, index = variable(1.0, 2.0), torch.tensor([[0, 1]])
    optimizer = TRSQP([x])
    with pytest.warns(UserWarning, match="finite differences"):
        solve(optimizer, lambda: nn.functional.embedding_bag(index, x[:, None]).square().sum())
    history = solve(optimizer, lambda: (x - 1).square().sum())
    assert optimizer.converged and history[-1].closure_calls == 1
    assert "Withdrawn: Autograd has no second derivative" in events(history[:1])


def test_constraints_that_come_to_share_weights_are_met_together():
    run = Run("network")
    assert events(solve(run.optimizer, run.closure, 3)).count("No two constraints share") == 1

    def chained():
        return run.closure()[0], lambda: (own := unit_rows(run.model[1])) + own.roll(1) / 2

    history = solve(run.optimizer, chained, 40)
    assert "Withdrawn: No two constraints share" in events(history)
    assert history[-1].violation < 1e-10


def test_every_fit_that_ends_as_diverged_warns():
    x = variable(0.0)
    optimizer = TRSQP([x], lr=1.0)

    def closure(growth):
        return (x - torch.randn(16) - growth ** (optimizer.report.step - first)).square().mean()

    first = 0
    for calm in (10, 10, 0):
        solve(optimizer, lambda: (x - torch.randn(16)).square().mean(), calm)
        first = optimizer.report.step if calm else first
        with pytest.warns(UserWarning, match="exploded") as caught:
            assert fit(optimizer, lambda: closure(3.0), steps=60)[-1].status is Status.DIVERGED
        assert len(caught) == 1


def test_a_decay_that_is_set_during_subsampled_steps_acts():
    norms = []
    for decay in (0.0, 1.0):
        run = Run("subsampled").advance(2)
        run.optimizer.param_groups[0]["weight_decay"] = decay
        norms.append(flat(run.advance(2).model).norm())
    assert norms[1] < 0.95 * norms[0]


def test_a_new_problem_is_subsampled_again(small_is_large):
    model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    optimizer, solvers = TRSQP(model.parameters()), []
    nn.init.zeros_(model[2].weight), nn.init.zeros_(model[2].bias)
    for size in (0, 0, 0, 1, 1, 1, 1):
        z = torch.rand(600, 2)
        optimizer.step(lambda: MeanSquare(per_point(lambda m, z: m(z) - size * z[:, :1], model, z)))
        solvers.append(optimizer.report.solver)
    assert solvers[2] == "sqp" and solvers[-1] == "subsampled"


@pytest.mark.parametrize(
    "regime", ["exact", "own loop", "network", "network orthogonal", "network coupled"]
)
def test_a_constrained_layer_may_be_frozen_and_thawed(regime):
    run = Run(regime).advance(8)
    layer = run.model[{"network": 1, "network orthogonal": 3, "network coupled": 3}.get(regime, -1)]
    for trains in (False, True):
        layer.requires_grad_(trains)
        weight, others = layer.weight.detach().clone(), flat(run.model[0])
        assert run.advance(4).optimizer.report.violation < 1e-11
        assert torch.equal(layer.weight, weight) != trains
        assert not torch.equal(flat(run.model[0]), others)


def test_a_violated_constraint_on_frozen_weights_is_named():
    run = Run("exact")
    run.model[-1].requires_grad_(False)
    with pytest.raises(ValueError, match="equalities .* is violated. Leave it out while"):
        run.advance(1)


def contradiction(way):
    """Rows of length one, whose squares cannot add up to a half. The third constraint is fine."""
    inputs, targets = regression(600)
    width = 200 if way in ("network", "subsampled") else 4
    model = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, 3), nn.Linear(3, 2))
    options = {
        "storm": {"rules": "storm"},
        "storm on batches": {"rules": "storm", "max_batch_size": 64},
        "sampler": {"batch_size": 16},
        "subsampled": {"solver": "subsampled"},
        "stabilized": {"method": "stabilized"},
    }.get(way, {})
    if any(key.endswith("batch_size") for key in options):
        options["sampler"] = TensorSampler(inputs, targets)

    def closure(batch=None):
        rows = torch.randint(600, (32,)) if way in ("own loop", "network") else slice(None)
        x, y = batch or (inputs[rows], targets[rows])
        misfit = per_point(lambda net, x, y: net(x) - y, model, x, y)
        total = model[-1].weight.square().sum() - 0.5
        constraints = {"rows": unit_rows(model[-1]), "total": total, "fine": model[0].bias[0]}
        return MeanSquare(misfit) if way == "subsampled" else misfit.square().mean(), constraints

    return TRSQP(model.parameters(), **options), closure


@pytest.mark.parametrize(
    "way",
    ["full batch", "network", "own loop"]
    + long("sampler", "subsampled", "stabilized", "storm", "storm on batches"),
)
def test_every_solver_names_constraints_that_cannot_hold(way):
    optimizer, closure = contradiction(way)
    with pytest.warns(UserWarning, match="equalities/(total|rows)") as caught:
        history = solve(optimizer, closure, 100)
    assert "equalities/total" in history[-1].unmet and "equalities/total" in events(history)
    assert "equalities/fine" not in history[-1].unmet and len(caught) <= 2


def test_the_projected_solver_by_name_refuses_them():
    run = Run("network", solver="projected")
    with pytest.raises(ValueError, match="equalities/never"):
        run.optimizer.step(lambda: (run.closure()[0], {"never": unit_rows(run.model[1]) + 2}))


def test_a_constraint_that_holds_again_is_no_longer_named():
    optimizer, closure = contradiction("network")
    with warnings.catch_warnings(action="ignore"):
        assert solve(optimizer, closure, 70)[-1].unmet

    def consistent():
        loss, constraints = closure()
        return loss, constraints | {"total": constraints["total"] - 1.5}

    *_, last = history = solve(optimizer, consistent, 60)
    assert "No constraint is stuck any more" in events(history)
    assert not last.unmet and last.violation < 1e-10 and last.solver == "projected"


@pytest.mark.parametrize("power", [-100, -66, 73, 120])
@pytest.mark.parametrize("regime", ["network", "own loop", "exact", "network budgets"])
@pytest.mark.quick(5)
def test_a_loss_of_any_magnitude_trains_alike(regime, power):
    def train(factor):
        run = Run(regime, torch.float32, weight_decay=factor / 100)

        def closure():
            loss, *constraints = run.closure()
            return factor * loss, *constraints

        history = solve(run.optimizer, closure, 6)
        multipliers = run.optimizer.multipliers
        multipliers = multipliers[0] if regime == "network budgets" else multipliers
        return flat(run.model), history[-1].loss / factor, multipliers / factor, events(history)

    (*found, said), (*expected, _) = train(2.0**power), train(1.0)
    for one, other in zip(found, expected, strict=True):
        close(one, other, 2e-2)
    assert "loss's scale" in said


def test_the_factor_on_a_loss_is_withdrawn_as_it_falls():
    x = variable(500.0, dtype=torch.float32)
    optimizer = TRSQP([x], lr=100.0)
    history = solve(optimizer, lambda: (x**12 + (x - 1) ** 2).sum())
    assert optimizer.converged and abs(6 * x.item() ** 11 + x.item() - 1) < 1e-4
    assert "multiplied by 1.0e+00" in events(history)


@pytest.mark.filterwarnings("error")
def test_a_start_at_the_solution_is_not_a_small_loss():
    x = variable(1e-20, dtype=torch.float32)
    history = solve(TRSQP([x], lr=1.0), lambda: x @ x)
    assert history[-1].status is Status.CONVERGED and "scale" not in events(history)


def test_a_budget_on_frozen_weights_does_not_stop_the_rest():
    run = Run("network")

    def closure():
        x, y = (tensor[torch.randint(200, (20,))] for tensor in run.data)
        return mse_loss(run.model(x), y), None, Expectation(run.model[1].weight.abs().mean() - 0.1)

    solve(run.optimizer, closure, 3)
    run.model[1].requires_grad_(False)
    assert solve(run.optimizer, closure, 3)[-1].estimates["inequalities"][0] > 0
