"""The adapter, against the real DeepXDE."""

import subprocess
import sys
import warnings
from contextlib import nullcontext
from functools import partial

import deepxde as dde
import numpy as np
import pytest
import torch
from deepxde import geometry, icbc
from deepxde.gradients import gradients_reverse, hessian, jacobian

from benchmarks import gallery_overhead, gallery_runs
from benchmarks.gallery_problems import anywhere, network, where, zero
from torch_trsqp import TRSQP, Status
from torch_trsqp.autodiff.per_point import recipe_of
from torch_trsqp.deepxde import compile, limits
from torch_trsqp.deepxde.closure import ClosureFactory, Roles

from ..support import close, flat, long

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE, SQUARE = geometry.Interval(0, 1), geometry.Rectangle([0, 0], [1, 1])


@pytest.fixture(autouse=True)
def float64():
    dde.config.real.set_float64()
    dde.config.set_random_seed(0)


def train(model, iterations, *callbacks, **options):
    return model.train(iterations, callbacks=list(callbacks), verbose=0, **options)


def exponential(*conditions, equation=None, points=20, net=None, **options):
    """u'' = u, by default with the ends of exp(x)."""
    conditions = conditions or [icbc.DirichletBC(LINE, lambda x: np.exp(x), anywhere)]
    equation = equation or (lambda x, u: hessian(u, x) - u)
    data = dde.data.PDE(LINE, equation, conditions, points, 2, solution=np.exp, **options)
    return dde.Model(data, net or network(1, 8, 1))


def error(model):
    x = np.linspace(0, 1, 50)[:, None]
    return np.abs(model.predict(x) - np.exp(x)).max()


def every_kind():
    """A system with auxiliary variables, transforms, an unknown and all the usual conditions."""
    domain = geometry.GeometryXTime(SQUARE, geometry.TimeDomain(0, 1))
    unknown, sensors = dde.Variable(0.7), domain.random_points(9)

    def equations(z, y, extra):
        flux = hessian(y, z, 0, 0, 1) * unknown - extra[:, :1]
        return [flux, jacobian(y, z, 1)[:, :2] * extra, y[:, 0] * y[:, 1]]

    def wave(z):
        return np.sin(z.sum(1, keepdims=True))

    def operator(z, y, points):
        return jacobian(y, z, 1, 2) - torch.as_tensor(wave(points)) * net.auxiliary_vars[:, 1:]

    conditions = [
        icbc.DirichletBC(domain, wave, anywhere, 1),
        icbc.DirichletBC(domain, lambda _: unknown, where(0, 0)),
        icbc.DirichletBC(domain, lambda z: np.ones(len(z)), where(0, 1)),
        icbc.NeumannBC(domain, wave, anywhere, 1),
        icbc.RobinBC(domain, lambda z, y: y[:, :1] ** 2 + torch.as_tensor(wave(z)), anywhere),
        icbc.PeriodicBC(domain, 0, where(0, 0), 0, 1),
        icbc.PeriodicBC(domain, 1, where(1, 1), 1),
        icbc.OperatorBC(domain, operator, anywhere),
        icbc.IC(domain, wave, anywhere, 1),
        icbc.PointSetBC(sensors, np.random.rand(9, 2), [1, 0]),
        icbc.PointSetBC(sensors, wave(sensors), batch_size=4),
        icbc.PointSetBC(sensors, 0.5),
        icbc.PointSetOperatorBC(sensors, wave(sensors), operator),
    ]
    data = dde.data.TimePDE(
        domain,
        equations,
        conditions,
        30,
        24,
        7,
        "pseudo",
        auxiliary_var_function=lambda z: z[:, 1:],
    )
    net = dde.nn.PFNN([4, [5, 5], 2], "tanh", "Glorot normal")
    net.apply_feature_transform(lambda z: torch.cat([z, z[:, :1].sin()], 1))
    net.apply_output_transform(lambda z, y: y * z[:, 2:].exp() + jacobian(y, z, 0, 0))
    return dde.Model(data, net), unknown


