"""Ordinary constraints on weights, on minibatches and from torch's own initialisation."""

import warnings

import pytest
import torch
from scipy.optimize import isotonic_regression
from torch import linalg, nn
from torch.nn import functional as F
from torch.profiler import ProfilerActivity, profile, record_function

from benchmarks.memory import peak_bytes
from torch_trsqp import TRSQP, Expectation, TensorSampler, fit
from torch_trsqp.runtime import optional

from ..support import close, long, solve, unit_rows

CONSTRAINTS = {
    "sign": lambda w: (None, -w),
    "largest": lambda w: (None, w.abs().max() - 0.05),
    "simplex": lambda w: (w.sum(1) - 1, -w),
    "l1": lambda w: (None, w.abs().sum() - 0.02 * w.numel()),
    "symmetric": lambda w: (w - w.T, None),
    "toeplitz": lambda w: (w[1:, 1:] - w[:-1, :-1], None),
    "monotone": lambda w: (None, -w.diff(dim=1)),
    "orthogonal": lambda w: (w @ w.T - torch.eye(len(w), dtype=w.dtype), None),
    "total variation": lambda w: (None, w.diff(dim=1).abs().sum() - 0.02 * w.numel()),
    "straight rows": lambda w: (w.diff(n=2, dim=1), None),
}


def violation(slots):
    equalities, inequalities = (torch.zeros(1) if rows is None else rows for rows in slots)
    return max(equalities.abs().max().item(), inequalities.max().item())


def events(history):
    return " ".join(event for report in history for event in report.events)


class Regression:
    """A linear layer on correlated inputs, so that a projection alone would miss the optimum."""

    def __init__(self, side, dtype=torch.float32):
        self.weight = nn.Linear(side, side, dtype=dtype).weight
        self.truth = torch.randn(side, side) / 10 + torch.linspace(0, 0.1, side)
        self.mixing = linalg.qr(torch.randn(side, side))[0] * torch.logspace(0, -1, side)[:, None]

    def batch_loss(self, x):
        return (x.to(self.weight) @ (self.weight - self.truth.to(self.weight)).T).square().mean()

    def loss(self, w):
        return (self.mixing @ (w.double() - self.truth).T).square().sum() / len(w)

    def train(self, slots, steps, optimizer=None):
        """The reports, and the worst violation after a step from the fourth on."""
        optimizer, history, worst = optimizer or TRSQP([self.weight]), [], 0.0
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
        for step, x in enumerate(torch.randn(steps, 64, len(self.truth)) @ self.mixing):
            optimizer.step(lambda: (self.batch_loss(x), *slots(self.weight)))
            schedule.step()
            history.append(optimizer.report)
            worst = max(worst, violation(slots(self.weight))) if step > 2 else 0.0
        return history, worst

    def optimum(self, slots):
        w = self.weight.detach().double().requires_grad_()
        solve(optimizer := TRSQP([w]), lambda: (self.loss(w), *slots(w)), 60)
        assert optimizer.converged
        return optimizer


@pytest.mark.parametrize("side", [32, *long(7, 12)])
@pytest.mark.parametrize("name", [*list(CONSTRAINTS)[:7], *long(*list(CONSTRAINTS)[7:])])
@pytest.mark.quick(3)
def test_a_layer_reaches_its_optimum_and_is_feasible_all_the_way(name, side):
    task = Regression(side)
    best = task.optimum(CONSTRAINTS[name]).report.loss
    with warnings.catch_warnings(action="error"):
        _, worst = task.train(CONSTRAINTS[name], 200)
    assert worst < 1e-5 and task.loss(task.weight) < 1.06 * best


@pytest.mark.parametrize("name", ["sign", "l1"])
def test_the_multipliers_of_a_simple_set_approach_the_optimal_ones(name):
    task = Regression(32)
    expected, optimizer = task.optimum(CONSTRAINTS[name]).multipliers[1], TRSQP([task.weight])
    task.train(CONSTRAINTS[name], 450, optimizer)
    assert ((found := optimizer.multipliers[1]) - expected).norm() < 0.15 * expected.norm()
    task.weight.data *= 0.95
    assert (optimizer.multipliers[1] - found).norm() < 0.02 * found.norm()


