"""Budgets that must hold on average, against problems whose solutions have a closed form."""

import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss, one_hot

from torch_trsqp import TRSQP, Expectation, TensorSampler, fit, log_step
from torch_trsqp.duals.expectations import Expectations
from torch_trsqp.duals.slopes import Slopes

from ..support import Run, assert_identical, close, flat, unit_rows, variable


class Shifted:
    """A network fits targets of mean 0.5. With its own mean held at m, λ is 2 (0.5 − m)."""

    def __init__(self, seed=0, **options):
        torch.manual_seed(seed)
        self.x = 2 * torch.rand(2048, 2) - 1
        self.y = self.x[:, :1] * self.x[:, 1:] + 0.1 * torch.randn(2048, 1)
        self.y += 0.5 - self.y.mean()
        self.model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 1))
        self.optimizer = TRSQP(self.model.parameters(), **options)

    def train(self, constraints, steps=200, units=1.0, scheduled=True):
        """`constraints` gives the slots from a batch's outputs and inputs. Returns the reports."""
        optimizer, reports = self.optimizer, []
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps) if scheduled else None
        for _ in range(steps):
            rows = torch.randint(2048, (128,))

            def closure(x=self.x[rows], y=self.y[rows]):
                outputs = self.model(x)
                return units * mse_loss(outputs, y), *constraints(outputs, x)

            optimizer.step(closure)
            reports.append(optimizer.report)
            if schedule:
                schedule.step()
        return reports

    def mean(self):
        return self.model(self.x).mean().item()


@pytest.mark.parametrize("slot", ["inequality", "equality", "plain"])
def test_the_mean_and_its_multiplier_are_the_closed_forms(slot):
    def constraints(outputs, _):
        rows = outputs.mean() - 0.2
        rows = rows if slot == "plain" else Expectation(rows)
        return (rows,) if slot == "equality" else (None, rows)

    run = Shifted()
    reports = run.train(constraints, 300)
    multiplier = run.optimizer.multipliers if slot == "equality" else run.optimizer.multipliers[1]
    margin = 0 if slot == "equality" else 0.006  # 1.5 standard errors of 75 batches
    assert run.mean() == pytest.approx(0.2 - margin, abs=0.01)
    assert multiplier == pytest.approx(0.6, rel=0.2)
    assert sum(report.closure_calls for report in reports[100:]) <= 1.25 * 200


def test_a_budget_with_room_to_spare_has_no_multiplier_and_no_violation():
    run = Shifted()
    reports = run.train(lambda outputs, _: (None, Expectation(outputs.mean() - 0.9)), 100)
    assert run.optimizer.multipliers[1] == 0 and reports[-1].violation == 0
    assert reports[-1].estimates["inequalities"] == pytest.approx((run.mean() - 0.9,), abs=0.02)


def test_no_unit_matters():
    def weights(loss, first, second):
        def constraints(outputs, _):
            rows = torch.stack([first * (outputs.mean() - 0.2), second * (outputs.var() - 0.02)])
            return None, Expectation(rows)

        run = Shifted()
        run.train(constraints, 40, loss)
        return flat(run.model)

    close(weights(2.0**10, 2.0**-7, 2.0**20), weights(1, 1, 1), 1e-9)


def test_exact_constraints_hold_beside_a_budget_at_no_more_closure_calls():
    run, worst = Shifted(), []

    def constraints(outputs, _):
        worst.append(unit_rows(run.model[0]).abs().max().item())
        return lambda: unit_rows(run.model[0]), Expectation(outputs.mean() - 0.2)

    run.train(constraints, 30, scheduled=False)
    reports = run.train(constraints, 170)
    assert unit_rows(run.model[0]).abs().max() < 1e-11 and run.mean() < 0.22
    assert sum(report.closure_calls for report in reports) <= 1.25 * len(reports)


@pytest.mark.parametrize("layers", [1, 2])
def test_the_strict_value_holds_and_not_its_stand_in(layers):
    x = torch.randn(4000, 3)
    y, last = (x.sum(1) + torch.randn(4000) > 0).to(x), nn.Linear(3, 1)
    model = last if layers == 1 else nn.Sequential(nn.Linear(3, 3), nn.Tanh(), last)
    optimizer = TRSQP(model.parameters(), sampler=TensorSampler(x, y), max_batch_size=256)

    def closure(batch):
        logits = model(batch[0])[:, 0]
        rate = Expectation(logits.sigmoid().mean() + 5, strict=(logits > 0).float().mean() - 0.2)
        return binary_cross_entropy_with_logits(logits, batch[1]), None, rate

    fit(optimizer, closure, steps=300)
    assert (model(x) > 0).float().mean().item() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("form", ["present", "zeros", "keys"])
