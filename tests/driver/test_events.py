"""`solver=`, and what a report says of the solver, the closure's calls and the decisions."""

import logging

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP, MeanSquare, Status, TensorSampler, per_point

from ..support import (
    Run,
    assert_identical,
    close,
    flat,
    regression,
    saddle,
    solve,
    unit_rows,
    variable,
)


def said(reports, words):
    """The steps that have an event with these words."""
    return [report.step for report in reports if any(words in line for line in report.events)]


def test_the_core_regimes_take_every_path_and_report_each_choice_and_call(caplog):
    paths, events = set(), ""
    caplog.set_level(logging.INFO, "torch_trsqp")
    for regime in Run.CORE:
        run, last = Run(regime), None
        for step in range(1, 7):
            calls = []
            caplog.clear()
            run.optimizer.step(lambda *batch: calls.append(None) or run.closure(*batch))
            report = run.optimizer.report
            assert report.closure_calls == len(calls)
            assert caplog.messages == [f"Step {step}: {line}" for line in report.events]
            assert bool(said([report], "Solver ")) == (last != (report.solver, report.hessian))
            assert all(len(str(line).splitlines()) == 1 for line in report.events)
            last, events = (report.solver, report.hessian), events + " ".join(report.events)
            paths.add(f"{report.solver} {report.hessian} {report.method}")
        assert report.events == (), regime
    assert paths == {
        "storm exact composite",
        "sqp exact composite",
        "sqp diagonal composite",
        "sqp kronecker composite",
        "sqp gauss-newton stabilized",
        "projected kronecker composite",
        "subsampled gauss-newton stabilized",
    }
    assert all(
        word in events for word in ("units", "smoothed", "each sample", "noise", "on average")
    )


def test_a_step_that_fails_logs_nothing(caplog):
    caplog.set_level(logging.INFO, "torch_trsqp")
    x = variable(3e6, 1.0)
    with pytest.raises(KeyError):
        TRSQP([x]).step(lambda: x @ x if x[1] == 1 else {}["missing"])
    assert not caplog.messages


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda run: run.model[0].bias.data.add_(0.1), "weights were moved"),
        (lambda run: run.data[1].add_(0.1), "problem has changed"),
        (lambda run: run.model[0].bias.requires_grad_(False), "Other parameters"),
        (lambda run: setattr(run, "regime", "inequalities"), "other names or shapes"),
        (
            lambda run: setattr(
                run, "data", [own.to(run.model.float()[0].bias) for own in run.data]
            ),
            "float32",
        ),
    ],
)
def test_each_change_to_the_problem_is_said_once(change, words):
    run = Run("exact").advance(12)
    change(run)
    assert said(solve(run.optimizer, run.closure, 3), words) == [13]


def test_a_step_that_is_repeated_says_why_and_counts_all_its_calls():
    x, sizes = variable(0.0), []

    def closure(batch):
        sizes.append(len(batch[0]))
        if sizes[-1] > 40:
            raise torch.OutOfMemoryError
        return (x - batch[0]).square()

    (report,) = solve(TRSQP([x], sampler=TensorSampler(torch.arange(64.0))), closure, 1)
    assert said([report], "32 samples at most") and report.closure_calls == len(sizes)


def test_a_network_goes_to_newton_steps_when_the_noise_ends_and_back_when_it_returns():
    run = Run("network").advance(3)
    quiet = solve(run.optimizer, lambda: run.closure(run.data), 6)
    noisy = solve(run.optimizer, run.closure, 3)
    assert [reports[-1].solver for reports in (quiet, noisy)] == ["sqp", "projected"]
    assert len(said(quiet, "Solver 'sqp'")) == len(said(noisy, "Solver 'projected'")) == 1


def test_a_closure_that_repeats_again_gets_its_factors_back():
    run, own = Run("network"), torch.Generator(torch.get_default_device()).manual_seed(0)
    wild = solve(run.optimizer, lambda: run.closure()[0] + torch.randn((), generator=own), 12)
    assert wild[-1].hessian == "diagonal" and said(wild, "does not repeat")
    solve(run.optimizer, lambda: run.closure(run.data)[0], 2)
    assert solve(run.optimizer, lambda: run.closure()[0], 3)[-1].solver == "projected"


def test_a_projection_that_failed_is_tried_again():
    run = Run("network")
    level = -2

    def closure():
        return run.closure()[0], lambda: unit_rows(run.model[-1]) - level

    (first,) = solve(run.optimizer, closure, 1)
    assert first.solver == "sqp" and said([first], "projected solver stood down")
    run.optimizer.step(lambda: run.closure()[0])
    assert solve(run.optimizer, run.closure, 4)[-1].solver == "projected"