@pytest.mark.parametrize("size", [64, *long(20, 100, 200)])
def test_weights_that_start_outside_or_at_their_bound_train_as_under_clamped_adam(size):
    x, truth = torch.randn(2048, size), 2 * torch.rand(size) * (torch.rand(size) < 0.4) - 0.1
    y, start = torch.bernoulli((x @ truth).sigmoid()), nn.Linear(size, 1).weight.detach()
    start[0, :3] = torch.tensor([0, -1e-6, -1e-3])
    ours, theirs = start.clone().requires_grad_(), start.clone().requires_grad_()

    def loss(w, rows=slice(None)):
        return F.binary_cross_entropy_with_logits(x[rows] @ w[0], y[rows])

    optimizer, adam = TRSQP([ours]), torch.optim.Adam([theirs], 0.05)
    schedules = [torch.optim.lr_scheduler.LinearLR(own, 1.0, 0.0, 256) for own in (optimizer, adam)]
    for rows in torch.rand(8, 2048).argsort().view(-1, 64):
        optimizer.step(lambda: (loss(ours, rows), None, -ours))
        (theirs.grad,) = torch.autograd.grad(loss(theirs, rows), theirs)
        adam.step()
        theirs.data.clamp_(min=0)
        for schedule in schedules:
            schedule.step()
    assert ours.min() > -1e-12 and loss(ours) < 1.03 * loss(theirs)


def network(width, dtype=torch.float32):
    layers = nn.Linear(8, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 2)
    model = nn.Sequential(*layers).to(dtype)

    def loss():
        x = torch.randn(32, 8, dtype=dtype)
        return F.mse_loss(model(x), x[:, :2].tanh())

    return model, loss


@pytest.mark.parametrize("width", [200, *long(600)])
@pytest.mark.parametrize("name", [*list(CONSTRAINTS)[:8], *long("straight rows")])
def test_a_large_layer_is_exact_from_the_first_step(name, width):
    (model, loss), slots = network(width), CONSTRAINTS[name]
    optimizer = TRSQP(model.parameters())
    for step in range(6 if name == "straight rows" else 3):
        optimizer.step(lambda: (loss(), *slots(model[2].weight)))
        assert violation(slots(model[2].weight)) < 1e-5 or (name == "straight rows" and step < 5)
    assert optimizer.report.method == "composite"


@pytest.mark.parametrize(
    "rows", [lambda w: (w - 0.1).abs().sum() - 400, lambda w: (0.01 - w).relu().sum()]
)
def test_a_long_sum_that_is_large_at_zero_is_met_in_float32(rows):
    model, loss = network(200)
    optimizer, weight = TRSQP(model.parameters()), model[2].weight
    history = solve(optimizer, lambda: (loss(), None, rows(weight)), 3)
    assert "simple set" in events(history) and "Withdrawn" not in events(history)
    assert -0.01 < rows(weight) < 1e-5


def test_rows_and_columns_that_both_rise_are_exact_from_the_first_step():
    model, loss = network(64)
    optimizer, weight = TRSQP(model.parameters()), model[2].weight
    for _ in range(4):
        optimizer.step(lambda: (loss(), None, [-weight.diff(dim=0), -weight.diff(dim=1)]))
        assert min(weight.diff(dim=0).min(), weight.diff(dim=1).min()) > -1e-7
    assert optimizer.report.solver == "projected"


@pytest.mark.parametrize("width", [200, *long(512)])
def test_coupled_constraints_are_reached_in_a_dozen_trials_at_any_width(width):
    torch.manual_seed(0)  # probes with the same seed would resemble the weights
    model, loss = network(width)
    weight, identity = model[2].weight, torch.eye(width, dtype=torch.float32)
    optimizer = TRSQP(model.parameters())
    optimizer.step(lambda: (loss(), (weight @ weight.T - identity).triu()))
    assert optimizer.report.closure_calls < 20
    close(weight @ weight.T, identity, 1e-5)


