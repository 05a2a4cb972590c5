"""`fit(continuation=...)`."""

import math
from itertools import pairwise

import pytest
import torch

from torch_trsqp import TRSQP, MeanSquare, Status, fit

from ..support import variable

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Valley:
    """Its one zero moves by `reach`, among other minima that are about 2π apart."""

    def __init__(self, reach):
        self.x, self.reach, self.path = variable(0.3), reach, [1.0]
        self.optimizer = TRSQP([self.x])

    def closure(self):
        gap = self.x - self.reach * self.path[-1]
        return MeanSquare(torch.cat([(gap / 2).sin(), 0.3 * (gap / 3).tanh()]))

    def fit(self, **options):
        return fit(self.optimizer, self.closure, continuation=self.path.append, **options)


@pytest.mark.parametrize("budget", [{}, {"steps": 2000}])
def test_it_follows_a_solution_that_a_direct_solve_misses_and_steps_back_when_it_loses_it(budget):
    direct, valley = Valley(60), Valley(60)
    fit(direct.optimizer, direct.closure)
    history = valley.fit(**budget)
    assert abs(direct.x.item() - 60) > 6 and valley.x.item() == pytest.approx(60)
    assert history[-1].status is Status.CONVERGED and valley.path[1] == 0 and valley.path[-1] == 1
    assert any(b < a for a, b in pairwise(valley.path[1:]))
    assert not any("noise" in event for report in history for event in report.events[1:])


def test_an_easy_path_takes_few_strides():
    valley = Valley(1)
    valley.fit()
    assert valley.path[1:] == [0, 0.125, 0.375, 0.625, 0.875, 1]


@pytest.mark.parametrize("squares", [False, True])
def test_a_minimum_that_rises_along_the_path_is_followed_to_the_end(squares):
    def closure():
        gaps = x - torch.tensor([3.0, 4.0]) * path[-1]
        return MeanSquare(gaps) if squares else gaps.square().sum(), x[0] - x[1]

    x, path = variable(1.0, 0.0), []
    fit(TRSQP([x]), closure, continuation=path.append)
    assert x.tolist() == pytest.approx([3.5, 3.5])


def test_a_path_that_ends_leaves_the_last_solution_and_a_warning():
    """x² = 0.6 − s has no root beyond 0.6."""
    x, path = variable(1.0), []
    with pytest.warns(UserWarning) as caught:
        fit(TRSQP([x]), lambda: (-x[0], x**2 - 0.6 + path[-1]), continuation=path.append)
    assert "short of 1" in str(caught[-1].message) and "No stride" in str(caught[-1].message)
    assert 0.58 < path[-1] < 0.6 and x.item() == pytest.approx(math.sqrt(0.6 - path[-1]), abs=0.01)


@pytest.mark.parametrize("how", ["budget", "callback", "Ctrl-C"])
def test_a_run_that_stops_early_says_how_far_it_came(how):
    def callback(report):
        if report.step == 8 and how == "Ctrl-C":
            raise KeyboardInterrupt
        return report.step == 8 and how == "callback"

    valley = Valley(1)
    with pytest.warns(UserWarning, match=r"s = 0\.\d+, short of 1.*budget"):
        assert len(valley.fit(steps=8 if how == "budget" else None, callback=callback)) == 8


def test_a_ramp_must_be_a_function():
    valley = Valley(1)
    with pytest.raises(TypeError, match="continuation must be a function"):
        fit(valley.optimizer, valley.closure, continuation=[0, 1])
    assert valley.optimizer.report is None


@pytest.mark.parametrize("announced", [False, True])
def test_changes_that_are_announced_are_not_taken_for_noise(announced):
    valley, events = Valley(1), []
    for step in range(9):
        if step % 3 == 2:
            valley.path.append(step)
            if announced:
                valley.optimizer.announce_change()
        valley.optimizer.step(valley.closure)
        events += valley.optimizer.report.events
    assert any("taken for noise" in event for event in events) != announced