def closure_of(model, weights=None):
    factory = ClosureFactory(model, [], Roles((), ()))
    return factory.closure(model.data.train_x, model.data.train_aux_vars, weights)


def test_every_kind_of_term_is_deepxdes_own_and_is_evaluated_point_by_point():
    (model, unknown), weights = every_kind(), np.random.rand(16) + 0.5
    model.compile("adam", 1e-3, loss_weights=weights, verbose=0)
    loss, constraints = closure_of(model, weights)()
    _, losses = model.outputs_losses_train(*model.data.train_next_batch())

    assert list(constraints) == [f"bcs[{number}]" for number in range(9)]
    assert all(map(recipe_of, [*constraints.values(), *(part for _, part in loss.squares)]))
    held = torch.stack([errors.square().mean() for errors in constraints.values()])
    close(held * torch.as_tensor(weights[3:12]), losses[3:12], 1e-12)
    close(loss.value(), losses[:3].sum() + losses[12:].sum(), 1e-12)
    total, inputs = loss.value() + held @ torch.as_tensor(weights[3:12]), [unknown]
    inputs += model.net.parameters()
    for found, expected in zip(
        torch.autograd.grad(total, inputs), torch.autograd.grad(losses.sum(), inputs), strict=True
    ):
        close(found, expected, 1e-11)
    assert not gradients_reverse.jacobian._Jacobians.Js


def test_every_kind_of_term_takes_a_step_without_a_slow_path():
    model, unknown = every_kind()
    compile(model, None, unknown, verbose=0)
    history, _ = train(model, 3)
    assert sum(history.loss_train[-1][3:12]) < sum(history.loss_train[0][3:12]) / 2
    assert unknown.item() != 0.7


def test_training_gives_the_solution_the_history_and_the_metrics():
    slope = icbc.RobinBC(LINE, lambda x, u: u, where(0, 1))
    end = icbc.DirichletBC(LINE, lambda x: np.e, where(0, 1))
    model = exponential(icbc.NeumannBC(LINE, lambda x: -1, where(0, 0)), slope, end)
    start = flat(model.net)
    compile(model, ["l2 relative error"], verbose=0)
    assert isinstance(model.opt, TRSQP) and torch.equal(flat(model.net), start)
    history, state = train(model, 30, display_every=10)
    assert history.steps == [0, 10, 20, 30] and len(history.loss_train[-1]) == 4
    assert error(model) < 1e-5 and state.metrics_test[0] < 1e-5
    assert max(history.loss_train[-1][1:]) < 1e-20


@pytest.mark.parametrize("role", ["default", "constraints", "data", "weight 0", "equation"])
def test_a_point_set_is_fitted_unless_the_user_says_otherwise(role):
    """A linear network under u' = 0, which the readings and the condition pull three ways."""
    readings = icbc.PointSetBC([[0.0]], [[4.0]])
    end = icbc.DirichletBC(LINE, lambda x: 1, where(0, 1))
    model = exponential(readings, end, equation=lambda x, u: jacobian(u, x), net=network(1, 1))
    options, at_zero, at_one = {
        "default": ({"loss_weights": [2, 1, 9]}, 2, 1),
        "constraints": ({"constraints": readings}, 4, 1),
        "data": ({"data": [end]}, 3, 2),
        "weight 0": ({"loss_weights": [1, 1, 0]}, 4, 4),
        "equation": ({"constraints": [model.data.pde], "data": [end]}, 2.5, 2.5),
    }[role]
    compile(model, verbose=0, **options)
    contradicted = role == "constraints"  # u' = 0 cannot join the two values
    with pytest.warns(UserWarning, match="not solved") if contradicted else nullcontext():
        train(model, 15)
    assert model.predict([[0.0], [1.0]])[:, 0] == pytest.approx([at_zero, at_one], abs=1e-8)


