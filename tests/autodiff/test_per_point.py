"""`per_point`'s Jacobian for every way to write a model, and the tests of its promise."""

import importlib
import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torch_trsqp import TRSQP, MeanSquare, fit, per_point
from torch_trsqp.autodiff import point_gradients, point_jacobian
from torch_trsqp.autodiff.ownership import Ownership
from torch_trsqp.autodiff.parameters import Parameters
from torch_trsqp.autodiff.per_point import recipe_of
from torch_trsqp.autodiff.products import AutogradJacobian

from ..support import close, flat, solve, variable
from .pointwise_models import MODELS, RESIDUALS, around, laplacian, masked, square, with_layers

marking = importlib.import_module("torch_trsqp.autodiff.per_point")
pytestmark = pytest.mark.filterwarnings("error:.*per_point")


def check_jacobian(function, model, count=9, tolerance=1e-9):
    """Against one backward pass a row. A coefficient outside the model is trained too."""
    coefficient = variable(0.7).to(torch.get_default_dtype()).detach().requires_grad_()
    parameters = Parameters([coefficient, *model.parameters()])
    values = per_point(lambda net, z: function(net, z * coefficient), model, torch.rand(count, 2))
    rows = [
        torch.autograd.grad(v, parameters.tensors, retain_graph=True, materialize_grads=True)
        for v in values.flatten()
    ]
    expected = torch.stack([torch.cat([gradient.flatten() for gradient in row]) for row in rows])

    reference, precision = AutogradJacobian([values], parameters.subset()), torch.finfo().eps
    found = point_jacobian.point_jacobian(recipe_of(values), reference, parameters, precision, True)
    right, left = torch.randn(expected.shape[1]), torch.randn(len(expected))
    assert not found.costly_rows
    close(found.rows(), expected, tolerance)
    close(found.rows(torch.tensor([1, 8])), expected[[1, 8]], tolerance)
    close(found.apply(right), expected @ right, 100 * tolerance)
    close(found.apply_transpose(left), left @ expected, 100 * tolerance)


@pytest.mark.parametrize("model", MODELS)
def test_the_jacobian_of_any_model_is_autograds(model):
    check_jacobian(lambda net, z: net(z), MODELS[model]())
    check_jacobian(laplacian, MODELS[model]())


@pytest.mark.parametrize("residual", RESIDUALS)
@pytest.mark.parametrize("chunk", [4, 100])
def test_the_jacobian_of_any_residual_is_autograds(residual, chunk, monkeypatch):
    monkeypatch.setattr(marking, "CHUNK_POINTS", chunk)
    monkeypatch.setattr(point_jacobian, "GRAPH_BYTES", 1)  # later chunks are computed on demand
    check_jacobian(RESIDUALS[residual], MODELS["tied"]())


@pytest.mark.parametrize("model", ["plain", "masks", "attention"])
def test_single_precision_names_more_points_than_it_has_factors(model):
    torch.set_default_dtype(torch.float32)
    check_jacobian(lambda net, z: net(z)[:, 0], MODELS[model](), 70, 1e-5)


@pytest.mark.parametrize("residual", RESIDUALS)
@pytest.mark.parametrize("model", ["plain", "sliced list", "masks"])
def test_products_keep_their_factors_and_cost_nothing_quadratic(model, residual, monkeypatch):
    if model == "masks" and residual in ("hessian", "jacrev"):
        pytest.skip("vmap cannot select by a mask")
    monkeypatch.delattr(point_gradients, "_by_masks")
    model = MODELS[model]()
    parameters = Parameters(list(model.parameters()))
    rows = per_point(RESIDUALS[residual], model, torch.rand(20, 2)).reshape(20, -1)[:, 0]
    layers = point_gradients.point_gradients(Ownership(rows, parameters), parameters)
    hidden = [n for n, own in enumerate(parameters.tensors) if own.shape == (6, 6)]
    assert [layers[number].sides for number in hidden] == [(6, 6)]


@given(st.integers(1, 1100), st.integers(1, 3), st.integers(0, 2**16))
def test_the_owners_are_found_in_any_order(count, copies, seed):
    generator = torch.Generator().manual_seed(seed)
    owners = torch.randperm(count * copies, generator=generator) % count
    weight, inputs = variable(1.0, 2.0), torch.rand(len(owners), 2, generator=generator)
    products = inputs * weight
    rows = torch.zeros(count).index_add(0, owners, products.exp().sum(1))
    (result,) = Ownership(rows, Parameters([weight])).frontier[products.grad_fn]
    assert torch.equal(result.by_entry(), owners[:, None].expand(-1, 2))


@pytest.mark.parametrize("model", ["attention", "quadrature", "hooks", "gradient mask"])
def test_a_step_is_the_same_with_and_without_per_point(model):
    points, ends = torch.rand(9, 2), []
    for rows in (laplacian, lambda net, z: per_point(laplacian, net, z)):
        torch.manual_seed(0)
        net = MODELS[model]()
        TRSQP(net.parameters()).step(lambda: (MeanSquare(rows(net, points)), net(points)[0] - 1))  # noqa: B023
        ends.append(flat(net))
    close(*ends, 1e-6)


