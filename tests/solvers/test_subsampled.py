"""Gauss-Newton steps on a sample of the rows."""

import copy
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn, pi

from benchmarks.pinn_hard_problems import reaction
from benchmarks.pinn_problems import UNIT_SQUARE, derivatives, network, perimeter
from benchmarks.pinn_real_size import uniform
from torch_trsqp import TRSQP, MeanSquare, Status, TensorSampler, fit, per_point
from torch_trsqp.driver import monitors
from torch_trsqp.steps import feasibility
from torch_trsqp.subsampling import candidates
from torch_trsqp.subsampling import step as descent
from torch_trsqp.subsampling.reader import LocalRows, Reading
from torch_trsqp.subsampling.step import ENDING
from torch_trsqp.subsampling.terms import EQUALITY, LOSS, Term

from ..support import assert_identical, close, flat, long, solve, variable

pytestmark = pytest.mark.usefixtures("small_is_large")


def harmonic(z):
    return z[:, :1].exp() * z[:, 1:].sin()


def laplacian(model, z):
    return sum(derivatives(model, z, 0, 1)[3:])


def misfit(model, z, values):
    return model(z) - values


def error(model, exact=harmonic):
    z = torch.rand(500, 2, generator=torch.Generator(torch.get_default_device()).manual_seed(0))
    return ((model(z) - exact(z)).norm() / exact(z).norm()).item()


class Laplace:
    def __init__(self, points=2000):
        self.model, self.points = network(16, 16), torch.rand(points, 2)
        self.edge, self.evaluated = perimeter(UNIT_SQUARE, 30), 0

    def equation(self, model, z):
        self.evaluated += len(z)
        return laplacian(model, z)

    def closure(self, batch=None):
        inside = per_point(self.equation, self.model, self.points if batch is None else batch[0])
        return MeanSquare(inside), {
            "edge": per_point(misfit, self.model, self.edge, harmonic(self.edge))
        }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "way", ["fixed", "own loop", "sampler", *long("own count", "endless sampler", "float32")]
)
@pytest.mark.quick(1)
def test_an_equation_is_solved_on_a_few_rows_a_step(way):
    torch.set_default_dtype(torch.float32 if way == "float32" else torch.float64)
    problem = Laplace()
    samplers = {
        "sampler": TensorSampler(problem.points),
        "endless sampler": lambda n: [torch.rand(n, 2)],
    }
    optimizer, errors = TRSQP(problem.model.parameters(), sampler=samplers.get(way)), []
    for step in range(45):
        if way.startswith("own"):
            problem.points = torch.rand(2000 - (step if way == "own count" else 0), 2)
        loss = optimizer.step(problem.closure)
        errors.append(error(problem.model))
        at_rounding = way == "float32" and loss < 1e-8  # where all the rows take over
        assert at_rounding or optimizer.report.batch_size < optimizer.report.rows < 1500
    assert errors[-1] < (1e-4 if way == "float32" else 1e-5)
    assert all(found < 10 * min(errors[: step + 1]) for step, found in enumerate(errors))
    assert loss.dtype == torch.get_default_dtype() and loss.item() == pytest.approx(
        optimizer.report.loss
    )
    assert optimizer.multipliers["edge"].shape == (120, 1)


@pytest.mark.parametrize("seed", [0, *long(1, 2)])
def test_corrections_whose_damping_rises_save_steps_that_the_chord_method_loses(seed, monkeypatch):
    torch.manual_seed(seed)
    problem, correct, ratios = Laplace(), descent._correct, []

    def both_ways(sample, proposal, longest):
        with monkeypatch.context() as patch:
            patch.setattr(descent, "_ever_more_damped", lambda first: iter([first] * 12))
            chord = correct(sample, proposal, longest)
        trial = correct(sample, proposal, longest)
        ratios.append((trial.ratio, chord.ratio))
        return trial

    monkeypatch.setattr(descent, "_correct", both_ways)
    # The chord method starts to fail near a loss of 1e-9, which takes about 40 steps.
    solve(TRSQP(problem.model.parameters()), problem.closure, 58)
    rising, chord = (torch.tensor(ratios[-15:]) > descent.LEAST_RATIO).sum(0)
    assert rising >= chord + 10