def test_conditions_alone_are_met():
    data = dde.data.PDE(LINE, None, icbc.DirichletBC(LINE, lambda x: np.exp(x), anywhere), 0, 2)
    model = dde.Model(data, network(1, 1))
    compile(model, verbose=0)
    train(model, 8)
    assert model.predict([[0.0], [1.0]])[:, 0] == pytest.approx([1, np.e])


def test_l2_regularization_is_deepxdes_and_spares_the_variables():
    unknown, net = dde.Variable(0.0), dde.nn.FNN([1, 1], "tanh", "zeros", ["l2", 2.0])
    readings = icbc.PointSetBC([[0.0]], [[4.0]])
    model = exponential(readings, equation=lambda x, u: 0 * u + unknown - 3, net=net)
    compile(model, None, [unknown], verbose=0)
    train(model, 12)
    assert (model.predict([[0.0]]).item(), unknown.item()) == pytest.approx((2, 3))


def test_resampled_points_get_their_own_boundary_values(small_is_large):
    def exact(z):
        return np.exp(z[:, :1]) * np.sin(z[:, 1:])

    def equation(z, u):
        return hessian(u, z) + hessian(u, z, i=1, j=1)

    data = dde.data.PDE(
        SQUARE, equation, icbc.DirichletBC(SQUARE, exact, anywhere), 600, 60, "pseudo"
    )
    model, first = dde.Model(data, network(2, 12, 12, 1)), data.train_x
    compile(model, verbose=0)
    train(model, 25, dde.callbacks.PDEPointResampler(3, bc_points=True))
    assert model.opt.report.rows < 600 and not np.array_equal(first[:60], data.train_x[:60])
    assert np.abs(model.predict(first) - exact(first)).max() < 1e-3


def test_anchors_and_new_readings_are_seen_after_a_final_status():
    readings = icbc.PointSetBC([[0.0]], [[4.0]])
    model = exponential(readings, equation=lambda x, u: jacobian(u, x), net=network(1, 1))
    compile(model, verbose=0)
    assert train(model, 12)[1].step == 12 and model.opt.converged
    readings.values = readings.values + 1
    model.data.add_anchors(np.random.rand(5, 1))
    train(model, 8)
    assert model.predict([[0.5]]).item() == pytest.approx(5) and model.opt.report.rows == 28


def inverse(start=3.0):
    dde.config.set_random_seed(0)
    rate, sensors = dde.Variable(start), np.linspace(0, 1, 5)[:, None]
    conditions = (
        icbc.PointSetBC(sensors, np.exp(sensors)),
        icbc.DirichletBC(LINE, lambda x: 1, where(0, 0)),
    )
    model = exponential(*conditions, equation=lambda x, u: jacobian(u, x) - rate * u)
    compile(model, external_trainable_variables=rate, verbose=0)
    return model, rate


def test_callbacks_watch_a_variable_and_stop_the_run(tmp_path):
    model, rate = inverse()
    watcher = dde.callbacks.VariableValue(rate, 5, tmp_path / "rate.dat")
    stopper = dde.callbacks.EarlyStopping(min_delta=1e-9, patience=6)
    _, state = train(model, 500, watcher, stopper, display_every=1)
    watcher.file.close()
    assert state.step < 60 and watcher.get_value() == pytest.approx([1], abs=1e-4)


def test_a_restored_run_goes_on_bit_for_bit_with_its_variables(tmp_path):
    model, rate = inverse()
    train(model, 8, dde.callbacks.ModelCheckpoint(tmp_path / "run", period=4))
    resumed, resumed_rate = inverse(start=9.0)
    train(resumed, 4, model_restore_path=tmp_path / "run-4.pt")
    assert torch.equal(flat(resumed.net), flat(model.net)) and torch.equal(resumed_rate, rate)


@pytest.mark.long
def test_another_optimizer_can_come_before_and_after():
    model = exponential()
    for stage in "adam", None, "sgd":
        compile(model, verbose=0) if stage is None else model.compile(stage, 1e-9, verbose=0)
        train(model, 2 if stage else 25)
    assert error(model) < 1e-3 and isinstance(model.opt, torch.optim.SGD)


