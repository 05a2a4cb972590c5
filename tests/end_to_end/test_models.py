"""Whatever model the closure runs, it trains."""

import copy
import gc
import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.checkpoint import checkpoint

from torch_trsqp import TRSQP, MeanSquare

from ..support import Run, close, flat, long, regression, saddle, solve, unit_rows, variable


@pytest.mark.parametrize("draw", [lambda: torch.rand(()).item(), random.random, np.random.rand])
def test_one_step_sees_one_draw_and_the_next_a_new_one(draw):
    x, seen = variable(2.0, 1.0), []
    optimizer = TRSQP([x])

    def closure():
        seen[-1].append(draw())
        return seen[-1][-1] * x[0], x @ x - 1

    for _ in range(4):
        seen.append([])
        optimizer.step(closure)
    assert all(len(draws) > 1 and len(set(draws)) == 1 for draws in seen)
    assert len({draws[0] for draws in seen}) == 4


@pytest.mark.parametrize("checkpointed", [False, True])
def test_buffers_advance_once_a_step(checkpointed):
    spectral = nn.utils.parametrizations.spectral_norm(nn.Linear(4, 2))
    model, (inputs, targets) = (
        nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), spectral),
        regression(),
    )
    optimizer, buffers = TRSQP(model.parameters()), list(model.buffers())

    def closure():
        hidden = (
            checkpoint(model[:2], inputs, use_reentrant=False)
            if checkpointed
            else model[:2](inputs)
        )
        return mse_loss(model[2](hidden), targets), unit_rows(model[0])

    for _ in range(4):
        twin = copy.deepcopy(model)
        twin(inputs)
        optimizer.step(closure)
        for buffer, original, expected in zip(
            model.buffers(), buffers, twin.buffers(), strict=True
        ):
            assert buffer is original and torch.equal(buffer, expected)


class Through(nn.Module):
    def __init__(self, layer, call):
        super().__init__()
        self.layer, self.call = layer, call

    def forward(self, x):
        return self.call(self.layer, x)


def smooth():
    return nn.Sequential(nn.Linear(8, 8), nn.Tanh())


BODIES = {
    "attention": lambda: Through(
        nn.TransformerEncoderLayer(4, 2, 8, 0.0, "gelu", batch_first=True),
        lambda layer, x: layer(x.view(-1, 2, 4)).flatten(1),
    ),
    "compiled": lambda: torch.compile(smooth(), backend="aot_eager"),
    "lstm": lambda: Through(
        nn.LSTM(4, 8, batch_first=True), lambda layer, x: layer(x.view(-1, 2, 4))[0][:, -1]
    ),
    "checkpoint": lambda: Through(
        smooth(), lambda layer, x: checkpoint(layer, x, use_reentrant=False)
    ),
    "reentrant": lambda: Through(
        smooth(), lambda layer, x: checkpoint(layer, x, use_reentrant=True)
    ),
    "sparse": lambda: Through(
        nn.Embedding(8, 8, sparse=True),
        lambda layer, x: (x + layer(torch.arange(len(x)) % 8)).tanh(),
    ),
    "bag": lambda: Through(
        nn.EmbeddingBag(8, 8),
        lambda layer, x: (x + layer((torch.arange(len(x)) % 8)[:, None])).tanh(),
    ),
    "relu": nn.ReLU,
    "dropout": lambda: nn.Sequential(nn.Tanh(), nn.Dropout(0.02)),
}


@pytest.mark.parametrize("body", BODIES)
@pytest.mark.parametrize("dtype", [torch.float32, *long(torch.float64)])
@pytest.mark.quick(2)
def test_architectures_train(body, dtype):
    torch.set_default_dtype(dtype)
    model, (inputs, targets) = (
        nn.Sequential(nn.Linear(3, 8), BODIES[body](), nn.Linear(8, 2)),
        regression(64),
    )
    optimizer = TRSQP(model.parameters())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        history = solve(
            optimizer,
            lambda: (mse_loss(model(inputs), targets), unit_rows(model[2])),
            200 if body == "dropout" else 25,
        )
    assert history[-1].loss < 0.5 * targets.var() and history[-1].violation < 1e-5
    fallbacks = sum("second derivative" in str(warning.message) for warning in caught)
    assert fallbacks == (body in ("reentrant", "bag")) or (body == "lstm" and inputs.is_cuda)


