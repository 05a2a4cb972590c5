"""The rules for the sample size and the penalty parameters, on made-up inputs."""

import pytest
import torch

from torch_trsqp.subsampling.candidates import CandidateSet
from torch_trsqp.subsampling.record import PenaltyParameters, SampleSize, Subsampling
from torch_trsqp.subsampling.step import StepMemory
from torch_trsqp.subsampling.terms import EQUALITY, LOSS, Term

TERMS, EPSILON = [Term(LOSS, 0, 1, (100,)), Term(EQUALITY, 1, 1, (10,))], 1e-16


@pytest.mark.parametrize(
    ("dimension", "carried_over", "row_bytes", "hold", "rows"),
    [
        (10, 0.5, 1e3, False, 200),
        (500, 0.5, 1e3, False, 800),
        (500, 0.5, 2**20, False, 256),
        (10, -0.5, 1e3, False, 3072),
        (10, -0.5, 1e3, True, 200),
    ],
)
def test_the_rows_follow_the_dimension_the_noise_and_the_memory(
    dimension, carried_over, row_bytes, hold, rows
):
    rule = SampleSize()
    for _ in range(40):
        rule = rule.after_step(dimension, carried_over, row_bytes, hold)
    assert rule.rows == pytest.approx(rows, rel=1e-3) and rule.stalled == (rows == 3072)


@pytest.mark.parametrize(("step", "hands_over"), [(None, True), (0.01, True), (1.0, False)])
def test_all_the_rows_take_over_only_once_the_steps_are_short(step, hands_over):
    """On a network's first plateau, a few noisy steps can call for all of a few hundred rows."""
    candidates = CandidateSet.empty(TERMS, torch.zeros(1))
    memory = StepMemory(1.0, None if step is None else torch.tensor([step]))
    penalty = PenaltyParameters.unbalanced(TERMS, firm=False)
    record = Subsampling(candidates, penalty, SampleSize(), memory, EPSILON)
    assert bool(record.needs_all_rows(merit=1.0, trace=1.0, length=10.0, width=5)) == hands_over


def test_the_constraints_get_three_times_the_trace_of_the_loss():
    penalty = PenaltyParameters.unbalanced(TERMS, firm=False).balanced(TERMS, [8.0, 0.5])
    assert penalty.weights(TERMS) == [1, 3 * 8 / 0.5]


@pytest.mark.parametrize(
    ("term", "stalled", "factor"),
    [(0.001, False, 12), (0.1, False, 10), (0.1, True, 12), (2.0, False, 10 / 1.2)],
)
def test_the_penalty_term_is_kept_between_a_hundredth_of_the_loss_and_all_of_it(
    term, stalled, factor
):
    penalty = PenaltyParameters((1.0, 1.0), firm=False, factor=10.0)
    assert penalty.after_step(1.0, term, 0.0, stalled, EPSILON).factor == pytest.approx(factor)


@pytest.mark.parametrize(
    ("now", "at_zero", "tilt"),
    [
        ([9, 1], [9, 0], 0.03),  # zero boundary values
        ([1, 9], [0, 9], 1000),  # an equation with no source
        ([3, 4], [3, 4], 2),
        ([0.01, 0.01], [0, 9], 1),  # a trained network
        ([1, 1], [0, 0], 1),
        ([1, 1], [float("nan"), 1], 1),
    ],
)
def test_the_first_weights_favour_the_side_that_the_zero_function_fails(now, at_zero, tilt):
    penalty = PenaltyParameters((1.0, 1.0), firm=False).tilted(TERMS, now, at_zero)
    assert penalty.weights(TERMS) == pytest.approx([1, 3 * tilt])
    assert bool(penalty.trivial) == (tilt != 1)


@pytest.mark.parametrize(("tilt", "loss", "end"), [(1000, 9, 1), (0.03, 9, 0.03), (0.03, 0.05, 1)])
def test_hard_conditions_soon_level_off_and_soft_ones_once_the_loss_has_fallen(tilt, loss, end):
    penalty = PenaltyParameters((1.0, 1.0), firm=False, tilt=tilt, trivial=(9.0, 0.0))
    for _ in range(7):
        penalty = penalty.levelled(TERMS, loss, 0.0)
    assert penalty.tilt == end


@pytest.mark.parametrize(
    ("loss", "term", "factor", "learnt"),
    [(0.2, 0.05, 1, True), (0.3, 0, 1, False), (0, 0.3, 1, False), (5, 0, 20, True)],
)
def test_a_network_has_learnt_at_a_hundredth_of_the_zero_functions_merit(
    loss, term, factor, learnt
):
    """That is 3 × 9 × the factor, which rises where the loss has a floor."""
    penalty = PenaltyParameters((1.0, 1.0), False, factor, tilt=1000, trivial=(0.0, 9.0))
    for _ in range(8):
        penalty = penalty.levelled(TERMS, loss, term)
    assert (not penalty.trivial) == learnt


def test_a_soft_start_does_not_lower_the_largest_weight_if_the_loss_has_a_floor():
    penalty = PenaltyParameters((1.0, 1.0), firm=False, tilt=0.03, trivial=(9.0, 0.0))
    for _ in range(200):
        penalty = penalty.after_step(5.0, 1e-9, 0.0, True, EPSILON).levelled(TERMS, 5.0, 1e-9)
    assert penalty.weights(TERMS)[1] == pytest.approx(3 * EPSILON**-0.4) and not penalty.trivial


@pytest.mark.parametrize(
    ("trivial", "position", "momentum"),
    [((9, 0), [0, 100], [5, -1]), ((0, 9), [0, 1], [5, -0.2]), ((), [0, 100], [5, 0])],
)
def test_early_steps_lean_towards_their_origin_and_never_past_it(trivial, position, momentum):
    penalty = PenaltyParameters((1.0, 1.0), firm=False, trivial=trivial)
    record = Subsampling(None, penalty, SampleSize(), StepMemory(1, torch.tensor([5.0, 0])), 0)
    record = record.pulled_back(torch.zeros(2)).pulled_back(torch.tensor(position))
    assert record.memory.momentum.tolist() == pytest.approx(momentum)
    assert (record.origin is None) == (not trivial) and record.moved().origin is None


@pytest.mark.parametrize(("square", "factor"), [(1.0, 1.2), (1 / 300, 100), (1e-12, 1e4)])
def test_few_constraints_stiffen_as_fast_as_they_are_met(square, factor):
    penalty = PenaltyParameters((1.0, 1.0), firm=True).stiffened(TERMS, [1.0, square], EPSILON)
    assert penalty.factor == pytest.approx(factor) and penalty.is_binding(EPSILON) == (
        factor == 1e4
    )