@pytest.mark.parametrize("seed", [0, *long(1, 2, 3, 4)])
def test_a_reaction_is_not_caught_at_its_unstable_equilibrium(seed):
    """Without the conditions' hard start, the network often stays near zero at later times."""
    torch.manual_seed(seed + 3)
    problem = reaction()
    model, interior = problem.model(problem.box), uniform(problem.points, problem.box)
    conditions = problem.conditions(problem.box, None)

    def closure():
        met = [per_point(function, model, *tensors) for function, *tensors in conditions]
        return MeanSquare(per_point(problem.residual, model, interior)), met

    solve(TRSQP(model.parameters()), closure, 45)
    assert (model(problem.grid) - problem.truth()).square().mean() < 1e-2


def waves(count):
    """Poisson's equation with zero boundary values. A tanh network learns one wave, but not ten."""

    def equation(model, z):
        return laplacian(model, z) + 2 * (count * pi) ** 2 * (count * pi * z).sin().prod(1)

    def closure():
        return MeanSquare(per_point(equation, model, points)), per_point(misfit, model, *edge)

    model, points = network(16, 16), torch.rand(20_000, 2)
    edge = perimeter(UNIT_SQUARE, 80), torch.zeros(320, 1)
    return model, TRSQP(model.parameters()), closure


@pytest.mark.long
def test_zero_boundary_values_are_soft_only_until_the_network_has_learnt():
    model, optimizer, closure = waves(1)
    events = [" ".join(report.events) for report in fit(optimizer, closure, steps=30)]
    assert "are soft" in events[0] and "Withdrawn: The constraints are soft" in " ".join(events)
    assert error(model, lambda z: (pi * z).sin().prod(1, keepdim=True)) < 1e-2


@pytest.mark.filterwarnings("error")
def test_soft_constraints_are_not_called_stuck(monkeypatch):
    monkeypatch.setattr(feasibility, "PATIENCE", 1)
    monkeypatch.setattr(feasibility, "PROGRESS", 0)
    monkeypatch.setattr(monitors, "CHECK_EVERY", 2)
    _, optimizer, closure = waves(10)
    solve(optimizer, closure, 8)
    assert optimizer.report.violation > 0.1 and not optimizer.report.unmet


def test_a_budget_ends_nearer_to_the_least_squares_fit_than_a_run_that_is_cut_off():
    inputs, distances = torch.randn(10_000, 20), []
    targets = inputs.sum(1, keepdim=True) + torch.randn(10_000, 1)
    best = torch.linalg.lstsq(inputs, targets).solution.T
    for ending in (False, True):
        model = nn.Linear(20, 1, bias=False)
        optimizer = TRSQP(model.parameters(), solver="subsampled")
        for step in range(20):  # shares of 1 / k make a running mean
            optimizer.remaining = ENDING / max(1, step - 2) if ending else None
            optimizer.step(lambda m=model: MeanSquare(per_point(misfit, m, inputs, targets)))
        distances.append((model.weight - best).norm())
    assert distances[1] < distances[0] / 1.5


def test_the_report_measures_the_weights_at_the_start_of_the_step():
    problem = Laplace()
    optimizer, shares = TRSQP(problem.model.parameters()), []
    for _ in range(20):
        loss, constraints = problem.closure()
        optimizer.step(problem.closure)
        assert optimizer.report.violation == pytest.approx(constraints["edge"].abs().max().item())
        shares.append(optimizer.report.loss / loss.item())
    assert sum(shares) / 20 == pytest.approx(1, abs=0.15)


def test_the_work_does_not_grow_with_the_points(monkeypatch):
    monkeypatch.setattr(candidates, "MOST_CANDIDATES", 1000)
    work = []
    for points in (1000, 1_000_000):
        problem = Laplace(points)
        solve(TRSQP(problem.model.parameters()), problem.closure, 25)
        work.append(problem.evaluated)
        assert error(problem.model) < 1e-3
    assert work[1] < 1.5 * work[0]


@pytest.mark.parametrize("constraints", [0, *long(5), 280])
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.quick(1)
def test_a_noisy_fit_ends_at_the_solution_of_the_dense_kkt_system(constraints, sampled):
    size = 300 if constraints > 5 else 40
    model, inputs, targets = (
        nn.Linear(size, 1, bias=False),
        torch.randn(600, size),
        torch.randn(600, 1),
    )
    places, values = torch.randn(constraints, size), torch.randn(constraints, 1)
    optimizer = TRSQP(
        model.parameters(), sampler=TensorSampler(inputs, targets) if sampled else None
    )

    def closure(batch=(inputs, targets)):
        return MeanSquare(per_point(misfit, model, *batch)), per_point(
            misfit, model, places, values
        )

    history = solve(optimizer, closure, 300)
    top = torch.cat([inputs.T @ inputs / 300, places.T], 1)
    matrix = torch.cat([top, nn.functional.pad(places, (0, constraints))])
    expected = torch.linalg.solve(matrix, torch.cat([inputs.T @ targets / 300, values]))
    assert optimizer.converged and history[0].rows < 300 and history[-1].rows == 600 + constraints
    close(model.weight.T, expected[:size])
    close(optimizer.multipliers, expected[size:], 1e-6)


