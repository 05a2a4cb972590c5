"""How often a step makes the host wait for the device."""

from statistics import fmean, median

import pytest
import torch
from torch import nn

from torch_trsqp import TRSQP, MeanSquare, per_point
from torch_trsqp.runtime.device import Readout, batched_reads

from ..support import Run, oscillator

NETWORK, MINIBATCH, LEAST_SQUARES = 3, 8, 28


def waits(emulation, step, first, counted):
    """Those of each of the `counted` steps after the `first`."""
    counts = []
    for _ in range(first + counted):
        emulation.LOG.waits.clear()
        step()
        counts.append(len(emulation.LOG.waits))
    return counts[first:]


@pytest.mark.parametrize(("regime", "more"), [("network", 0), ("network bounds", 1)])
def test_a_networks_step_waits_three_times_unless_it_probes_or_decomposes(regime, more, emulation):
    """Simple sets beside other constraints are checked by one `more`."""
    run = Run(regime, torch.float32, emulation.DEVICE)
    counts = waits(emulation, lambda: run.advance(1), 22, 20)
    assert median(counts) == NETWORK + more and fmean(counts) < 5 + more, counts
    assert emulation.LOG.largest < 32


def test_budgets_add_three_waits_at_most(emulation):
    run = Run("network budgets", torch.float32, emulation.DEVICE)
    counts = waits(emulation, lambda: run.advance(1), 22, 10)
    assert NETWORK < median(counts) <= NETWORK + 3, counts


@pytest.mark.parametrize(
    ("regime", "most"),
    [("own loop", MINIBATCH), ("sampler", MINIBATCH), ("stabilized", LEAST_SQUARES)],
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
    assert optimizer.report.rows <= rows and 0 < fmean(counts) <= LEAST_SQUARES, counts


def test_queued_numbers_arrive_together(emulation):
    numbers = torch.tensor([0.1, 2.0, 3.0]).to(emulation.DEVICE)
    emulation.LOG.waits.clear()
    with batched_reads():
        first, second = Readout(numbers[0], numbers[1]), Readout(numbers[2] > 0)
        assert (second.numbers, first.numbers) == ([1], [0.1, 2.0])
    assert len(emulation.LOG.waits) == 1
