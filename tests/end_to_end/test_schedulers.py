"""Each scheduler shapes the steps as its user means, or is questioned. No rate ends a run."""

import warnings

import pytest
import torch
from torch.optim import lr_scheduler as schedulers
from torch.optim.swa_utils import SWALR

from torch_trsqp import TRSQP, MeanSquare, Status

from ..support import Run, close, flat, saddle, solve, variable

pytestmark = pytest.mark.filterwarnings("error:The (?!epoch parameter).*scheduler")  # not torch's
STEPS = 12


def joined(kind, optimizer, *milestones):
    parts = [schedulers.LinearLR(optimizer, 0.1, 1, 4), schedulers.ExponentialLR(optimizer, 0.7)]
    return kind(optimizer, parts, *milestones) if milestones else kind(parts)


# Each of an optimizer and its default rate
TORCH = {
    "LambdaLR": lambda o, lr: schedulers.LambdaLR(o, lambda step: step / 8),
    "MultiplicativeLR": lambda o, lr: schedulers.MultiplicativeLR(o, lambda _: 0.5),
    "StepLR": lambda o, lr: schedulers.StepLR(o, 3),
    "MultiStepLR": lambda o, lr: schedulers.MultiStepLR(o, [2, 7]),
    "ConstantLR": lambda o, lr: schedulers.ConstantLR(o),
    "LinearLR": lambda o, lr: schedulers.LinearLR(o, 0.9, 0.0, 7),
    "ExponentialLR": lambda o, lr: schedulers.ExponentialLR(o, 0.6),
    "PolynomialLR": lambda o, lr: schedulers.PolynomialLR(o, 9, 2),
    "CosineAnnealingLR": lambda o, lr: schedulers.CosineAnnealingLR(o, 5, 1e-5),
    "CosineAnnealingWarmRestarts": lambda o, lr: schedulers.CosineAnnealingWarmRestarts(o, 4),
    "SequentialLR": lambda o, lr: joined(schedulers.SequentialLR, o, [4]),
    "ChainedScheduler": lambda o, lr: joined(schedulers.ChainedScheduler, o),
    "ReduceLROnPlateau": lambda o, lr: schedulers.ReduceLROnPlateau(o, factor=0.5, patience=2),
    "CyclicLR": lambda o, lr: schedulers.CyclicLR(o, lr / 50, lr, 3, cycle_momentum=False),
    "OneCycleLR": lambda o, lr: schedulers.OneCycleLR(o, lr, STEPS + 1, cycle_momentum=False),
    "SWALR": lambda o, lr: SWALR(o, lr / 20, 5),
}


def advance(scheduler):
    reactive = type(scheduler).__name__ in ("ReduceLROnPlateau", "GreedyLR")
    scheduler.step(*[1.0] * reactive)


def check_shares(make):
    """The radius is that of no scheduler, times the rate that SGD with lr=1 would get."""
    plain, run = torch.optim.SGD([variable(1.0)], 1.0), Run("network")
    both = make(plain, 1.0), make(run.optimizer, run.optimizer.defaults["lr"])
    for step in range(STEPS):
        whole, before = run.optimizer._state.probed_radius.length, flat(run.model)
        report, rate = run.advance(1).optimizer.report, plain.param_groups[0]["lr"]
        if whole is not None:  # which has faded a little until a reactive scheduler shows itself
            assert report.radius / whole == pytest.approx(rate, rel=0.02, abs=2e-5), step
        assert report.radius or torch.equal(flat(run.model), before)
        plain.step(), *map(advance, both)


def test_every_scheduler_of_torch_is_tried():
    assert set(schedulers.__all__) - {"LRScheduler"} <= set(TORCH)


@pytest.mark.parametrize("name", TORCH)
def test_a_scheduler_of_torch_scales_the_radius(name):
    check_shares(TORCH[name])


@pytest.mark.long
def test_every_scheduler_of_transformers_scales_the_radius():
    from transformers import SchedulerType, get_scheduler

    def make(optimizer, lr):
        options = {
            "cosine_with_min_lr": {"min_lr_rate": 0.1},
            "cosine_warmup_with_min_lr": {"min_lr": 0.1 * lr},
            "warmup_stable_decay": {"num_decay_steps": 4},
            "reduce_lr_on_plateau": {"patience": 2},
            "greedy": {"patience": 1, "max_lr": lr},
        }.get(name.value, {})
        return get_scheduler(name, optimizer, 3, STEPS - 2, options)

    for name in SchedulerType:  # noqa: B007
        check_shares(make)
    with pytest.raises(UserWarning, match=r"GreedyLR.*max_lr=opt.defaults"):
        check_shares(lambda o, _: get_scheduler("greedy", o, 0, 0, {"patience": 1}))


def test_an_event_says_when_a_scheduler_has_shown_itself():
    run = Run("own loop")
    scheduler, told = schedulers.ReduceLROnPlateau(run.optimizer, patience=1), []
    for _ in range(6):
        told.append(any("A scheduler" in line for line in run.advance(1).optimizer.report.events))
        advance(scheduler)
    assert told == [False, False, False, True, False, False]