@pytest.mark.parametrize("seed", [0, 8, *long(18, 36)])
def test_few_independent_constraints_hold_at_every_step_once_they_are_met(seed):
    torch.manual_seed(seed)
    model, inputs = network(12, outputs=2), torch.rand(3000, 2)
    targets = (3 * inputs).sin() + 0.05 * torch.randn(3000, 2)

    def closure():
        rows = model[0].weight.square().sum(1) - 1
        return MeanSquare(per_point(misfit, model, inputs, targets)), rows, model[2].bias - 0.1

    history = solve(TRSQP(model.parameters()), closure, 25)
    met = [report.violation < 1e-9 for report in history]
    assert history[15].rows < 3000 and met[11] and all(met[met.index(True) :])
    assert history[-1].loss < 0.01


def test_an_exact_fit_is_judged_on_all_the_points():
    model, inputs = nn.Linear(30, 1), torch.randn(5000, 30)
    optimizer = TRSQP(model.parameters())
    history = solve(
        optimizer, lambda: MeanSquare(per_point(misfit, model, inputs, 50 * inputs[:, :1]))
    )
    assert optimizer.converged and history[-1].rows == 5000 and history[0].rows < 300
    close(model.weight[0], 50 * torch.eye(30)[0])


@pytest.mark.long
def test_a_system_with_an_unknown_coefficient_computed_in_the_closure():
    model, log_rate = network(16, 16, inputs=1, outputs=2), variable(0.0)
    times, known = 2 * torch.rand(1000, 1), torch.linspace(0, 2, 40)[:, None]
    readings = torch.cat([(2 * known).sin(), (2 * known).cos()], 1)

    def closure():
        rate = log_rate.exp()

        def rotation(model, t):
            t = t.clone().requires_grad_()
            u, v = model(t).unbind(1)
            du, dv = (torch.autograd.grad(f.sum(), t, create_graph=True)[0][:, 0] for f in (u, v))
            return du - rate * v, dv + rate * u

        return MeanSquare(per_point(rotation, model, times)), per_point(
            misfit, model, known, readings
        )

    history = solve(TRSQP([log_rate, *model.parameters()]), closure, 50)
    assert history[20].rows < 1000
    close(log_rate.exp(), [2], 1e-5)


@pytest.mark.long
def test_inequalities_at_points_cut_off_a_peak():
    model, points = network(10, 10, inputs=1), torch.linspace(-1, 1, 500)[:, None]
    optimizer, peak = TRSQP(model.parameters()), 1 - points.square()

    def closure():
        ceiling = per_point(lambda model, z: model(z) - 0.8, model, points)
        return MeanSquare(per_point(misfit, model, points, peak)), None, ceiling

    history = solve(optimizer, closure, 110)  # by the seed, it takes 45 to 95
    multipliers = optimizer.multipliers[1]
    assert history[20].rows < 1000 and multipliers.shape == (500, 1) and multipliers.min() == 0
    assert (model(points) - 0.8).max() < 2e-3
    close(model(points), peak.clamp(max=0.8), 0.01)
    assert multipliers[peak > 0.8].sum() > 0 and not multipliers[peak < 0.75].any()


def test_a_large_plain_boundary_trains_and_is_named_once():
    problem = Laplace()

    def closure():
        return problem.closure()[0], {"wall": problem.model(problem.edge) - harmonic(problem.edge)}

    with pytest.warns(UserWarning, match=r"equalities\['wall'\].*per_point") as caught:
        history = solve(TRSQP(problem.model.parameters()), closure, 30)
    assert len(caught) == 1 and history[-1].rows < 1000 and error(problem.model) < 1e-4


@pytest.mark.parametrize("fault", ["closes over", "slices", "dropout"])
def test_a_function_that_needs_all_its_points_gets_them(fault):
    model, inputs = nn.Linear(3, 1), torch.randn(400, 3)
    targets = inputs[:, :1] + 2
    function = {
        "closes over": lambda model, z: model(z) - targets,
        "slices": lambda model, z: model(z) - targets[: len(z)],
        "dropout": lambda model, z: nn.functional.dropout(model(z) - z[:, :1] - 2),
    }[fault]
    with pytest.warns(UserWarning, match="same rows") as caught:
        history = solve(
            TRSQP(model.parameters()), lambda: MeanSquare(per_point(function, model, inputs)), 20
        )
    assert len(caught) == 1 and {report.rows for report in history} == {400}
    close(flat(model), [1, 0, 0, 2])


