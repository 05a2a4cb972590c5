"""The benchmarks' own judges, noise model, baselines and statistics."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import budget_runs, cutest, deep, pinn_references
from benchmarks.budgets import PEERS
from benchmarks.cutest_problems import Problem, names
from benchmarks.formats import rounded
from benchmarks.paper.dense import trust_region
from benchmarks.paper.formulas import CUTEST, load
from benchmarks.paper.outcomes import ratio
from benchmarks.paper.problems import Gaussian, Logistic
from benchmarks.paper.runs import DEFAULT, SEVEN, TRUST_REGION, Case, Setting, build, run
from benchmarks.pinn_problems import cole_hopf
from benchmarks.weight_sets import SETS


def test_the_collections_have_their_stated_sizes():
    assert (len(names("equality")), len(names("hs"))) == (74, 93)


@pytest.mark.parametrize("name", ["HS7", "HS56", "HS71", "HS100"])
def test_the_judge_fails_the_start_and_passes_the_end(name, device):
    assert not Problem(name).solved(Problem(name).start)
    assert cutest.solve(name, None, "TRSQP", 600, device)[::2] == (True, "converged")


def test_the_judge_fails_a_saddle_point():
    assert [load("saddle").solved(np.array([end, 0.0])) for end in (1, -1)] == [False, True]


@pytest.mark.parametrize(
    "name", [own if own == "BT11" else pytest.param(own, marks=pytest.mark.long) for own in CUTEST]
)
def test_a_formula_is_the_problem_of_its_name(name):
    formula, original = load(name), Problem(name)
    x = np.random.default_rng(0).normal(size=len(original.start))
    for order in range(3):
        expected = original.derivative(order, x)
        np.testing.assert_allclose(formula.derivative(order, x), expected, atol=1e-9)


def test_burgers_reference_is_the_trapezoid_rules_to_rounding_even_in_the_shock():
    viscosity, foot = 0.01 / np.pi, np.linspace(-3, 3, 6001)
    x, t = np.meshgrid([-0.9, -0.01, 0.002, 0.004, 0.5], [0.01, 0.4, 1.0])
    x, t = x.reshape(-1, 1), t.reshape(-1, 1)
    potential = -np.cos(np.pi * foot) / np.pi - (x - foot) ** 2 / (2 * t)
    expected = (scipy.special.softmax(potential / (2 * viscosity), 1) * (x - foot) / t).sum(1)
    found = cole_hopf(torch.tensor(np.hstack([x, t])), viscosity)
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-12)


def test_the_cavitys_reference_has_the_published_backflow():
    """Botella and Peyret (1998) give −0.2140 at Re = 100, for a lid that is not rounded off."""
    side = np.linspace(0, 1, 101)
    u, v = pinn_references.cavity(100, side, degree=24).T.reshape(2, 101, 101)
    assert u[50].min() == pytest.approx(-0.214, abs=0.003) and abs(v[[0, -1]]).max() < 1e-3
    np.testing.assert_allclose(u[:, -1], pinn_references.lid_speed(side), atol=1e-9)


def test_the_spectral_reference_follows_a_closed_form():
    """u' = u − u², which is logistic growth at each place."""
    start = 0.5 + 0.1 * np.sin(np.linspace(0, 2 * np.pi, 256, endpoint=False))
    found = pinn_references._periodic(
        start, np.ones(129), lambda v: -np.fft.rfft(np.fft.irfft(v) ** 2), 100
    )
    exact = 1 / (1 + np.outer(1 / start - 1, np.exp(-np.linspace(0, 1, 51))))
    np.testing.assert_allclose(found, exact.reshape(-1, 1), atol=1e-9)


def derivatives(problem, at, batch):
    """Of the closure's loss, by autograd."""
    x = torch.tensor(at, requires_grad=True)
    loss = problem.closure(x, batch)[0].mean()
    (gradient,) = torch.autograd.grad(loss, x, create_graph=True)
    rows = [torch.autograd.grad(entry, x, retain_graph=True)[0] for entry in gradient]
    return [part.detach().cpu().numpy() for part in (loss, gradient, torch.stack(rows))]


def test_the_noise_has_the_papers_covariance():
    x = np.zeros(2)
    problem = Gaussian(load("saddle"), 4.0, x, np.random.default_rng(0))
    draws = [[problem.loss(k, x, problem(4)).flat for k in range(3)] for _ in range(5000)]
    gradient, hessian = [[2, 1], [1, 2]], [[1, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]]
    expected = scipy.linalg.block_diag(1, gradient, hessian)
    np.testing.assert_allclose(np.cov(np.transpose([*map(np.hstack, draws)])), expected, atol=0.1)


