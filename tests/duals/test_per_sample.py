"""Constraints on every sample, declared."""

import io

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP, PerSample, TensorSampler, fit

from ..support import Run, assert_identical, close, flat, solve, variable


def test_each_index_finds_its_own_multiplier():
    """Each sample has its own weight, which the limit stops only if its target is over 1."""
    targets, table = 3 * torch.rand(64), torch.zeros(64, requires_grad=True)
    sampler = TensorSampler(targets, torch.arange(64))
    optimizer, last = TRSQP([table], sampler=sampler, batch_size=32, max_batch_size=32), []

    def closure(batch):
        last[:] = batch
        return mse_loss(table[batch[1]], batch[0]), None, PerSample(table[batch[1]] - 1, batch[1])

    fit(optimizer, closure, steps=400)
    close(table, targets.clamp(max=1), 0.07)
    multipliers = optimizer._state.relaxation.samples["inequalities"].table[:64, 0]
    assert not multipliers[targets < 0.8].any() and multipliers[targets > 2].mean() > 1
    assert not optimizer.multipliers[1][last[0] < 0.8].any()


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("equality", [False, True])
@pytest.mark.quick(2)
def test_every_sample_holds_whatever_the_units_of_its_rows(indexed, equality):
    x, model = (
        2 * torch.rand(512, 2) - 1,
        nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2)),
    )
    y, units = x + 0.3, torch.tensor([1e-3, 1e3])
    sampler = TensorSampler(x, y, torch.arange(512))
    optimizer = TRSQP(model.parameters(), sampler=sampler, batch_size=64, max_batch_size=64)

    def closure(batch):
        outputs = model(batch[0])
        rows = PerSample(units * (outputs - 0.8), batch[2] if indexed else None)
        return mse_loss(outputs, batch[1]), *([rows] if equality else [None, rows])

    fit(optimizer, closure, steps=250)
    best = torch.full_like(y, 0.8) if equality else y.clamp(max=0.8)
    assert model(x).max() < 0.82 and mse_loss(model(x), best) < 0.004


def test_a_million_samples_are_written_sparsely_and_only_by_a_step_that_succeeds():
    run, million = Run("network"), 10**6

    def closure():
        step = run.optimizer.report.step if run.optimizer.report else 0
        places = million - 1 - 20 * (step % 3) - torch.arange(20)
        return run.closure()[0], None, PerSample(run.model(run.data[0][:20]) + 1, places)

    def table():
        return run.optimizer._state.relaxation.samples["inequalities"].table

    solve(run.optimizer, closure, 1)
    address = table().data_ptr()
    solve(run.optimizer, closure, 8)
    assert table().data_ptr() == address and table().any(1).sum() == 60
    before, calls = run.snapshot(), iter(range(1))
    with pytest.raises(StopIteration):
        run.optimizer.step(lambda: (next(calls), closure())[1])
    assert_identical(run.snapshot(), before)


def test_a_saved_run_goes_on_exactly():
    run, file = Run("network budgets").advance(12), io.BytesIO()
    torch.save((run.model.state_dict(), run.optimizer.state_dict()), file)
    run.advance(12)
    other, (weights, saved) = Run("network budgets"), torch.load(io.BytesIO(file.getvalue()))
    other.model.load_state_dict(weights)
    other.optimizer.load_state_dict(saved)
    assert torch.equal(flat(other.advance(12).model), flat(run.model))


def test_sequences_of_any_length():
    x = variable(0.0)
    optimizer = TRSQP([x])
    for step in range(100):
        limits = 1 + torch.rand(8, 3 + step % 5)
        optimizer.step(lambda own=limits: ((x - 3).square().sum(), None, PerSample(x / own - 1)))
    assert x.item() == pytest.approx(1, abs=0.1) and optimizer.multipliers[1].shape == (8, 7)


def test_a_distant_solution_is_reached():
    x = variable(0.1, 0.1)
    optimizer = TRSQP([x])
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 250)
    for targets in 500 + 10 * torch.randn(250, 8, 2):
        optimizer.step(lambda t=targets: ((x - t).square().mean(), None, PerSample(x - 2 * t)))
        schedule.step()
    close(x, [500, 500], 5)


def test_a_small_models_fixed_samples_become_exact_and_relax_when_they_change():
    x, limits = variable(0.0), 1 + torch.rand(30)
    optimizer = TRSQP([x])
    solve(optimizer, lambda: ((x - 3).square().sum(), None, PerSample(x / limits - 1)), 80)
    assert optimizer.converged
    close(x, limits.min()[None], 1e-10)
    optimizer.step(lambda: ((x - 3).square().sum(), None, PerSample(x / limits.flip(0) - 1)))
    assert any("for each sample" in event for event in optimizer.report.events)


BAD = {
    "no dimension for the samples": lambda rows: PerSample(rows.max()),
    r"`index`.*shape \(3,\)": lambda rows: PerSample(rows, torch.arange(3)),
    "`index`.*is float": lambda rows: PerSample(rows, torch.arange(20.0)),
    "Number the samples from zero": lambda rows: PerSample(rows, torch.arange(20) - 1),
    "had 2 rows for each sample": lambda rows: PerSample(rows[:, :1], torch.arange(20)),
    "inequalities/cap is not finite": lambda rows: PerSample(rows * torch.nan),
    "Cut off from the graph": lambda rows: PerSample(rows.detach()),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_declaration_is_named_and_changes_nothing(message):
    run = Run("network budgets").advance(2)
    before = run.snapshot()
    with pytest.raises(ValueError, match=message):
        run.optimizer.step(
            lambda: (run.closure()[0], None, {"cap": BAD[message](run.model(run.data[0][:20]))})
        )
    assert_identical(run.snapshot(), before)