@pytest.mark.parametrize("shape", [(2,), pytest.param((), marks=pytest.mark.long)])
def test_a_divisor_keeps_its_sign_and_a_factor_need_not(shape):
    """Gauss-Newton's first step on 1 / divisor = 100 would go from 0.1 to -0.8."""
    divisor, factor = dde.Variable(np.full(shape, 0.1)), dde.Variable(0.1)

    def equations(x, u):
        return [0 * u + 1 / divisor - 100, 0 * u + factor + 1, u - 1000]

    model = exponential(equation=equations, net=network(1, 1))
    compile(model, None, [divisor, factor], data=model.data.bcs, radius=1e4, verbose=0)
    for _ in range(30):
        train(model, 1)
        assert (divisor > 0).all()
    close(divisor.detach(), torch.full(shape, 0.01), 1e-8)
    assert factor.item() == pytest.approx(-1)


def test_a_variable_in_a_matrix_inverse_is_never_tried_at_zero_unless_a_step_leads_there():
    permeability, seen = dde.Variable([1.0, 2.0]), []

    def equation(x, u):
        seen.append((permeability.detach().clone(), flat(model.net)))
        return hessian(u, x) - torch.linalg.inv(permeability.diag()).sum() * u

    model = exponential(equation=equation)
    start = flat(model.net)
    compile(model, None, permeability, verbose=0)
    assert all(own.tolist() == [1, 2] and torch.equal(weights, start) for own, weights in seen)
    history, _ = train(model, 8)
    assert sum(history.loss_train[-1]) < sum(history.loss_train[0]) / 2


@pytest.mark.parametrize("first", ["trsqp", pytest.param("adam", marks=pytest.mark.long)])
def test_a_window_starts_from_the_network_as_deepxde_first_read_it(first):
    net = network(1, 8, 1)

    def window(start, values):
        span = geometry.Interval(start, start + 1)
        condition = icbc.DirichletBC(span, values, where(0, start))
        return dde.Model(dde.data.PDE(span, lambda t, u: jacobian(u, t) - u, condition, 20, 2), net)

    earlier, later = window(0, lambda t: 1), window(1, lambda t: earlier.predict(t))
    compile(earlier, verbose=0), compile(later, verbose=0)
    train(earlier, 12)
    handed_on = earlier.predict([[1.0]]).item()
    if first == "adam":
        later.compile("adam", 0.1, verbose=0)
        train(later, 3)
        compile(later, verbose=0)
    history, _ = train(later, 15)
    assert later.predict([[1.0]]).item() == pytest.approx(handed_on, abs=1e-6)
    assert handed_on == pytest.approx(np.e, abs=0.05) and history.loss_train[-1][1] < 1e-12


def test_a_boundary_value_is_read_again_for_each_new_train_x_and_no_sooner():
    level = [0.0]
    ends = icbc.DirichletBC(LINE, lambda x: level[0], anywhere)
    model = exponential(ends, equation=lambda x, u: jacobian(u, x), net=network(1, 1))
    compile(model, verbose=0)
    for value in range(1, 9):  # enough for a new array to get an old one's address
        level[0] = value
        train(model, 5)
        level[0] = -1
        history, _ = train(model, 1)
        assert model.predict([[0.0]]).item() == pytest.approx(value)
        assert sum(history.loss_train[-1]) < 1e-20
        model.data.resample_train_points()


@pytest.mark.parametrize("name", ["losses", "losses_train"])
def test_losses_that_are_replaced_on_the_instance_are_refused(name):
    model = exponential()
    compile(model, verbose=0)
    plain = getattr(model.data, name)
    setattr(model.data, name, lambda *given, **more: plain(*given, **more))
    with pytest.raises(NotImplementedError, match="its own losses"):
        train(model, 1)