@pytest.mark.long
def test_kinks_do_not_end_a_relu_run():
    model, (inputs, targets) = (
        nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 2)),
        regression(64),
    )
    history = solve(
        TRSQP(model.parameters()),
        lambda: (mse_loss(model(inputs), targets), unit_rows(model[2])),
        500,
    )
    switch = next(step for step, report in enumerate(history) if report.hessian == "diagonal")
    assert len(history) == 500 and min(report.loss for report in history) < history[switch].loss
    assert history[-1].loss < 1.1 * history[switch].loss


def cube(style):
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**3

        @staticmethod
        def backward(ctx, gradient):
            (x,) = ctx.saved_tensors
            return 3 * gradient * (x.detach() if style == "detached" else x) ** 2

    if style == "once":
        Cube.backward = staticmethod(torch.autograd.function.once_differentiable(Cube.backward))
    return Cube.apply


@pytest.mark.parametrize("style", ["sound", "once", "detached"])
def test_missing_second_derivatives_fall_back_with_one_warning(style):
    x = variable(2.0)
    optimizer = TRSQP([x])

    def closure():
        return (cube(style)(x) - 3 * x).sum()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(optimizer, closure, 10)
    assert len(caught) == (style != "sound") and optimizer.converged
    assert optimizer.report.curvature == pytest.approx(6)


@pytest.mark.parametrize("where", [*long("inside"), "around"])
def test_bfloat16_autocast(where, device):
    run = Run("exact", torch.float32)
    inputs, targets = run.data

    def closure():
        with torch.autocast(
            device.type,
            torch.bfloat16,
            enabled=where == "inside" or torch.is_autocast_enabled(device.type),
        ):
            outputs = run.model(inputs)
        assert outputs.dtype == torch.bfloat16
        return mse_loss(outputs.float(), targets), unit_rows(run.model[-1])

    with torch.autocast(device.type, torch.bfloat16, enabled=where == "around"):
        history = solve(run.optimizer, closure, 300)
        cached = run.model(inputs)
    close(cached.float(), run.model(inputs), 0.1)
    assert history[-1].loss < 0.5 * targets.var() and history[-1].violation < 1e-5


def test_bfloat16_parameters_train():
    run = Run("exact", torch.bfloat16)
    history = solve(run.optimizer, run.closure, 150)
    assert history[-1].loss < 0.8 * history[0].loss and history[-1].violation < 0.05


def test_mixed_dtypes_are_kept():
    a, b = variable(1.0, dtype=torch.float32), variable(0.5)
    optimizer = TRSQP([a, b])
    solve(optimizer, lambda: saddle(torch.cat([a, b])))
    assert optimizer.converged and (a.dtype, b.dtype) == (torch.float32, torch.float64)
    close(torch.cat([a, b]), [-1, 0], 1e-4)


def test_complex_parameters_find_a_hermitian_eigenvector():
    matrix = torch.randn(5, 5, dtype=torch.complex128)
    matrix, z = matrix + matrix.mH, torch.randn(5, dtype=torch.complex128, requires_grad=True)
    optimizer = TRSQP([z])
    solve(optimizer, lambda: ((z.conj() @ matrix @ z).real, (z.conj() @ z).real - 1))
    assert optimizer.converged
    close(optimizer.report.loss, torch.linalg.eigvalsh(matrix)[0], 1e-6)


def test_complex_residuals_and_constraints():
    z, target = (torch.randn(3, dtype=torch.complex128) for _ in range(2))
    optimizer = TRSQP([z.requires_grad_()])
    solve(optimizer, lambda: (3 * MeanSquare(z - target), z.sum() - 1j))
    close(z, target - (target.sum() - 1j) / 3)
    close(optimizer.multipliers, 2 * (target.sum() - 1j) / 3)


def test_frozen_unused_and_tied_parameters():
    first, second, unused = nn.Linear(3, 3), nn.Linear(3, 3), nn.Linear(2, 2)
    second.weight = first.weight
    first.bias.requires_grad_(False)
    model, inputs = nn.ModuleList([first, second, unused]), torch.randn(30, 3)
    kept = first.bias.clone(), flat(unused)
    history = solve(
        TRSQP(model.parameters()),
        lambda: (mse_loss(second(first(inputs)), inputs), unit_rows(first)),
    )
    assert history[-1].loss < 1e-12 and second.weight is first.weight
    assert torch.equal(first.bias, kept[0])
    close(flat(unused), kept[1], 1e-12)