@pytest.mark.parametrize("name", ["monotone", "toeplitz", "largest"])
def test_without_noise_a_large_matrix_converges_to_its_projection(name):
    target, w = torch.randn(60, 60) / 10, torch.zeros(60, 60, requires_grad=True)
    optimizer = TRSQP([w])
    history = solve(optimizer, lambda: ((w - target).square().sum(), *CONSTRAINTS[name](w)), 20)
    assert optimizer.converged and "Jacobian is sparse" in events(history)
    if name == "monotone":
        close(w[7], isotonic_regression(target[7].tolist()).x)
    elif name == "toeplitz":
        close(w.diagonal(3), target.diagonal(3).mean().expand(57))
    else:
        close(w, target.clamp(-0.05, 0.05))


@pytest.mark.parametrize("options", [{}, {"solver": "sqp"}])
def test_a_narrow_band_of_singular_values_does_not_stop_the_training(options):
    model = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 2))
    weight, optimizer = nn.init.orthogonal_(model[0].weight), TRSQP(model.parameters(), **options)

    def band():
        return torch.stack([linalg.svdvals(weight) - 1.005, 0.995 - linalg.svdvals(weight)])

    for x in torch.randn(80, 32, 8):
        before = band().max().relu().item()
        optimizer.step(lambda: (F.mse_loss(model(x), x[:, :2]), None, band))
        assert optimizer.report.violation == pytest.approx(before, abs=1e-12) and before < 1e-3
    assert F.mse_loss(model(x := torch.randn(999, 8)), x[:, :2]) < (0.7 if options else 0.2)


def test_a_spectrum_gets_its_derivative_back_when_a_constraint_needs_it():
    model, loss = network(32, torch.float64)
    optimizer, first, second = TRSQP(model.parameters()), model[0].weight, model[2].weight
    bounds = {"norm": lambda: linalg.matrix_norm(second, 2) - 0.5}
    history = solve(optimizer, lambda: (loss(), None, bounds), 4)
    bounds["trace"] = lambda: linalg.svdvals(first).sum() - 5
    history += solve(optimizer, lambda: (loss(), None, bounds), 4)
    assert events(history).count("need no derivative") == 2
    assert all(bound() < 1e-9 for bound in bounds.values())


def test_sets_hold_beside_other_constraints_and_budgets_in_groups_with_their_own_rates():
    model, _ = network(40)
    model.conv = nn.Conv2d(3, 4, 2, dtype=torch.float32).to(memory_format=torch.channels_last)
    slow, x = list(model[2].parameters()), torch.randn(512, 8).float()
    others = [own for own in model.parameters() if all(own is not mine for mine in slow)]
    groups = [{"params": slow, "lr": 30, "weight_decay": 1e-3}, {"params": others, "lr": 100}]
    optimizer, filters = TRSQP(groups, sampler=TensorSampler(x), batch_size=32), model.conv.weight

    filters.data.abs_()

    def closure(batch):
        outputs = model[:5](batch[0])
        loss = F.mse_loss(outputs, batch[0][:, :2].tanh()) + (filters - 1).square().mean()
        equalities = [lambda: unit_rows(model[0]), lambda: model[2].weight - model[2].weight.T]
        bounds = {
            "l1": lambda: filters.abs().sum((1, 2, 3)) - 1,
            "mean": Expectation(outputs.mean()),
        }
        return loss, equalities, bounds

    history = fit(optimizer, closure, steps=60)
    assert history[-1].loss < history[0].loss - 0.3 and events(history).count("simple set") == 2
    close(unit_rows(model[0]), torch.zeros(40), 1e-5)
    close(model[2].weight, model[2].weight.T, 1e-7)
    close(filters.abs().sum((1, 2, 3)), torch.ones(4), 1e-5)