def test_an_error_method_on_the_instance_is_trained_on():
    ends = icbc.DirichletBC(LINE, zero, anywhere)
    model = exponential(ends, equation=lambda x, u: jacobian(u, x), net=network(1, 1))
    compile(model, verbose=0)
    ends.error = lambda _, x, u, start, stop: u[start:stop] - 3
    train(model, 6)
    assert model.predict([[0.0]]).item() == pytest.approx(3)


def nonlocal_model(term):
    sensors = np.linspace(0, 1, 6)[:, None]
    readings = icbc.PointSetBC(sensors, np.exp(sensors))
    return exponential(readings, equation=lambda x, u: jacobian(u, x) - u + term(u))


@pytest.mark.parametrize("squared", [False, True])
def test_coupling_shows_behind_a_factor_of_zero(squared):
    factor = dde.Variable(0.0)
    model = nonlocal_model(lambda u: factor ** (1 + squared) * u.mean() - (np.e - 1) / 2)
    with pytest.warns(UserWarning, match="slowed by the equation"):
        compile(model, None, factor, verbose=0)
    if not squared:
        train(model, 40)
        assert factor.item() == pytest.approx(0.5, abs=0.05)


@pytest.mark.long
def test_coupling_that_is_switched_on_later_is_found():
    on = []
    model = nonlocal_model(lambda u: u.mean() if on else 0)
    compile(model, verbose=0)
    train(model, 31)
    on.append(True)
    with pytest.warns(UserWarning, match="slowed by the equation"):
        train(model, 3)


def test_a_trained_model_is_still_evaluated_point_by_point():
    model = exponential(equation=lambda x, u: jacobian(u, x) - 1.0, net=network(1, 1))
    compile(model, data=model.data.bcs, loss_weights=[1, 0], verbose=0)
    train(model, 6)
    assert all(recipe_of(part) for _, part in closure_of(model, [1, 0])()[0].squares)


@pytest.mark.parametrize("training", [True, False])
def test_batch_norm_is_trained_as_deepxde_does_or_stays_in_eval_mode(training):
    warnings.filterwarnings("ignore", "The closure has an operation")  # with no third derivative
    net = network(1, 4, 1)
    net.norm = torch.nn.BatchNorm1d(1).train(training)
    net.apply_output_transform(lambda x, u: u + net.norm(u))
    model = exponential(equation=lambda x, u: jacobian(u, x) - u, net=net)
    with pytest.warns(UserWarning, match="BatchNorm") if training else nullcontext():
        compile(model, data=model.data.bcs, verbose=0)
    history, _ = train(model, 2, display_every=1)
    assert model.opt.report.loss == pytest.approx(sum(history.loss_train[1]))
    assert bool(net.norm.running_mean.any()) == training
    if not training:
        net.norm.train()
        with pytest.warns(UserWarning, match="BatchNorm"):
            train(model, 1)
        assert net.norm.running_mean.any()


def test_auxiliary_variables_that_all_points_share():
    options = {"auxiliary_var_function": lambda x: np.ones((1, 1))}
    model = exponential(equation=lambda x, u, k: hessian(u, x) - k * u, **options)
    compile(model, verbose=0)
    train(model, 15)
    assert error(model) < 1e-2


def test_a_checkpoint_restores_under_adam_which_goes_on_from_it(tmp_path):
    model, _ = inverse()
    train(model, 3)
    path, (other, rate) = model.save(str(tmp_path / "run")), inverse()
    other.compile("adam", 1e-3, external_trainable_variables=rate, verbose=0)
    other.restore(path)
    assert torch.equal(flat(other.net), flat(model.net))
    train(other, 1)
    assert 0 < (flat(other.net) - flat(model.net)).abs().max() < 2e-3


def test_the_advice_on_float64_leaves_mps_first(monkeypatch):
    assert "set_default_device" not in limits.float64()
    monkeypatch.setattr(torch, "get_default_device", lambda: torch.device("mps"))
    assert 'torch.set_default_device("cpu")' in limits.float64()