def test_strides_storage_and_gradients_are_kept():
    conv, images = nn.Conv2d(3, 4, 2).to(memory_format=torch.channels_last), torch.randn(5, 3, 4, 4)
    conv.bias.grad = own = torch.ones(4)
    before = conv.weight.stride(), conv.weight.data_ptr()
    solve(
        TRSQP(conv.parameters()),
        lambda: (conv(images).square().mean(), conv.weight.square().sum((1, 2, 3)) - 1),
        15,
    )
    assert (conv.weight.stride(), conv.weight.data_ptr()) == before
    assert conv.bias.grad is own and conv.weight.grad is None
    close(conv.weight.flatten(1).norm(dim=1), torch.ones(4))


def test_a_view_made_outside_the_closure_is_not_stale():
    x = variable(1.0, 2.0, 3.0)
    head = x[:2]
    solve(TRSQP([x]), lambda: saddle(head))
    close(x, [-1, 0, 3])


def test_weights_changed_by_the_user_are_the_new_start():
    x = variable(-0.5, 0.5)
    optimizer = TRSQP([x])
    solve(optimizer, lambda: saddle(x))
    x.data.copy_(torch.tensor([30.0, 40.0]))
    history = solve(optimizer, lambda: saddle(x))
    assert history[0].loss == 860 and {report.hessian for report in history} == {"exact"}
    close(x, [-1, 0])


def test_changing_batches_are_noticed_even_if_the_user_edits_the_weights():
    run = Run("own loop")
    for _ in range(5):
        run.advance(1).model[0].weight.data.mul_(0.99)
    assert run.optimizer.report.hessian == "diagonal"


@pytest.mark.parametrize("method", ["composite", "stabilized"])
def test_the_number_of_constraints_may_change(method):
    x = variable(1.0, 2.0, 3.0)
    optimizer = TRSQP([x], method=method)
    for count in (1, 3, 0, 2):
        solve(optimizer, lambda count=count: (x @ x, x[:count] - 1))
        close(x, [1.0] * count + [0.0] * (3 - count))
        close(optimizer.multipliers, [-2.0] * count)


def test_a_model_may_change_dtype_in_mid_run():
    run = Run("sr1", torch.float32).advance(10)
    before = run.optimizer.report.loss
    run.model.double()
    run.data = tuple(tensor.double() for tensor in run.data)
    assert run.advance(20).optimizer.report.loss < before
    assert run.optimizer.report.violation < 1e-11


@pytest.mark.parametrize(
    "pack",
    [
        lambda c: c,
        lambda c: c.view(2, 1, 2),
        lambda c: list(c),
        lambda c: (c[:1], None, c[1:], c[:0], torch.zeros(0)),
        lambda c: {"a": c[0], 7: {("b", 1): [c[1:].view(3, 1)]}, "none": None},
    ],
)
@pytest.mark.parametrize(
    "shape_loss", [torch.mean, torch.clone, lambda v: v[:, None], lambda v: v.mean()[None]]
)
def test_every_container_and_shape_comes_back_in_the_multipliers(pack, shape_loss):
    x, levels = torch.zeros(4, requires_grad=True), torch.arange(1.0, 5)
    optimizer = TRSQP([x])
    solve(optimizer, lambda: [shape_loss(2 * x**2), pack(x - levels)])
    found, expected = (
        torch.utils._pytree.tree_flatten(tree) for tree in (optimizer.multipliers, pack(-levels))
    )
    assert found[1] == expected[1]
    torch.testing.assert_close(optimizer.multipliers, pack(-levels))


@pytest.mark.long
def test_memory_is_flat_over_2000_steps():
    def held():
        gc.collect()
        objects = gc.get_objects()
        return sum(issubclass(type(item), torch.Tensor) for item in objects), len(objects)

    run = Run("own loop").advance(50)
    tensors, objects = held()
    run.advance(1950)
    assert held()[0] <= tensors + 5 and held()[1] < objects + 500
