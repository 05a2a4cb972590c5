"""The paper's rules, held against the paper's own conditions."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.paper import dense
from benchmarks.paper.formulas import SADDLE, Formula, load
from benchmarks.paper.problems import Gaussian
from benchmarks.paper.runs import TRUST_REGION, Case, Setting, run
from torch_trsqp import TRSQP
from torch_trsqp.solvers.storm import Storm

from ..support import close, saddle, solve, variable


def curved(x):
    loss = (x[0] - 1) ** 2 + x[1] * x[2] - x[3].cos() + 0.1 * x[4] ** 4 + x[0] * x[4]
    return loss, torch.stack([x @ x - 4, x[0] * x[1] - x[2] + 0.3])


CURVED = "(a-1)**2 + b*c - cos(d) + e**4/10 + a*e, a**2+b**2+c**2+d**2+e**2 - 4, a*b - c + 0.3"


def run_side_by_side(reference, optimizer, closure, steps):
    """Returns the kinds of step that were taken."""
    seen = set()
    for _ in range(steps):
        radius = reference.radius
        reference.step()
        optimizer.step(closure)
        report, expected = optimizer.report, (reference.kind, reference.corrected)
        assert (report.radius, report.kind, report.corrected) == (pytest.approx(radius), *expected)
        close(optimizer.param_groups[0]["params"][0], reference.x, 1e-8)
        seen |= {report.kind, "corrected" if report.corrected else report.kind}
    return seen


@pytest.mark.parametrize(
    ("problem", "formula", "start", "method", "features"),
    [
        (curved, CURVED, [1.5, -0.5, 1.0, 2.0, 0.3], "Id", {"none", "gradient"}),
        (curved, CURVED, [1.5, -0.5, 1.0, 2.0, 0.3], "STORM2", {"none", "gradient"}),
        (saddle, SADDLE, [1.002, 0.003], "STORM2", {"none", "gradient", "eigen", "corrected"}),
    ],
)
def test_a_whole_run_matches_the_dense_reference(problem, formula, start, method, features):
    x, start, options = variable(*start), np.array(start), TRUST_REGION[method]
    exact = Gaussian(Formula(formula, start), 0.0, start, np.random.default_rng(0))
    optimizer = TRSQP([x], rules="storm", order=options["order"])
    seen = run_side_by_side(dense.Storm(exact, **options), optimizer, lambda: problem(x), 30)
    assert features <= seen


class Replayed(Gaussian):
    """Each batch adds a quadratic of its own, so that two solvers meet the same noise."""

    def __call__(self, size):
        spread = super().__call__(size)
        return tuple(spread * self.noise(order) for order in range(3))

    def loss(self, order, x, batch):
        a, b, c = batch
        added = a + b @ x + x @ c @ x / 2, b + c @ x, c
        return self.problem.derivative(order, x)[0] + added[order]


@pytest.mark.parametrize("method", TRUST_REGION)
@pytest.mark.parametrize(
    "name", ["HS7", *(pytest.param(own, marks=pytest.mark.long) for own in ("HS78", "BT6"))]
)
@pytest.mark.quick(2)
def test_a_noisy_run_matches_the_dense_reference(name, method):
    problem, options = load(name), TRUST_REGION[method]
    ours, theirs = (Replayed(problem, 0.1, problem.start, np.random.default_rng(0)) for _ in "12")
    x, batches = variable(*problem.start), []

    def sampler(size):
        batches.append(ours(size))
        return len(batches) - 1

    def closure(number):
        (a, b, c), rows = map(x.new_tensor, batches[number]), problem.rows(x)
        return rows[0] + a + b @ x + x @ c @ x / 2, rows[1:]

    optimizer = TRSQP([x], rules="storm", sampler=sampler, **options)
    run_side_by_side(dense.Storm(theirs, **options), optimizer, closure, 60)
    assert ours.samples == theirs.samples


@pytest.mark.parametrize("method", ["Id", "STORM2"])
def test_batches_that_agree_at_the_start_do_not_restart_the_radius(method, device):
    """At zero weights every batch has the logistic loss log 2, so the noise shows only later."""
    cases = (Case(Setting("normal"), method, 12, transcribed) for transcribed in (False, True))
    ours, theirs = (run(case, None, device) for case in cases)
    assert ours.samples.tolist() == theirs.samples.tolist()
    assert ours.residuals == pytest.approx(theirs.residuals)


class Quadratic:
    """A random problem with its derivatives at zero, and the first step that storm proposes."""

    def __init__(self, seed, radius, slope, loss_unit=1.0, row_unit=1.0, order=2):
        torch.manual_seed(seed)
        root = torch.randn(6, 6)
        self.H, self.g = loss_unit * (root + root.T), loss_unit * slope * torch.randn(6)
        self.G, self.c = row_unit * torch.randn(2, 6), row_unit * slope * torch.randn(2)
        self.Z = torch.tensor(scipy.linalg.null_space(self.G.cpu()))
        self.tau = max(0, -torch.linalg.eigvalsh(self.Z.T @ self.H @ self.Z)[0].item())
        x, measure = torch.zeros(6, requires_grad=True), Storm._measure

        def spy(storm, proposal):
            self.kind, self.step, self.mu = proposal.kind, proposal.step, storm._state.storm.penalty
            return measure(storm, proposal)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Storm, "_measure", spy)
            optimizer = TRSQP(
                [x],
                rules="storm",
                order=order,
                hessian="exact",
                radius=radius,
                constants={"eta": 1e-12},
            )
            optimizer.step(lambda: (self.g @ x + x @ self.H @ x / 2, self.c + self.G @ x))
        self.u = self.Z.T @ self.step
        self.normal = self.step - self.Z @ self.u


seeds, radii, slopes = st.integers(0, 2**31), st.floats(0.01, 4), st.sampled_from([1e-3, 1.0, 30.0])


@given(seeds, radii, slopes)
def test_each_step_meets_its_conditions_and_the_bound_on_pred(seed, radius, slope):
    p = Quadratic(seed, radius, slope)
    size, optimality = torch.linalg.matrix_norm(p.H, 2), (p.Z.T @ p.g).norm()
    kkt = math.hypot(optimality, p.c.norm())
    gains = kkt * min(radius, kkt / size), p.tau * radius * (radius + p.c.norm())
    assert p.kind == ("gradient" if gains[0] >= gains[1] else "eigen")

    shares = (
        p.c.norm() / torch.linalg.matrix_norm(p.G, 2),
        (p.tau if p.kind == "eigen" else optimality) / size,
    )
    normal_radius, room = (radius * share / math.hypot(*shares) for share in shares)
    shortest = -torch.linalg.pinv(p.G) @ p.c
    close(p.normal, shortest * min(1, normal_radius / shortest.norm()), 1e-9)
    reduced, gradient = p.Z.T @ p.H @ p.Z, p.Z.T @ (p.g + p.H @ p.normal)
    assert p.u.norm() <= room * (1 + 1e-9)
    if p.kind == "gradient":
        cauchy = (
            gradient.norm() * min(room, gradient.norm() / torch.linalg.matrix_norm(reduced, 2)) / 2
        )
        assert gradient @ p.u + p.u @ reduced @ p.u / 2 <= -cauchy * (1 - 1e-9)
    else:
        assert gradient @ p.u <= 0
        assert p.u @ reduced @ p.u <= -p.tau * room**2 * (1 - 1e-9)

    model = p.g @ p.step + p.step @ p.H @ p.step / 2
    fall = (p.c + p.G @ p.step).norm() - p.c.norm()
    assert model + p.mu * fall <= -max(gains) / 2 * (1 - 1e-9)
    assert p.mu == 1 or model + p.mu / 1.2 * fall > -max(gains) / 2


@given(seeds, radii, st.floats(1e-3, 1e3), st.floats(1e-3, 1e3))
def test_the_radius_split_is_scale_invariant(seed, radius, loss_unit, row_unit):
    plain, scaled = (
        Quadratic(seed, radius, 1.0, *units, order=1) for units in ((), (loss_unit, row_unit))
    )
    close(scaled.step, plain.step, 1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_batch_sizes_and_reliability_follow_the_formulas(order):
    x, drawn, accuracy = variable(3.0, 2.0), [], {"kappa_g": 0.5, "kappa_h": 0.3, "kappa_f": 0.6}
    optimizer = TRSQP([x], rules="storm", order=order, sampler=drawn.append, constants=accuracy)
    reliability, capped = 1.0, False
    for _ in range(30):
        drawn.clear()
        optimizer.step(lambda _: saddle(x))
        report = optimizer.report
        wanted = [0.5 * report.radius**order] + [0.3 * report.radius] * (order - 1)
        if report.kind != "none":
            wanted.append(min(0.6 * report.radius ** (order + 1), reliability))
        assert drawn == [min(10_000, math.ceil(5 / (0.9 * a**2))) for a in wanted]
        updated = optimizer.state_dict()["trsqp"]["state"]["storm"]["reliability"]
        allowed = [1.5, 1 / 1.5] if report.accepted else [1 / 1.5]
        assert any(updated == pytest.approx(reliability * factor) for factor in allowed)
        reliability, capped = updated, capped or 10_000 in drawn
    assert capped


@pytest.mark.parametrize(("epsilon", "factor"), [(0.4, 1.5), (0.6, 1 / 1.5)])
def test_a_step_is_reliable_if_pred_exceeds_the_reliability_parameter(epsilon, factor):
    x = variable(1.0)  # Pred is -1/2
    optimizer = TRSQP([x], rules="storm", constants={"epsilon_0": epsilon})
    optimizer.step(lambda: x @ x / 2)
    assert optimizer.state_dict()["trsqp"]["state"]["storm"]["reliability"] == pytest.approx(
        epsilon * factor
    )


def test_a_zero_hessian_and_a_feasible_point_do_not_break_the_rules():
    x = variable(0.0, 0.0)
    history = solve(TRSQP([x], rules="storm"), lambda: (x[0], x[1] - 0.1 * x[0]), 8)
    assert all(report.accepted for report in history[:3])
    assert x[0] < -5 and abs(x[1] - 0.1 * x[0]) < 1e-12


@pytest.mark.parametrize("hessian", ["identity", "sr1", "exact", "averaged", "diagonal"])
def test_first_order_models_reach_the_minimum(hessian):
    x = variable(-0.5, 1.5)
    solve(
        TRSQP([x], rules="storm", order=1, hessian=hessian, tolerance=1e-6), lambda: saddle(x), 600
    )
    close(x, [-1, 0], 1e-4)


def test_inequalities_are_refused():
    x = variable(1.0)
    with pytest.raises(ValueError, match="no inequalities.*adaptive"):
        TRSQP([x], rules="storm").step(lambda: (x.sum(), None, -x))