def test_the_stabilized_method_ends_with_the_constraints_that_needed_it():
    x, optimizer = (x := torch.zeros(12, requires_grad=True)), TRSQP([x])
    hilbert = 1 / (1 + torch.arange(8.0)[:, None] + torch.arange(12.0))
    first = solve(optimizer, lambda: (x @ x, hilbert @ (x - 1)), 12)
    second = solve(optimizer, lambda: (x @ x, x.sum() - 12))
    assert said(first, "ill-conditioned") == [1] and first[-1].method == "stabilized"
    assert said(second, "Method 'composite'") and second[-1].status is Status.CONVERGED
    close(x, torch.ones(12))


class Fit:
    """Least squares on enough weights and points to be subsampled."""

    def __init__(self, **options):
        self.model, self.points = nn.Linear(40, 40), torch.randn(300, 40)
        self.optimizer, self.factor = TRSQP(self.model.parameters(), **options), 2.0

    def closure(self):
        return MeanSquare(
            per_point(lambda net, z: net(z) - self.factor * z, self.model, self.points)
        )

    def solvers(self, steps):
        self.reports = solve(self.optimizer, self.closure, steps)
        return [report.solver for report in self.reports]


@pytest.mark.long
def test_subsampling_hands_over_for_the_termination_test_and_returns_for_a_new_problem():
    fit = Fit(tolerance=1e3, order=1)
    assert fit.solvers(5) == ["sqp", "sqp"] and fit.optimizer.converged
    assert said(fit.reports, "subsampled solver stood down, because the tolerance") == [1]
    fit.factor = 1e5
    assert fit.solvers(2) == ["sqp", "subsampled"]


def test_subsampling_yields_to_a_weight_decay_for_as_long_as_that_lasts():
    fit, seen = Fit(), []
    for decay in (0, 0.1, 0):
        fit.optimizer.param_groups[0]["weight_decay"] = decay
        seen += fit.solvers(1)
        assert said(fit.reports, "weight decay" if decay else "many points")
    assert seen == ["subsampled", "sqp", "subsampled"]


@pytest.mark.parametrize(
    ("regime", "solver"), [("exact", "sqp"), ("network", "projected"), ("subsampled", "subsampled")]
)
def test_naming_the_solver_that_auto_chose_changes_nothing(regime, solver):
    run = Run(regime, solver=solver).advance(5)
    assert torch.equal(flat(run.model), flat(Run(regime).advance(5).model))


@pytest.mark.parametrize(
    ("regime", "solver"),
    [
        ("network", "sqp"),
        pytest.param("subsampled", "sqp", marks=pytest.mark.long),
        ("exact", "projected"),
        ("own loop", "projected"),
        ("least squares", "subsampled"),
    ],
)
def test_a_solver_that_is_given_takes_every_step_and_trains(regime, solver):
    run = Run(regime, solver=solver)
    reports = solve(run.optimizer, run.closure, 4 if regime == "subsampled" else 40)
    assert {report.solver for report in reports} == {solver} and said(reports, "was given")
    inputs, targets = run.data
    assert mse_loss(run.model(inputs), targets) < 0.9 * mse_loss(Run(regime).model(inputs), targets)
    assert regime == "subsampled" or reports[-1].violation < 1e-8


@pytest.mark.parametrize("solver", ["projected", "subsampled"])
def test_a_solver_that_is_given_only_reports_at_a_rate_of_zero(solver):
    run = Run("least squares", solver=solver)
    start, run.optimizer.param_groups[0]["lr"] = flat(run.model), 0
    report = run.advance(1).optimizer.report
    assert (report.solver, report.kind) == (solver, "none") and torch.equal(flat(run.model), start)
    run.optimizer.param_groups[0]["lr"] = 10
    assert run.advance(12).optimizer.report.violation < 1e-6


@pytest.mark.parametrize(
    ("solver", "closure", "reason"),
    [
        ("subsampled", lambda net, x, y: mse_loss(net(x), y), "does not call per_point. "),
        (
            "subsampled",
            lambda net, x, y: per_point(lambda n, z: n(z), net, x).square().mean(),
            "MeanSquare",
        ),
        (
            "projected",
            lambda net, x, y: (mse_loss(net(x), y), unit_rows(net) + 2),
            "meets the constraints",
        ),
    ],
)
def test_a_solver_that_cannot_take_the_problem_says_why_and_changes_nothing(
    solver, closure, reason
):
    model = nn.Linear(3, 2)
    optimizer = TRSQP(model.parameters(), solver=solver)
    with pytest.raises(ValueError, match=f"solver='{solver}' cannot.*{reason}.*solver='auto'"):
        for _ in range(2):
            before, batch = (flat(model), optimizer.state_dict()), regression(20)
            optimizer.step(lambda: closure(model, *batch))
    assert_identical((flat(model), optimizer.state_dict()), before)


def test_the_solver_is_saved_with_the_other_options():
    x = variable(0.5, 0.5)
    optimizer = TRSQP([x])
    optimizer.load_state_dict(TRSQP([x], solver="projected").state_dict())
    assert solve(optimizer, lambda: saddle(x), 1)[0].solver == "projected"
