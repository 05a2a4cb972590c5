"""How often a step makes the host wait for the device."""

from statistics import fmean

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP, MeanSquare, per_point

from ..support import Run, oscillator, regression

MINIBATCH, PINN, INEQUALITIES = 3, 8, 20


def waits(emulation, step, first, counted):
    """Those of each of the `counted` steps after the `first`."""
    counts = []
    for _ in range(first + counted):
        emulation.LOG.waits.clear()
        step()
        counts.append(len(emulation.LOG.waits))
    return counts[first:]


@pytest.mark.parametrize("regime", ["network", "network bounds"])
def test_a_networks_step_waits_twice_unless_it_probes_or_decomposes(regime, emulation):
    run = Run(regime, torch.float32, emulation.DEVICE)
    counts = waits(emulation, lambda: run.advance(1), 22, 20)
    assert min(counts) == 2 and fmean(counts) <= MINIBATCH, counts
    assert emulation.LOG.largest < 32


@pytest.mark.parametrize(
    ("regime", "most"),
    [
        ("own loop", MINIBATCH),
        ("sampler", MINIBATCH),
        ("stabilized", PINN),
        ("least squares", PINN),
        ("inequalities", INEQUALITIES),
        ("absent rows", INEQUALITIES),
        ("sample rows", INEQUALITIES),
    ],
)
def test_a_small_models_step_waits_a_few_times(regime, most, emulation):
    run = Run(regime, torch.float32, emulation.DEVICE)
    counts = waits(emulation, lambda: run.advance(1), 7, 5)
    assert 0 < fmean(counts) <= most, counts


@pytest.mark.parametrize(("points", "rows"), [(40, 42), (2000, 400)])
def test_a_pinns_step_waits_a_few_times_on_all_rows_and_on_some(points, rows, emulation):
    width = 40 if points > rows else 8
    layers = nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    model = nn.Sequential(*layers).to(emulation.DEVICE)
    times = torch.linspace(0, 10, points)[:, None].to(emulation.DEVICE)
    optimizer, ends = TRSQP(model.parameters()), times[:: points - 1]

    def closure():
        return MeanSquare(per_point(oscillator, model, times)), model(ends) - ends.sin()

    counts = waits(emulation, lambda: optimizer.step(closure), 4, 6)
    assert optimizer.report.rows <= rows and 0 < fmean(counts) <= PINN, counts


def test_a_newton_step_under_many_bounds_waits_a_few_times(emulation):
    inputs, targets = (own.to(emulation.DEVICE) for own in regression())
    model = nn.Sequential(nn.Linear(3, 100), nn.Tanh(), nn.Linear(100, 2)).to(emulation.DEVICE)
    optimizer = TRSQP(model.parameters())

    def closure():
        return mse_loss(model(inputs), targets), None, model[0].weight - 0.3

    counts = waits(emulation, lambda: optimizer.step(closure), 3, 4)
    assert optimizer.report.hessian == "exact" and 0 < fmean(counts) <= INEQUALITIES, counts
