"""Autocast to float16, whose range a loss of any size must be brought into."""

import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import mse_loss

from torch_trsqp import Expectation
from torch_trsqp.autodiff.loss_scaling import LossScale

from ..support import Run, assert_identical, flat, unit_rows


def step(run, factor, half=True, parts=1):
    def closure(part):
        with torch.autocast(part[0].device.type, torch.float16, enabled=half):
            outputs = run.model(part[0]).float()
        rows, mean = lambda: unit_rows(run.model[-1]), Expectation(outputs.mean() + 0.1)
        return factor * mse_loss(outputs, part[1]), rows, mean

    start = 40 * ((run.optimizer.report.step if run.optimizer.report else 0) % 5)
    batch = (own[start : start + 40].chunk(parts) for own in run.data)
    run.optimizer.step(closure, batches=zip(*batch, strict=True))
    return run.optimizer.report


@pytest.mark.parametrize(("factor", "parts"), [(1e-7, 1), (1e7, 2), (1e-7, 2), (1.0, 1)])
@pytest.mark.quick(2)
def test_a_loss_of_any_size_trains_as_in_float32(factor, parts):
    ends = []
    for half in False, True:
        run = Run("network", torch.float32)
        reports = [step(run, factor, half, parts) for _ in range(60)]
        ends.append(sum(report.loss for report in reports[-10:]))
        assert any("float16" in str(report.events) for report in reports) == half
        assert min(report.closure_calls for report in reports) == parts
        assert unit_rows(run.model[-1]).abs().max() < 1e-5
    assert ends[1] == pytest.approx(ends[0], rel=0.15) and ends[1] < 7 * reports[0].loss


@pytest.mark.parametrize("regime", ["network", "own loop"])
def test_the_gradient_is_right_at_once_however_the_loss_jumps(regime):
    half, full = (Run(regime, torch.float32, lr=0.0, solver="projected") for _ in range(2))
    for factor in 1e-7, 1e4, 1e-9, 1.0:
        runs = (half, True), (full, False)
        for run, is_half in runs:
            with torch.autocast(run.data[0].device.type, torch.float16, enabled=is_half):
                run.optimizer.step(lambda: factor * run.closure(run.data)[0].float())
        assert half.optimizer.report.kkt == pytest.approx(full.optimizer.report.kkt, rel=1e-2)


def test_newton_steps_on_a_tiny_loss_gain_as_much_as_in_float32():
    losses = []
    for half in False, True:
        run = Run("exact", torch.float32, hessian="exact")
        for _ in range(4):
            with torch.autocast(run.data[0].device.type, torch.float16, enabled=half):
                run.optimizer.step(lambda: 1e-7 * run.closure(run.data)[0].float())
        losses.append(run.closure(run.data)[0].item())
    assert losses[1] < 1.1 * losses[0]


def test_a_resumed_run_keeps_its_scale():
    run, other = Run("network", torch.float32), Run("network", torch.float32)
    for _ in range(3):
        step(run, 1e-7)
    other.model.load_state_dict(run.model.state_dict())
    other.optimizer.load_state_dict(copy.deepcopy(run.optimizer.state_dict()))
    assert step(run, 1e-7) == step(other, 1e-7) and torch.equal(flat(run.model), flat(other.model))


def test_a_gradient_that_no_scale_makes_finite_is_an_error():
    run = Run("network", torch.float32)
    step(run, 1.0)
    before = run.snapshot()
    with pytest.raises(ValueError, match="gradient of the loss"):
        run.optimizer.step(lambda: (0 * run.model(run.data[0]).half()).sqrt().float().mean())
    assert_identical(run.snapshot(), before)


@given(st.floats(-40, 40), st.floats(0, 20), st.integers(-60, 60))
def test_the_search_ends_within_the_range(size, inner, start):
    """Some intermediate result is 2 to the power `inner` times the gradient."""

    def largest(factor):
        own = 2.0**size * factor
        return math.inf if own * 2.0**inner > 65504 else 2.0**size * (own >= 2.0**-24)

    def search(scale):
        used, repeat = [], True
        while repeat:
            overflowed = math.inf in map(largest, used)
            used.append(scale.factor)
            scale, repeat = scale.after(largest(scale.factor), overflowed)
        return scale, used

    scale, used = search(LossScale(2.0**start))
    assert largest(used[-1]) == 2.0**size and 2.0**size * used[-1] > 2.0**-9
    assert len(search(search(scale)[0])[1]) <= 2