@pytest.mark.parametrize(
    "options", [{"rules": "storm"}, {"hessian": "exact"}, {"method": "composite"}], ids=str
)
def test_other_options_use_all_the_rows(options):
    problem = Laplace(300)
    assert solve(TRSQP(problem.model.parameters(), **options), problem.closure, 1)[0].rows == 420


def test_many_norm_constraints_keep_the_exact_projection():
    model, inputs = network(300), torch.rand(300, 2)

    def closure():
        return MeanSquare(per_point(misfit, model, inputs, harmonic(inputs))), model[
            0
        ].weight.square().sum(1) - 1

    assert solve(TRSQP(model.parameters()), closure, 1)[0].method == "composite"


@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize(
    ("message", "spoil"),
    [
        (
            "coupled",
            lambda p, _: MeanSquare(per_point(lambda m, z: m(z) - m(z).mean(), p.model, p.points)),
        ),
        (
            "loss is not finite",
            lambda p, _: MeanSquare(per_point(lambda m, z: m(z) / 0, p.model, p.points)),
        ),
        ("stale", lambda p, old: (p.closure()[0], old)),
        ("Cut off", lambda p, old: (p.closure()[0], old.detach())),
        ("called backward", lambda p, _: p.closure()[0].value().backward()),
    ],
)
def test_a_bad_closure_is_named_and_changes_nothing(message, spoil, steps):
    problem = Laplace(300)
    optimizer = TRSQP(problem.model.parameters())
    for _ in range(steps):
        optimizer.step(lambda: (problem.closure()[0], problem.model(problem.edge[:2])))
    before, old = (
        copy.deepcopy((flat(problem.model), optimizer.state_dict())),
        problem.model(problem.edge[:2]),
    )
    with (
        pytest.raises((ValueError, RuntimeError), match=message),
        warnings.catch_warnings(action="ignore"),
    ):
        optimizer.step(lambda: spoil(problem, old))
    assert_identical((flat(problem.model), optimizer.state_dict()), before)


def test_a_step_out_of_the_domain_of_a_row_that_it_did_not_draw_is_undone():
    model, inputs = nn.Linear(1, 1, bias=False), torch.ones(5000, 1)
    nn.init.zeros_(model.weight)
    limits = torch.full([5000, 1], 10.0).index_fill(0, torch.tensor([7]), 0.9)

    def residual(model, z, limit):
        return model(z) - 1 + 0 * (limit - model(z)).sqrt()

    history = solve(
        TRSQP(model.parameters()),
        lambda: MeanSquare(per_point(residual, model, inputs, limits)),
        80,
    )
    losses = [report.loss for report in history]
    passed = next(step for step, loss in enumerate(losses) if loss < 0.01)
    assert len(history) == 80 and max(losses[passed:]) > 0.01  # it came back, and raised nothing


def test_lr_bounds_every_step_and_the_terms_may_change():
    problem = Laplace()
    optimizer = TRSQP(problem.model.parameters())
    for step, rate in enumerate([0.01, 0.1, 0, 0.05, 0.05, 0.05]):
        optimizer.param_groups[0]["lr"], before = rate, flat(problem.model)
        optimizer.step(lambda: problem.closure()[: 1 if step == 4 else 2])
        length = (flat(problem.model) - before).norm()
        assert (0 < length <= rate if rate else length == 0) and optimizer.report.rows < 500
        assert (optimizer.multipliers is None) == (step == 4)


@given(st.integers(0, 1000), st.integers(5, 150))
def test_a_draw_has_the_rows_asked_for_and_an_unbiased_sum(seed, rows):
    torch.manual_seed(seed)
    terms = [Term(LOSS, 0, 3, (60,)), Term(EQUALITY, None, 1, (20,))]
    tables = [torch.randn(60, 3) ** 3, torch.randn(20, 1)]
    points, generator = [torch.randperm(60), torch.randperm(20)], torch.Generator(tables[0].device)
    values = [table[chosen] for table, chosen in zip(tables, points, strict=True)]
    reading = Reading(tuple(terms), [LocalRows(table, []) for table in values])
    refreshed = candidates.CandidateSet.empty(terms, tables[0]).refreshed(points, reading, 0, rows)
    sums = []
    for number in range(100):
        draw = refreshed.draw(rows, [False, False], generator.manual_seed(number))
        drawn = torch.cat(
            [table[tuple(picks)] for table, picks in zip(tables, draw.picks, strict=True)]
        )
        assert 0.95 * rows - 2 <= len(drawn) <= rows + 2
        sums.append((draw.scales * drawn).square().sum())
    sums = torch.stack(sums)
    close(
        sums.mean(), sum(table.square().sum() for table in tables), 0.5 * sums.std().item() + 1e-9
    )