class Doubled(icbc.DirichletBC):
    def error(self, *arguments):
        return 2 * super().error(*arguments)


@pytest.mark.parametrize("kind", ["own class", "equation", *long("integral", "own array")])
def test_a_term_that_needs_all_the_points_gets_them_and_is_named(kind):
    ends = icbc.DirichletBC(LINE, lambda x: np.exp(x), anywhere)

    def mean(x, u, _=None):
        return (u - x.exp()).mean().expand(len(x), 1)

    condition = {
        "own class": Doubled(LINE, lambda x: np.exp(x), anywhere),
        "integral": icbc.OperatorBC(LINE, mean, where(0, 0)),
        "own array": icbc.OperatorBC(LINE, lambda x, u, _: u - values, anywhere),
    }.get(kind, ends)
    equation = (lambda x, u: hessian(u, x) - u + mean(x, u)) if kind == "equation" else None
    start = icbc.DirichletBC(LINE, lambda x: 1, where(0, 0))
    model = exponential(start, condition, equation=equation)
    values = torch.as_tensor(np.exp(model.data.train_x))
    with pytest.warns(UserWarning, match="slowed by " + ("the eq" if equation else "condition 1")):
        compile(model, verbose=0)
    history, _ = train(model, 25)
    assert error(model) < 1e-3 and max(history.loss_train[-1][1:]) < 1e-16


def test_float32_trains_with_a_hint():
    dde.config.real.set_float32()
    torch.set_default_dtype(torch.float32)
    model = exponential()
    with pytest.warns(UserWarning, match=r'set_default_float\("float64"\)'):
        compile(model, verbose=0)
    train(model, 24)
    assert error(model) < 1e-4


def test_options_reach_the_optimizer_and_adams_rate_is_questioned():
    model = exponential()
    with pytest.warns(UserWarning, match="Leave lr out"):
        compile(model, lr=1e-3, verbose=0)
    start = flat(model.net)
    train(model, 1)
    assert 0 < (flat(model.net) - start).norm() <= 1e-3