def test_swa_settles_at_its_rate_as_a_share():
    run = Run("network")
    scheduler = SWALR(run.optimizer, 0.05, anneal_epochs=3)
    for _ in range(8):
        whole = run.optimizer._state.probed_radius.length
        run.advance(1), scheduler.step()
    assert run.optimizer.report.radius == pytest.approx(0.05 * whole)


@pytest.mark.parametrize(
    "make",
    [
        lambda o: schedulers.OneCycleLR(o, 1e-2, 20, cycle_momentum=False),
        lambda o: schedulers.CyclicLR(o, 1e-4, 1e-2, cycle_momentum=False),
        lambda o: schedulers.CosineAnnealingLR(o, 5, eta_min=0.1),
        lambda o: schedulers.ReduceLROnPlateau(o, factor=1e-5, patience=0, min_lr=0.1),
        lambda o: SWALR(o, 1e-4, 2),
    ],
)
def test_absolute_rates_are_questioned_once(make):
    run = Run("own loop")
    scheduler = make(run.optimizer)
    with pytest.warns(UserWarning, match=r"scheduler.*opt.defaults\['lr'\]") as caught:
        for _ in range(9):
            run.advance(1), advance(scheduler)
    assert len(caught) == 1


def test_absolute_rates_bound_the_steps_if_an_lr_was_given():
    run = Run("network", lr=1.0)
    scheduler = schedulers.OneCycleLR(run.optimizer, 0.01, 10, cycle_momentum=False)
    for _ in range(9):
        before = flat(run.model)
        assert (flat(run.advance(1).model) - before).norm() <= 1.001 * scheduler.get_last_lr()[0]
        scheduler.step()


def test_a_late_scheduler_does_not_lengthen_the_steps():
    run = Run("network").advance(1)
    run.optimizer._state.average = type(run.optimizer._state.average)(steps=1001)
    before = run.advance(1).optimizer.report.radius
    schedulers.ConstantLR(run.optimizer, 0.9)
    assert run.advance(1).optimizer.report.radius == pytest.approx(0.9 * before, rel=0.01)


PROBLEMS = {
    "saddle": ((1.0, 0.0), saddle),
    "stationary violation": ((0.0, 0.0), saddle),
    "offset": ((3.0, 3.0), lambda x: (1e3 + (x[0] + 1) ** 2 + x[1] ** 2, x[1])),
    "squares": ((3.0, 3.0), lambda x: (MeanSquare(x + 1), x[1] + x[1] ** 3)),
}


@pytest.mark.parametrize("rate", [1e-300, 1e-16, 1e-9, 1e-5])
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("options", [{}, {"method": "stabilized"}, {"rules": "storm"}], ids=str)
@pytest.mark.quick(13)
def test_no_bound_brings_a_final_status(rate, problem, dtype, options):
    (start, values), x = PROBLEMS[problem], variable(0.0, 0.0, dtype=dtype)
    x.data += torch.tensor(start)
    optimizer = TRSQP([x], rate, **options)
    with warnings.catch_warnings(action="ignore"):
        assert solve(optimizer, lambda: values(x), 40)[-1].status is Status.RUNNING
    optimizer.param_groups[0]["lr"] = 5.0
    solve(optimizer, lambda: values(x))
    close(x, [-1, 0], 1e-2 if dtype == torch.float32 else 1e-5)


@pytest.mark.parametrize("share", [1e-17, 1e-13, 1e-7])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("hessian", ["auto", "diagonal", "kronecker"])
@pytest.mark.quick(5)
def test_no_trough_brings_a_final_status(share, dtype, hessian):
    x = variable(-1.2, 1.0, dtype=dtype)
    optimizer = TRSQP([x], hessian=hessian)
    scheduler = schedulers.LambdaLR(optimizer, lambda step: share if 2 <= step < 18 else 1)
    for _ in range(24):
        before = x.detach().clone()
        with warnings.catch_warnings(action="ignore"):
            optimizer.step(lambda: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
        assert optimizer.report.status is Status.RUNNING
        scheduler.step()
    assert optimizer.report.radius > 1e-4 or not torch.equal(x, before)


def test_a_group_that_a_scheduler_rests_is_not_converged_and_a_frozen_one_may_be():
    x, y = variable(1.0), variable(1.0)
    optimizer = TRSQP([{"params": [x]}, {"params": [y], "lr": 0}])
    assert solve(optimizer, lambda: x @ x + y @ y)[-1].status is Status.CONVERGED
    optimizer = TRSQP([{"params": [x]}, {"params": [y]}])
    schedulers.LambdaLR(optimizer, [lambda _: 1, lambda _: 0])
    assert solve(optimizer, lambda: x @ x + y @ y, 20)[-1].status is Status.RUNNING


def test_a_slow_group_does_not_hide_a_saddle():
    x, y = variable(1.0), variable(0.0)
    optimizer = TRSQP([{"params": [x], "lr": 1e4}, {"params": [y], "lr": 1.0}])
    solve(optimizer, lambda: x @ x + (y @ y - 1) ** 2)
    assert optimizer.converged and abs(y.item()) == pytest.approx(1)