@pytest.mark.parametrize("setting", [Setting("HS7", 0.1), Setting("normal")])
def test_the_closure_and_the_numpy_estimates_agree(setting, device):
    problem, twin = (build(setting, None, device) for _ in "12")
    x, batch = np.linspace(-0.1, 0.2, len(problem.start)), problem(50)
    for order, found in enumerate(derivatives(problem, x, batch)):
        np.testing.assert_allclose(found, twin.loss(order, x, batch), atol=1e-12)


def test_the_logistic_residual_is_that_of_all_the_rows(device):
    problem = Logistic("normal", None, 0, device)
    x = np.linspace(-0.1, 0.2, 15)
    _, gradient, _ = derivatives(problem, x, problem(len(problem)))
    rows, violation = problem.constraints(1, x), problem.constraints(0, x)
    square = np.linalg.lstsq(rows.T, gradient)[1][0] + violation @ violation
    assert problem.kkt_residual(x) == pytest.approx(square**0.5)


@given(st.integers(0, 2**31), st.floats(1e-9, 10))
def test_the_dense_subproblem_meets_the_conditions_for_a_global_minimum(seed, radius):
    values, slopes = np.random.default_rng(seed).normal(size=(2, 3))
    u = trust_region(values := np.sort(values), slopes, radius)
    shifts, length = -slopes / u - values, np.linalg.norm(u)
    assert shifts == pytest.approx(shifts[0], rel=1e-6, abs=1e-9)
    assert shifts[0] >= max(0, -values[0]) - 1e-9
    assert length == pytest.approx(radius) or (length < radius and abs(shifts[0]) < 1e-9)


@pytest.mark.parametrize(
    ("method", "dense"),
    [(own, True) for own in SEVEN]
    + [pytest.param(own, False, marks=pytest.mark.long) for own in (*TRUST_REGION, DEFAULT)],
)
def test_every_method_solves_a_problem_with_little_noise(method, dense, device):
    found = run(Case(Setting("HS42", 1e-8), method, 300, dense), None, device)
    assert found.residuals[0] > 1 and found.residuals[-1] <= 1e-4 < found.residuals[-2]


def test_a_long_run_is_thinned_and_holds_the_ends_of_shorter_ones():
    setting = Setting("HS49", 0.1, "random")
    long, short = (run(Case(setting, "Id", steps, True), None, "cpu") for steps in (601, 400))
    assert len(long.steps) < 450 and long.at(10_000).steps == 601
    assert long.at(400).residuals == short.residuals[-1]


@pytest.mark.long
def test_equal_time_stays_fair_when_the_machine_slows_down(monkeypatch):
    machine = SimpleNamespace(now=0, perf_counter=lambda: machine.now)
    places = {}

    def costing(seconds):
        def solver(task, _):
            def step(_, used):
                places.setdefault(id(task), []).append(used)
                machine.now += seconds * (1 if machine.now < 800 else 3)  # from halfway on

            return step

        return solver

    for name, value in {"time": machine, "adam": costing(1), "trsqp": costing(4)}.items():
        monkeypatch.setattr(deep, name, value)
    found = deep.run("text", 0, deep.Sources(None, None, "cpu"), [])
    assert [sum(outcome.seconds) for outcome in found.values()] == [200 + 3 * 200] * 4
    assert list(places.values())[-1] == [step / 100 for step in range(100)]


@pytest.mark.parametrize("name", SETS)
def test_a_peers_projection_is_feasible_and_leaves_a_normal(name):
    own, (target, other) = SETS[name], torch.randn(2, 6, 6)
    nearest, feasible = own.project(target.clone()), own.project(other)
    assert own.violation(nearest) < 1e-5 < own.violation(target)
    assert name == "orthogonal" or ((target - nearest) * (feasible - nearest)).sum() < 1e-9


def test_a_ratios_interval_is_that_of_a_paired_test():
    ours, theirs = np.random.default_rng(0).lognormal([[[0.0]], [[2.0]]], size=(2, 12, 1))
    low, high = np.exp(scipy.stats.ttest_rel(*np.log([ours, theirs])[..., 0]).confidence_interval())
    interval = f"({rounded(low)}–{rounded(high)})"
    assert ratio(ours, theirs) == f"**{rounded((low * high) ** 0.5)}** {interval}"
    assert ratio(1e-9 * ours, 1e-9 * theirs) == "1 (1–1)"


@pytest.mark.long
@pytest.mark.parametrize("method", [*PEERS["parametric_qp"], budget_runs.Ours()], ids=repr)
def test_each_method_nearly_solves_the_parametric_program(method):
    torch.set_default_dtype(torch.float32)
    objective, violation = budget_runs.run("parametric_qp", method, 0, None).train
    assert objective < -9.9 and violation < 2
