"""The honest ending: what `fit` says of an equation that is not solved."""

import math

import pytest
import torch
from torch import nn, pi

from benchmarks.pinn_problems import network
from torch_trsqp import TRSQP, MeanSquare, fit, per_point

from ..support import assert_identical, flat

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def bend(model, x):
    x = x.clone().requires_grad_()
    return slope(slope(model(x), x), x)


def line(count=40):
    return torch.linspace(0, 1, count)[:, None]


def poisson(model, waves=1):
    def equation(model, x):
        return bend(model, x) + (waves * pi) ** 2 * (waves * pi * x).sin()

    return lambda: (MeanSquare(per_point(equation, model, line())), model(line(2)))


def relu():
    return nn.Sequential(nn.Linear(1, 20), nn.ReLU(), nn.Linear(20, 1))


def train(model, closure, steps):
    return fit(TRSQP(model.parameters()), closure, steps=steps)


@pytest.mark.parametrize("steps", [3, 40])
def test_neither_a_good_run_nor_a_short_one_is_warned_of(steps):
    model = network(10, inputs=1)
    train(model, poisson(model), steps)
    assert steps == 3 or (model(line()) - (pi * line()).sin()).abs().max() < 1e-4


def test_a_relu_network_under_a_second_order_equation_is_named():
    model = relu()
    with pytest.warns(UserWarning, match="does not depend on the weights.*ReLU"):
        train(model, poisson(model), 20)


@pytest.mark.parametrize("marked", [True, False])
def test_so_is_one_whose_equation_has_other_terms(marked):
    def equation(model, x):
        return bend(model, x) - model(x)

    def closure():
        return MeanSquare(per_point(equation, model, line()) if marked else equation(model, line()))

    model = relu()
    with pytest.warns(UserWarning, match="lost a term.*ReLU"):
        train(model, closure, 1)


def test_a_loss_that_stays_near_the_zero_functions_is_named():
    model = network(2, inputs=1)
    with pytest.warns(UserWarning, match="near the zero function's.*Fourier"):
        train(model, poisson(model, waves=16), 25)


def test_an_equation_without_a_source_that_is_not_solved_is_named():
    def oscillator(model, t):
        return bend(model, t) + 1600 * model(t)

    def closure():
        return MeanSquare(per_point(oscillator, model, line(200))), model(line(1)) - 1

    model = network(2, inputs=1)
    with pytest.warns(UserWarning, match="not solved.*march"):
        train(model, closure, 100)


class Step(nn.Module):
    """It climbs by one within a hundredth of `place`."""

    def __init__(self, place):
        super().__init__()
        self.place, self.height = place, nn.Parameter(torch.ones(()))
        self.tilt = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return self.height * (400 * (x - self.place)).sigmoid() + self.tilt * x


@pytest.mark.parametrize("form", ["one tensor", "with data", "two coordinates"])
@pytest.mark.parametrize("place", [0.45, -0.05], ids=["between points", "beside the boundary"])
def test_a_jump_that_hides_from_the_points_is_found(place, form):
    """u' = 0 holds at the points, and u(−0.1) = 0. The mean of the step's u'² is 400 / 6."""

    def equation(model, *tensors):
        x, *rest = (tensor.clone().requires_grad_() for tensor in tensors)
        return slope(model(x), x) + sum(slope((own**2).sum(), own) * 0 for own in rest if two)

    def closure():
        inside = per_point(equation, model, line(11), *[2 * line(11)] * (form != "one tensor"))
        start = [line(1) - 0.1] * (1 + two)
        return MeanSquare(inside), per_point(lambda model, x, *_: model(x), model, *start)

    model, two = Step(place), form == "two coordinates"
    found = TRSQP(model.parameters()).diagnose(closure)
    assert (
        "between the points" in found.fault and found.residual < 1e-10 and 1 < found.between < 200
    )


def test_a_source_that_is_given_at_the_points_is_not_taken_for_overfitting():
    def closure():
        source = pi**2 * (pi * line(12)).sin()
        residuals = per_point(lambda model, x, f: bend(model, x) + f, model, line(12), source)
        return MeanSquare(residuals), model(line(2))

    model = network(10, inputs=1)
    assert train(model, closure, 60)[-1].loss < 1e-9


@pytest.mark.parametrize("with_equation", [False, True])
def test_noisy_data_in_the_loss_is_no_fault(with_equation):
    def closure():
        loss = MeanSquare(per_point(lambda model, x, y: model(x) - y, model, line(), readings))
        return loss + 1e-3 * MeanSquare(per_point(bend, model, line())) if with_equation else loss

    model, readings = network(3, inputs=1), line() + 0.3 * torch.randn(40, 1)
    assert train(model, closure, 50)[-1].loss > 0.01


def test_an_equation_that_refuses_other_points_is_measured_where_it_can_be():
    def equation(model, x):
        assert torch.isin(x, line()).all()
        return bend(model, x) + 1

    model = network(3, inputs=1)
    found = TRSQP(model.parameters()).diagnose(
        lambda: MeanSquare(per_point(equation, model, line()))
    )
    assert math.isnan(found.between) and found.trivial == 1 and found.fault is None


@pytest.mark.parametrize("limit", ["max_batch_size", "chunk_size"])
def test_a_diagnosis_keeps_to_the_limits_on_a_batch(limit):
    def closure(x):
        sizes.append(len(x))
        return MeanSquare(model(x) - x)

    model, sizes = network(3, inputs=1), []
    fit(
        TRSQP(model.parameters(), sampler=lambda n: torch.rand(n, 1), **{limit: 20}),
        closure,
        steps=2,
    )
    assert max(sizes) <= 20


def test_a_diagnosis_changes_nothing():
    def closure(x):
        return MeanSquare(per_point(bend, model, x)), model(line(2)) - 1

    model = network(4, inputs=1)
    model.register_buffer("calls", torch.zeros(()))
    model.register_forward_hook(lambda model, *_: setattr(model, "calls", model.calls + 1))
    optimizer = TRSQP(model.parameters(), sampler=lambda n: torch.rand(n, 1))
    optimizer.step(closure)

    def everything():
        return [flat(model), model.calls.clone(), torch.get_rng_state(), optimizer.state_dict()]

    before = everything()
    assert optimizer.diagnose(closure).disturbed > 0
    assert_identical(everything(), before)