@pytest.mark.parametrize("model", ["masks", "attention", "hooks", "weight norm", "sliced list"])
def test_subsampled_steps_train_any_model(model):
    net, points = MODELS[model](), torch.rand(600, 2)
    optimizer = TRSQP(net.parameters(), solver="subsampled")
    closure = lambda: MeanSquare(per_point(lambda net, z: net(z) - z.sin(), net, points))  # noqa: E731
    assert solve(optimizer, closure, 15)[-1].rows < 600 and closure().item() < 1e-3


def test_weights_outside_the_model_need_no_fallback():
    weights, points = torch.zeros(40, requires_grad=True), torch.randn(60, 40)
    closure = lambda: MeanSquare(per_point(lambda _, z: z @ (weights - 1), nn.Identity(), points))  # noqa: E731
    solve(TRSQP([weights]), closure)
    close(weights, torch.ones(40))


def test_a_hook_that_clips_falls_back_and_is_not_called_coupling():
    model, points = around(), torch.rand(9, 2)
    model[0].weight.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
    with pytest.warns(UserWarning, match="slower Jacobian.*hook"):
        TRSQP(model.parameters()).step(lambda: MeanSquare(per_point(laplacian, model, points)))


@pytest.mark.parametrize(
    ("model", "function", "remedy"),
    [
        (lambda: around(nn.BatchNorm1d(6)), lambda net, z: net(z), "BatchNorm"),
        (around, lambda net, z: net(z) - net(z).mean(0), "mean"),
        (around, lambda net, z: net(z).flip(0), "mean"),
        (around, lambda net, z: net(z).cumsum(0), "mean"),
    ],
)
def test_coupled_rows_are_named(model, function, remedy):
    model, points = model(), torch.rand(8, 2)
    with pytest.raises(ValueError, match=f"coupled.*{remedy}"):
        TRSQP(model.parameters()).step(lambda: MeanSquare(per_point(function, model, points)))


def test_batch_norm_that_the_points_never_meet_is_no_coupling():
    model, points = nn.ModuleList([around(), nn.BatchNorm1d(2)]), torch.rand(8, 2)
    closure = lambda: MeanSquare(per_point(lambda nets, z: nets[0](z) - z, model, points))  # noqa: E731
    assert solve(TRSQP(model[0].parameters()), closure, 10)[-1].loss < 1e-3


@pytest.mark.parametrize(
    "function",
    [
        lambda net, z: net(z / z.max()),
        lambda net, z: net(z - z[0]),
        lambda net, z: net(z) / len(z),
        lambda net, z: nn.functional.dropout(net(z - z.mean(0))),
    ],
)
def test_coupling_that_chunks_would_hide_is_named_without_an_optimizer(function, monkeypatch):
    monkeypatch.setattr(marking, "CHUNK_POINTS", 50)
    grid = torch.cartesian_prod(*[torch.linspace(0.1, 1, 11)] * 2)
    with pytest.raises(ValueError, match="coupled"), torch.no_grad():
        per_point(function, around(), grid)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rows_that_are_all_rounding_are_not_called_coupled(dtype, monkeypatch):
    monkeypatch.setattr(marking, "CHUNK_POINTS", 50)
    model = with_layers(masked, a=around(square()), b=around(square())).to(dtype)
    points = torch.rand(301, 2, dtype=dtype)
    values = per_point(lambda net, z, u: net(z) - u, model, points, model(points).detach())
    values.sum().backward()
    assert values.abs().max() < 10 * torch.finfo(dtype).eps


def in_a_comprehension(model, points):
    return [per_point(lambda net, z: (net(z) - z.sin())[:, k], model, points) for k in range(2)]  # noqa: B023


@pytest.mark.parametrize("solver", ["auto", "subsampled"])
def test_a_function_that_reads_a_loop_variable_trains(solver):
    model, points = around(), torch.rand(300, 2)
    optimizer = TRSQP(model.parameters(), solver=solver)
    fit(optimizer, lambda: sum(map(MeanSquare, in_a_comprehension(model, points))), steps=20)
    close(model(points), points.sin(), 0.01)


@pytest.mark.parametrize("way", ["chunks", "chunks and a plain loss", "read late"])
def test_a_function_that_has_changed_when_it_is_needed_again_is_named(way, monkeypatch):
    monkeypatch.setattr(marking, "CHUNK_POINTS", 100 if "chunks" in way else 1000)
    model, points = around(), torch.rand(300, 2)
    optimizer = TRSQP(model.parameters(), solver="auto" if "chunks" in way else "subsampled")
    before = flat(model)

    def closure():
        parts = in_a_comprehension(model, points)
        return sum(map(MeanSquare, parts)) if way == "chunks" else torch.cat(parts).square().mean()

    with pytest.raises(ValueError, match="has changed.*loop variable"):
        optimizer.step(closure)
    assert torch.equal(flat(model), before)


def test_a_function_that_changes_at_every_call_is_named():
    model, points, calls = around(), torch.rand(20, 2), itertools.count()
    closure = lambda: MeanSquare(per_point(lambda net, z: net(z) - next(calls), model, points))  # noqa: E731
    with pytest.warns(UserWarning, match="changes between calls"):
        TRSQP(model.parameters()).step(closure)