@pytest.mark.quick(2)
def test_a_group_that_most_batches_lack_is_held_too(form):
    def constraints(outputs, x):
        members = one_hot((x[:, 0] > 0.992).long(), 2).to(x)  # the second has 0.4% of the samples
        counts = members.sum(0)
        rows = (outputs[:, 0] @ members) / counts.clamp(min=1) - 0.2
        if form == "present":
            return None, Expectation(rows, present=counts > 0)
        if form == "zeros":
            return None, Expectation(rows.where(counts > 0, 0))
        return None, {key: Expectation(rows[key]) for key in range(2) if counts[key]}

    run = Shifted()
    reports = run.train(constraints, 400)
    rare = run.model(run.x[run.x[:, 0] > 0.992]).mean().item()
    assert rare < 0.25 and 0.15 < run.mean() < 0.21 and len(run.optimizer.multipliers[1]) == 2
    assert [*reports[-1].estimates.values()][-1][-1] == pytest.approx(rare - 0.2, abs=0.1)


def test_a_budget_that_is_removed_leaves_the_report():
    run = Shifted()
    run.train(
        lambda outputs, _: (None, {"old": Expectation(outputs.mean() + 1)}), 5, scheduled=False
    )
    reports = run.train(lambda *_: (None, {}), 30, scheduled=False)
    assert reports[0].violation > 0.5 and reports[-1].violation == 0


@pytest.mark.parametrize(("scheduled", "early", "steps"), [(True, 60, 300), (False, 200, 600)])
@pytest.mark.quick(1)
def test_a_budget_on_the_weights_is_approached_and_never_overshot(scheduled, early, steps):
    run, path = Shifted(), []
    first = run.model[0].weight.square().mean().item()

    def constraints(*_):
        size = run.model[0].weight.square().mean()
        path.append(size.item() / first)
        return None, Expectation(size - first / 5)

    with warnings.catch_warnings(action="error"):
        run.train(constraints, steps, scheduled=scheduled)
    assert min(path[:early]) > 0.5 and min(path) > 0.15 and path[-1] == pytest.approx(0.2, abs=0.01)


def test_a_loss_that_starts_at_its_minimum_gives_way():
    run = Shifted()
    run.y = run.model(run.x).detach()
    bound = run.mean() - 0.3
    run.train(lambda outputs, _: (None, Expectation(outputs.mean() - bound)), 300)
    assert run.mean() == pytest.approx(bound, abs=0.02)


@pytest.mark.parametrize(
    ("options", "scheduled", "steps"),
    [({}, True, 100), ({}, False, 402), ({"solver": "sqp"}, False, 202)],
)
@pytest.mark.quick(2)
def test_a_budget_that_cannot_be_met_is_named_once(options, scheduled, steps):
    def constraints(outputs, _):
        rows = {"easy": outputs.mean() - 5, "hopeless": outputs.square().mean() + 0.3}
        return None, {name: Expectation(own) for name, own in rows.items()}

    run = Shifted(**options)
    with pytest.warns(UserWarning, match="inequalities/hopeless is still violated") as caught:
        run.train(constraints, steps, scheduled=scheduled)
    assert len(caught) == 1 and flat(run.model).isfinite().all()


def test_a_budget_that_is_met_gets_no_warning_and_a_quiet_estimate():
    class Writer(dict):
        def add_scalar(self, tag, value, _):
            self[tag] = value

    run, writer, seen = Shifted(), Writer(), []

    def constraints(outputs, x):
        seen.append(outputs.mean().item() + x.mean().item() - 0.2)
        return None, {"mean": Expectation(outputs.mean() + x.mean() - torch.tensor([0.2, 9]))}

    with warnings.catch_warnings(action="error"):
        reports = run.train(constraints, 300)
    estimates = np.array([report.estimates["inequalities/mean"][0] for report in reports[-100:]])
    assert estimates.std() < np.std(seen[-100:]) / 2 and abs(estimates.mean()) < 0.02
    log_step(writer, run.optimizer)
    assert writer["estimate/inequalities/mean/0"] == estimates[-1]
    assert writer["estimate/inequalities/mean/1"] == pytest.approx(-8.8, abs=0.05)
    assert writer["violation/inequalities/mean"] == reports[-1].violation
    assert writer["multiplier/inequalities/mean"] == run.optimizer.multipliers[1]["mean"][0]