def test_a_set_follows_its_target_and_is_withdrawn_when_it_is_no_longer_one():
    (model, loss), history = network(40), []
    optimizer, weight = TRSQP(model.parameters()), model[2].weight
    for budget in [*torch.linspace(60, 30, 12).tolist(), 30, 30, 90]:
        optimizer.step(lambda: (loss(), None, lambda: weight.abs().sum() - budget))
        assert weight.abs().sum() <= budget
    history += solve(optimizer, lambda: (loss(), None, lambda: weight.abs().sum() - 90), 5)
    assert weight.abs().sum() > 31 and "Withdrawn" not in events(history)
    history += solve(optimizer, lambda: (loss(), None, lambda: weight.square().sum() - 1), 2)
    assert "Withdrawn: inequalities is a simple set" in events(history)
    assert weight.square().sum() < 1 + 1e-5


@pytest.mark.parametrize("rows", [lambda w: 0.001 * w.abs().sum(), torch.abs], ids=["l1", "box"])
def test_a_settled_step_calls_the_closure_once_and_still_follows_a_target_at_once(rows):
    model, loss = network(40)
    optimizer, weight = TRSQP(model.parameters()), model[2].weight

    def run(bound, steps):
        return solve(optimizer, lambda: (loss() - weight.norm(), None, rows(weight) - bound), steps)

    assert [report.closure_calls for report in run(0.05, 28)[-3:]] == [1, 1, 1]
    for bound in 0.04, 0.041:
        assert "simple set" not in events(run(bound, 1))  # which would say that it is withdrawn
        close(rows(weight).max(), bound, 1e-6)


@pytest.mark.parametrize(
    ("name", "first", "later"),
    [("sign", 23, 10), ("simplex", 23, 10), ("toeplitz", 29, 10), ("orthogonal", 17, 12.5)],
)
def test_a_step_on_a_large_set_holds_few_copies_of_the_layer(name, first, later):
    model, loss = network(600)
    optimizer, weight = TRSQP(model.parameters()), model[2].weight
    slots = [lambda slot=slot: CONSTRAINTS[name](weight)[slot] for slot in (0, 1)]
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        for label in "first", "later", "later":
            with record_function(label):
                optimizer.step(lambda: (loss(), *slots))
    assert peak_bytes(recording, "first") < first * weight.nbytes
    assert peak_bytes(recording, "later") < later * weight.nbytes


def test_a_bound_on_a_large_spectrum_is_not_probed_again_for_the_margin_that_it_keeps():
    model, loss = network(300)
    optimizer, weight = TRSQP(model.parameters()), model[2].weight

    def closure():
        return loss() - weight.sum(), None, linalg.matrix_norm(weight, 2) - 1

    reports = solve(optimizer, closure, 24)
    assert [report.closure_calls for report in reports[-3:]] == [1, 1, 1]


def test_a_large_set_gets_its_rows_back_when_the_noise_ends():
    weight, target = torch.zeros(32, 32, requires_grad=True), torch.randn(32, 32)
    optimizer = TRSQP([weight])

    def run(noise, steps):
        def closure():
            return (weight - target + noise * torch.randn(32, 32)).square().sum() / 2, None, -weight

        return events(solve(optimizer, closure, steps))

    assert "Only the worst row of inequalities is kept" in run(1.0, 5)
    assert optimizer.multipliers[1].shape == (32, 32)
    assert "Withdrawn: Only the worst row" in run(0.0, 30) and optimizer.converged
    close(optimizer.multipliers[1], (-target).relu(), 1e-9)


def test_a_large_set_that_begins_to_follow_the_batch_is_relaxed():
    model, loss = network(40)
    optimizer, weight = TRSQP(model.parameters()), model[2].weight
    solve(optimizer, lambda: (loss(), None, weight - 0.1), 5)

    def closure():
        return loss(), None, weight * torch.rand(32, 40).float().mean(0) - 0.05

    assert "Withdrawn: inequalities is a simple set" in events(solve(optimizer, closure, 3))


