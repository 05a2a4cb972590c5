"""Each rule for a radius or a batch size, on made-up inputs."""

import math
from dataclasses import replace
from types import SimpleNamespace

import pytest

from torch_trsqp.acceptance.batch_size import BatchSize, Limits
from torch_trsqp.acceptance.probe import Probe, ProbedRadius, StepLimit, probe_is_due
from torch_trsqp.acceptance.radius import NoiseRadius, TrustRadius
from torch_trsqp.groups import Schedule

FREE = StepLimit(share=1.0, longest=math.inf)


@pytest.mark.parametrize(
    ("ratio", "length", "method", "normal_was_good", "expected"),
    [
        (0.8, 1.0, "composite", False, (3.0, 1.5)),
        (0.8, 0.1, "composite", False, (1.0, 1.0)),
        (0.7, 1.0, "composite", False, (1.0, 1.0)),
        (0.7, 1.0, "stabilized", False, (1.5, 1.0)),
        (0.2, 0.3, "composite", False, (0.1, 1.0)),
        (0.0, 0.3, "stabilized", False, (0.15, 1.0)),
        (-math.inf, math.nan, "composite", False, (1 / 3, 1.0)),
        (0.0, 0.6, "composite", True, (1.0, 0.1)),
    ],
)
def test_the_radius_follows_the_ratio_and_the_steps_length(
    ratio, length, method, normal_was_good, expected
):
    proposal = SimpleNamespace(method=method, radius=1.0, tangential_length=length / 2)
    trial = SimpleNamespace(
        proposal=proposal, ratio=ratio, length=length, normal_was_good=normal_was_good
    )
    radius = TrustRadius(1.0, 1.0).after_ratio(trial)
    assert (radius.whole, radius.tangential) == pytest.approx(expected)


def test_the_next_batch_moves_the_radius_faster_the_longer_its_verdicts_agree():
    def lengths(derivatives, last=math.inf):
        radius = NoiseRadius(1.0)
        return [(radius := radius.after_next_batch(own, last)).length for own in derivatives]

    up, down = lengths([-1] * 30), lengths([1] * 30)
    assert 1 < up[1] / up[0] < up[29] / up[28] and down[29] == pytest.approx(1 / up[29])
    assert lengths([1, -1] * 15)[-1] == pytest.approx(1, rel=0.1)
    assert lengths([-1], last=0.01)[0] < 0.05


@pytest.mark.parametrize(
    ("cosine", "low", "high"), [(0.6, 10, 1e4), (0.15, 0.9, 1), (-0.6, 1e-4, 0.1)]
)
def test_only_a_clear_angle_moves_the_radius_of_an_averaged_gradient(cosine, low, high):
    radius = NoiseRadius(1.0)
    for step in range(100):
        radius = radius.after_cosine(cosine, step, math.inf, 1.0)
    assert low < radius.length < high


@pytest.mark.parametrize("curvature", [0.05, 1.0, 300.0])
def test_probes_of_a_quadratic_bring_its_error_to_17_per_cent_within_the_warm_up(curvature):
    radius = ProbedRadius(0.1)
    for step in range(20):
        probe = Probe(radius.length, curvature * radius.length**2 / 2)
        radius = radius.after_probe(probe, FREE, step, downhill=False)
    assert curvature * radius.length / 2 == pytest.approx(0.17, rel=0.01)


def test_a_probe_does_not_shrink_a_bold_step_that_leads_downhill_nor_grow_a_bounded_one():
    radius, poor, good = ProbedRadius(1.0), Probe(1.0, 0.9), Probe(1.0, 0.01)
    assert radius.after_probe(poor, FREE._replace(bold=True), 50, downhill=True) == radius
    assert radius.after_probe(poor, FREE, 50, downhill=True).length < 1
    assert radius.after_probe(good, StepLimit(1.0, 0.5), 50, downhill=False) == radius
    assert Probe(1.0, 1.1).refutes and not poor.refutes


def test_probes_become_rare():
    counts = [sum(map(probe_is_due, range(start, start + 32))) for start in (0, 64, 512)]
    assert counts == [21, 4, 2]


@pytest.mark.parametrize(
    ("schedule", "growing", "share"),
    [
        (Schedule(1e12), False, 0.5),
        (Schedule(1e12), True, 1.0),
        (Schedule(1e12, share=0.3), False, 0.3),
        (Schedule(1e12, share=0.3, remaining=0.2), True, 0.21),
    ],
)
def test_steps_fade_unless_something_else_quietens_the_run(schedule, growing, share):
    assert StepLimit.of(schedule, 390, growing).share == pytest.approx(share)


def test_the_batch_grows_on_doubt_and_stays_within_its_limits():
    batch, limits = BatchSize(size=100), Limits(first=100, most=150, chunk=None, total=1000)
    sizes = [batch.after_doubt(refuted, dear=False).size for refuted in (False, True)]
    assert sizes == [125, 160] and batch.after_doubt(True, dear=True).size < 125
    assert batch.after_noise(limits) == (BatchSize(size=104), 1.04)
    assert BatchSize(size=160).within(limits).size == 150


def test_under_relaxed_constraints_only_quiet_growth_allows_longer_steps():
    def at(radius, norm):
        point = SimpleNamespace(position_norm=norm, is_first_order=True)
        return replace(radius, length=1e9).started(None, point)

    first, flat_loss = at(ProbedRadius(), 10), (Probe(1.0, 0.0), StepLimit(1.0, 1e12), 99, True)
    noisy, quiet = (first.after_probe(*flat_loss, quiet=own) for own in (False, True))
    assert (first.length, at(noisy, 40).length, at(noisy, 100).length) == (1, 1, 2)
    assert at(quiet, 40).length == 4 and noisy.length < 1.1 < quiet.length