def test_conditions_that_contradict_each_other_are_reported_once():
    ends = [icbc.DirichletBC(LINE, value, where(0, 0)) for value in (zero, lambda x: 1)]
    model = exponential(*ends, equation=lambda x, u: jacobian(u, x), net=network(1, 1))
    compile(model, verbose=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(model, 30)
    assert model.opt.report.status is Status.INFEASIBLE
    (warning,) = caught
    assert "infeasible" in str(warning.message) and "equalities/bcs[1]" in str(warning.message)


def test_train_warns_of_a_relu_network_only_while_trsqp_trains_it():
    model = exponential(net=dde.nn.FNN([1, 8, 1], "relu", "Glorot normal"))
    for _ in range(2):  # compiling again must not wrap `train` again
        compile(model, verbose=0)
    with pytest.warns(UserWarning, match="ReLU") as caught:
        train(model, 2)
    assert len(caught) == 1
    model.compile("adam", 1e-3, verbose=0)
    train(model, 2)


def test_a_continuation_goes_on_from_one_call_of_train_to_the_next():
    rates = []
    model = exponential(equation=lambda x, u: hessian(u, x) - (rates or [1])[-1] * u)
    compile(model, verbose=0, continuation=rates.append)
    with pytest.warns(UserWarning, match="short of 1"):
        train(model, 4)
    train(model, 60)
    assert rates[0] == 0 and rates.count(0) == 1 and rates[-1] == 1 and error(model) < 1e-5


def test_a_samplers_points_take_the_place_of_the_equations(small_is_large):
    model = exponential(points=1)
    compile(model, verbose=0, sampler=LINE.random_points)
    train(model, 30)
    assert error(model) < 1e-5


def fractional():
    data = dde.data.FPDE(LINE, lambda x, u, matrix: u, 1.5, [], [5], meshtype="static")
    return dde.Model(data, network(1, 1))


def operator_learning():
    space, places = dde.data.PowerSeries(2), np.linspace(0, 1, 3)[:, None]
    data = dde.data.PDEOperator(exponential().data, space, places, 2)
    return dde.Model(data, dde.nn.DeepONet([3, 4], [1, 4], "tanh", "Glorot normal"))


def broadcast():
    return exponential(icbc.DirichletBC(LINE, lambda x: x[:, 0], anywhere))


def sparse():
    return exponential(net=dde.nn.FNN([1, 1], "tanh", "zeros", ["l1", 1.0]))


def nowhere():
    return exponential(icbc.DirichletBC(LINE, zero, where(0, 0.5)))


@pytest.mark.parametrize(
    ("message", "make", "options"),
    [
        ("fractional equations", fractional, {}),
        ("operator learning", operator_learning, {}),
        ("l1 regularization", sparse, {}),
        ("No training point falls to condition 0", nowhere, {}),
        ("broadcast against a flat array", broadcast, {}),
        ("takes no optimizer", exponential, {"metrics": "adam"}),
        ("no learning rate to decay", exponential, {"decay": ("step", 1, 0.5)}),
        (
            "PDEPointResampler",
            partial(exponential, auxiliary_var_function=np.sin),
            {"sampler": torch.rand},
        ),
        ("continuation must be a function", exponential, {"continuation": 1.0}),
        ("neither this function nor TRSQP", exponential, {"oder": 1}),
        ("order", exponential, {"order": 3}),
        ("needs 2 finite numbers", exponential, {"loss_weights": [1]}),
        ("None may be negative", exponential, {"loss_weights": [1, -1]}),
        ("not among the model's conditions", exponential, {"data": [0]}),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(message, make, options):
    model = make()
    start = flat(model.net)
    with pytest.raises((NotImplementedError, TypeError, ValueError), match=message):
        compile(model, **options)
    assert model.opt is None and model.net.training and torch.equal(flat(model.net), start)


@pytest.mark.parametrize(
    ("message", "owner", "name", "value"),
    [
        ("DDE_BACKEND=pytorch", dde.backend, "backend_name", "jax"),
        ("half precision", dde.config, "mixed", True),
        ("forward-mode", dde.config, "autodiff", "forward"),
    ],
)
def test_an_unsupported_setting_is_refused(message, owner, name, value, monkeypatch):
    model = exponential()
    monkeypatch.setattr(owner, name, value)
    with pytest.raises(NotImplementedError, match=message):
        compile(model)


def test_deepxdes_own_compile_is_pointed_here():
    model = exponential()
    model.compile(TRSQP(model.net.parameters()), verbose=0)
    with pytest.raises(RuntimeError, match=r"torch_trsqp\.deepxde\.compile\(model\)"):
        train(model, 1)


@pytest.mark.long
def test_the_package_imports_without_deepxde_and_names_the_extra():
    script = """
import sys, torch_trsqp
assert "deepxde" not in sys.modules
sys.modules["deepxde"] = None
torch_trsqp.deepxde
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install "torch_trsqp[deepxde]"' in done.stderr


@pytest.mark.parametrize("name", ["oscillator", *long("burgers", "kovasznay")])
def test_the_benchmarks_direct_closure_is_the_adapters(name):
    exhibit, model = gallery_runs.build(name, "float64", 0)
    (loss, held), (direct, by_hand) = closure_of(model)(), gallery_overhead.BY_HAND[name](exhibit)()
    close(loss.value(), direct.value(), 1e-12)
    close(torch.cat(list(held.values()))[:, 0], torch.cat(by_hand), 1e-12)


@pytest.mark.parametrize(
    ("name", "steps"), [("disk", 20), ("brinkman_inverse", 150), ("helmholtz", 55)]
)
@pytest.mark.long
def test_a_gallery_problem_is_solved(name, steps):
    exhibit, model = gallery_runs.build(name, "float64", 0)
    compile(model, None, list(exhibit.unknowns), verbose=0)
    train(model, steps)
    assert exhibit.error(model) < 1e-3