def test_a_small_problem_takes_sqp_steps_on_the_estimate():
    x = variable(0.0, 0.0)
    optimizer = TRSQP([x])
    for noise in 0.1 * torch.randn(80, 3):
        optimizer.step(
            lambda z=noise: ((x - 3 - z[:2]).square().sum(), Expectation(x[0] - 1 - z[2]))
        )
    assert optimizer.report.solver == "sqp" and x[0].item() == pytest.approx(1, abs=0.04)
    assert optimizer.report.violation == abs(optimizer.report.estimates["equalities"][0]) < 0.04


def test_chunks_give_the_steps_of_a_whole_batch():
    def weights(chunk_size):
        run = Shifted()
        options = {"sampler": TensorSampler(run.x, run.y), "batch_size": 64, "max_batch_size": 64}
        optimizer = TRSQP(run.model.parameters(), chunk_size=chunk_size, **options)

        def closure(batch):
            outputs = run.model(batch[0])
            return mse_loss(outputs, batch[1]), None, Expectation(outputs.mean() + 0.5)

        fit(optimizer, closure, steps=10)
        return flat(run.model)

    close(weights(25), weights(64), 1e-9)


def test_a_compiled_model_takes_the_same_steps():
    def weights(compiled):
        run = Shifted()
        layers = run.model
        run.model = torch.compile(layers, backend="aot_eager") if compiled else layers
        run.train(lambda outputs, _: (None, Expectation(outputs.mean() + 0.5)), 10)
        return flat(layers)

    close(weights(True), weights(False), 1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex128])
def test_any_dtype_and_an_infinite_bound(dtype):
    def constraints(outputs, _):
        rows = torch.stack([outputs.mean(), outputs.mean()]).to(dtype)
        if dtype.is_complex:
            return (Expectation(rows[0] * (1 + 1j) - (0.2 + 0.2j)),)
        return None, [Expectation(rows - torch.tensor([0.2, math.inf], dtype=dtype))]

    run = Shifted()
    run.train(constraints, 150)
    multipliers = run.optimizer.multipliers
    assert run.mean() == pytest.approx(0.2, abs=0.04)
    assert multipliers.is_complex() if dtype.is_complex else multipliers[1][0][1] == 0


BAD = {
    "value of inequalities is a dict": lambda rows: Expectation({"a": rows}),
    r"`strict`.*shape \(3,\)": lambda rows: Expectation(rows, rows.new_ones(3)),
    "`strict`.*is bool": lambda rows: Expectation(rows, rows > 0),
    "`present`.*is float64": lambda rows: Expectation(rows, present=rows),
    r"`present`.*shape \(3,\)": lambda rows: Expectation(rows, present=rows.new_ones(3) > 0),
    "`strict` of inequalities is not finite": lambda rows: Expectation(rows, rows * torch.nan),
    "inequalities is not finite": lambda rows: Expectation(rows * torch.nan),
    "gradient of inequalities": lambda rows: Expectation((0 * rows).sqrt() + 1),
    "Cut off from the graph: inequalities": lambda rows: Expectation(rows.detach()),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_declaration_is_named_and_changes_nothing(message):
    run = Run("network budgets").advance(2)
    before = run.snapshot()
    with pytest.raises((TypeError, ValueError), match=message):
        run.optimizer.step(
            lambda: (run.closure()[0], None, BAD[message](run.model(run.data[0]).mean(0)))
        )
    assert_identical(run.snapshot(), before)


def test_rows_that_come_and_go_without_names_are_refused():
    with pytest.raises(ValueError, match="shape changes with the batch.*`present`"):
        Shifted().train(lambda out, x: (None, Expectation(out[:4, 0][x[:4, 0] > -0.5])), 30)


@pytest.mark.parametrize("options", [{"rules": "storm"}, {"hessian": "exact"}])
def test_a_strict_value_is_never_ignored(options):
    x = variable(1.0)
    with pytest.raises(ValueError, match="strict value.*cannot use"):
        TRSQP([x], **options).step(lambda: (x @ x, Expectation(x - 2, x.detach().round() - 2)))


@given(st.integers(0, 2**16), st.floats(-6, 6))
@settings(max_examples=20)
def test_multipliers_stay_finite_and_signed_whatever_the_batches(seed, exponent):
    generator, slots = np.random.default_rng(seed), (("real", (2,)), ("real", (3,)))
    means = Expectations.starting().rearranged(slots).measured(Slopes(*np.ones((4, 5))))
    for _ in range(100):
        values = 10**exponent * (generator.standard_cauchy(5) + np.array([1, 0, 1, 0, -1]))
        before, present = means.integral, generator.random(5) < 0.7
        means = means.after_batch(values, present, 0.1, 0.0)
        assert (means.multipliers[2:] >= 0).all() and abs(means.multipliers).max() < 100
        assert (means.integral == before)[:2][~present[:2]].all()
