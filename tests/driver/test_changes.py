"""What each part forgets, and that equivalent programs agree."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP, Status
from torch_trsqp.problem.history import Clock
from torch_trsqp.runtime.change import Change, Pause
from torch_trsqp.state import State
from torch_trsqp.steps.termination import Progress

from ..support import Run, close, flat, regression, solve, unit_rows

PER_WEIGHT = {"endpoint", "hessian", "average", "noise_radius"}
PER_CONSTRAINT = {"constraints", "jacobian", "composite", "estimator"}


@cache
def busy_state():
    return Run("batch constraints", solver="sqp").advance(6).optimizer._state


@pytest.mark.parametrize(
    ("change", "forgotten"),
    [
        (Change.BATCH, set()),
        (Change.WEIGHTS, set()),
        (Change.PROBLEM, {"trust_radius", "divergence"}),
        (Change.SETTLED, {"divergence"}),
        (
            Change.PROBLEM | Change.RESUMED,
            {"trust_radius", "noise_radius", "hessian", "divergence"},
        ),
        (Change.PARAMETERS, PER_WEIGHT),
        (Change.LAYOUT, PER_CONSTRAINT | {"divergence"}),
        (Change.PRECISION, {"endpoint"}),
        (Change.SMOOTHING, {"endpoint"}),
        (Change.FORMULATION, PER_WEIGHT | PER_CONSTRAINT | {"trust_radius"}),
    ],
)
def test_a_change_resets_the_parts_that_it_makes_void(change, forgotten):
    before, after, new = busy_state(), replace(busy_state()), State(seed=0)
    after.announce(change)
    used = [name for name in vars(new) if repr(vars(before)[name]) != repr(vars(new)[name])]
    reset = {name for name in used if repr(vars(after)[name]) == repr(vars(new)[name])}
    assert reset == forgotten | {"progress"}
    assert (after.endpoint.step is None) == (change is Change.WEIGHTS or "endpoint" in forgotten)


def test_a_new_problem_after_a_final_status_also_resets_the_radius_under_noise():
    state = replace(busy_state(), progress=Progress(status=Status.CONVERGED))
    assert state.noise_radius.length is not None
    state.announce(Change.PROBLEM)
    assert state.noise_radius.length is None


@pytest.mark.parametrize(("gap", "noisy_for"), [(1, 3), (4, 9), (10, 21), (11, 0)])
def test_changes_are_noise_if_they_come_close_together(gap, noisy_for):
    clock = Clock(step=100, last_change=100 - gap).after_change()
    assert sum(replace(clock, step=step).noisy for step in range(100, 150)) == noisy_for


def test_a_samplers_batch_is_no_new_problem_even_if_the_first_ones_agreed():
    x = torch.ones(3, requires_grad=True)
    optimizer = TRSQP([x], sampler=torch.rand)
    for step in range(8):
        optimizer.step(lambda batch: x.pow(4).sum() + (step > 3) * batch.mean())
        assert not any("changed" in event for event in optimizer.report.events)


def test_a_pause_doubles():
    assert [Pause(failures).after_failure(10).until for failures in range(4)] == [11, 12, 14, 18]


@pytest.mark.parametrize("regime", ["own loop", "network"])
@pytest.mark.parametrize("variant", ["compiled", "transposed", "split"])
def test_equivalent_programs_take_the_same_steps(regime, variant):
    def train(variant):
        run = Run(regime)
        layer = run.model[-1]
        forward = (
            torch.compile(run.model, backend="aot_eager") if variant == "compiled" else run.model
        )
        rows = {
            "transposed": lambda: layer.weight.T.square().sum(0, keepdim=True) - 1,
            "split": lambda: dict(enumerate(unit_rows(layer).flip(0))),
        }.get(variant, lambda: unit_rows(layer))
        for x, y in zip(*(own.split(32) for own in regression()), strict=True):
            solve(run.optimizer, lambda: (mse_loss(forward(x), y), rows), 1)
        return flat(run.model)

    close(train(variant), train("plain"), 1e-8)


def test_a_batch_of_31_and_one_of_32_take_the_same_path():
    def path(size):
        run, reports = Run("network"), []
        for x, y in zip(*(own[: 6 * size].split(size) for own in run.data), strict=True):
            reports += solve(run.optimizer, lambda: run.closure((x, y)), 1)
        return [(report.solver, report.hessian, report.events) for report in reports]

    assert path(31) == path(32)