@pytest.mark.parametrize("name", ["sign", "symmetric", "orthogonal"])
def test_a_move_of_the_weights_is_not_undone(name):
    model, loss = network(40)
    optimizer, weight = TRSQP(model.parameters()), model[2].weight
    solve(optimizer, lambda: (loss(), *CONSTRAINTS[name](weight)), 10)
    before = weight.detach().clone()
    weight.data.copy_(moved := before.flip(0, 1))
    solve(optimizer, lambda: (loss(), *CONSTRAINTS[name](weight)), 2)
    assert (weight - moved).norm() < 0.5 * (before - moved).norm()


def test_a_set_holds_beside_a_constraint_that_only_resembles_one():
    model, loss = network(40)
    optimizer, weight, last = TRSQP(model.parameters()), model[2].weight, model[4].weight
    lengths = torch.tensor([1, 2]).float().diag()
    history = solve(optimizer, lambda: (loss(), last @ last.T - lengths, -weight), 3)
    close(last @ last.T, lengths, 1e-5)
    assert weight.min() >= 0 and events(history).count("simple set") == 1


def test_two_batches_whose_losses_agree_to_rounding_do_not_start_newton_steps():
    model, _ = network(40)
    optimizer, x = TRSQP(model.parameters()), torch.randn(32, 8).float()
    for factor in 1, 1 + 2e-6:
        optimizer.step(lambda: factor * model(x).square().mean())
        assert optimizer.report.solver == "projected"


def test_a_large_layer_follows_a_budget_that_moves_slowly():
    model, loss = network(200)
    optimizer, weight = TRSQP(model.parameters()), model[2].weight
    for budget in torch.linspace(400, 399.9, 6).tolist():
        optimizer.step(lambda: (loss() - weight.norm(), None, lambda: weight.abs().sum() - budget))
        assert budget - 0.01 < weight.abs().sum() <= budget


def test_a_change_that_the_values_hide_is_found_by_the_periodic_check():
    weight, tied = torch.zeros(40, 40, requires_grad=True), torch.ones(40, 40)
    optimizer, target = TRSQP([weight]), torch.ones(40, 40).triu()

    def closure():
        loss = (weight - target + torch.randn(40, 40) / 10).square().mean()
        return loss, lambda: tied * (weight - weight.T)

    solve(optimizer, closure, 3)
    tied[0, :] = tied[:, 0] = 0
    solve(optimizer, closure, 45)
    assert (weight[0] - weight[:, 0])[1:].mean() > 0.01  # a tie would leave zero
    close(weight[1:, 1:], weight[1:, 1:].T, 1e-12)


def test_a_network_learns_under_a_bound_on_its_largest_weight():
    model, loss = network(64)
    largest = lambda: model[2].weight.abs().max() - 0.05  # noqa: E731
    history = fit(TRSQP(model.parameters()), lambda: (loss(), None, largest), steps=150)
    assert largest() < 1e-7 and history[-1].loss < 0.005


@pytest.mark.long
def test_sets_that_contradict_each_other_are_named():
    (model, loss), weight = (made := network(32)), made[0][2].weight
    optimizer = TRSQP(model.parameters())
    with pytest.warns(UserWarning, match="inequalities/(low|high)"):
        history = solve(optimizer, lambda: (loss(), None, {"low": 1 - weight, "high": weight}), 90)
    assert history[-1].violation > 0.4 and history[-1].unmet


def test_without_scipy_ties_are_exact_and_a_sparse_jacobian_says_what_to_install(monkeypatch):
    monkeypatch.delattr("scipy.optimize.isotonic_regression")
    optional.scipy.cache_clear()
    try:
        model, loss = network(32)
        weight, slots = model[2].weight, CONSTRAINTS["toeplitz"]
        TRSQP(model.parameters()).step(lambda: (loss(), *slots(weight)))
        assert violation(slots(weight)) < 1e-7
        with pytest.warns(UserWarning, match=r"torch_trsqp\[sparse\]"):
            TRSQP(model.parameters(), lr=0).step(lambda: (loss(), None, weight.diff()))
    finally:
        optional.scipy.cache_clear()