@pytest.mark.parametrize("count", [200, 300], ids=["all rows", "subsampled"])
@pytest.mark.long
def test_an_equation_that_the_network_meets_only_nearly_leaves_the_fit_alone(count):
    model, points, places = network(7, 7), torch.rand(count, 2), torch.rand(100, 2)
    readings = harmonic(places) + 0.1 * torch.randn(100, 1)

    def closure():
        return MeanSquare(per_point(misfit, model, places, readings)), per_point(
            laplacian, model, points
        )

    optimizer = TRSQP(model.parameters())
    with pytest.warns(UserWarning, match="nearly_feasible, with a violation of"):
        history = fit(optimizer, closure, steps=1000)
    assert history[-1].status is Status.NEARLY_FEASIBLE and (history[0].rows < 300) == (
        count == 300
    )
    assert error(model) < 0.07 and optimizer.report.violation < 1e-3


def test_a_constraint_from_the_batch_goes_to_the_steps_that_filter_it():
    model = network(8)

    def closure(z):
        return MeanSquare(per_point(misfit, model, z, harmonic(z))), model(z).mean() - 1

    history = solve(TRSQP(model.parameters(), sampler=lambda n: torch.rand(n, 2)), closure, 12)
    assert history[0].method == "stabilized" and history[-1].method == "composite"


def test_a_small_network_is_subsampled_only_on_very_many_points(monkeypatch):
    monkeypatch.undo()
    for points, subsampled in ((2000, False), (3000, True)):
        problem = Laplace(points)
        report = solve(TRSQP(problem.model.parameters()), problem.closure, 1)[0]
        assert (report.rows < points) == subsampled


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_run_in_which_no_step_works_ends_in_a_final_status(dtype):
    model, inputs = nn.Linear(2, 1).to(dtype), torch.rand(1000, 2, dtype=dtype)
    start = flat(model)

    def closure():
        wall = 0 if torch.equal(flat(model), start) else torch.nan
        return MeanSquare(per_point(lambda model, z: model(z) - 3 + wall, model, inputs))

    history = solve(TRSQP(model.parameters()), closure, 120)
    assert history[0].rows < 1000 and torch.equal(flat(model), start)
    assert history[-1].status in (Status.STALLED, Status.PRECISION_LIMIT)


def test_many_models_and_shapes_are_fitted():
    """Layers other than Linear, tied weights, rows in three dimensions, and complex residuals."""
    shared = nn.Linear(8, 8)
    layers = nn.Linear(2, 8), nn.LayerNorm(8), shared, nn.Tanh(), shared, nn.Tanh(), nn.Linear(8, 4)
    model, points = nn.Sequential(*layers), torch.rand(600, 2)

    def turned(model, z):
        return torch.view_as_complex(model(z).view(-1, 2, 1, 2)) - (1j * z[..., None]).exp()

    def closure():
        decay = 1e-9 * MeanSquare(shared.bias)
        return 2 * MeanSquare(per_point(turned, model, points)) + decay + 1.0

    history = solve(TRSQP(model.parameters()), closure, 25)
    assert history[-1].rows < 2400 and closure().item() - 1 < 1e-5
    assert history[-1].loss == pytest.approx(1, abs=1e-4)


@pytest.mark.long
def test_a_far_constraint_is_not_reached_at_the_cost_of_the_loss():
    """u' = -u² / 10 from 30. With the row's full weight from the start, the median loss is 2e-3."""

    def equation(model, t):
        u, rate = derivatives(model, t)
        return rate + u**2 / 10

    ends = []
    for seed in range(3):
        torch.manual_seed(seed)
        model, times = network(16, 16, inputs=1), 3 * torch.rand(500, 1)

        def closure():
            return MeanSquare(per_point(equation, model, times)), model(torch.zeros(1, 1)) - 30

        ends.append(solve(TRSQP(model.parameters()), closure, 25)[-1])
    assert sorted(end.loss for end in ends)[1] < 5e-5 and max(end.violation for end in ends) < 1e-9
