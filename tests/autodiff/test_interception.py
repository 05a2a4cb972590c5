"""What released programs do with a `per_point` result, in steps that evaluate only some points."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch

from benchmarks.pinn_problems import network
from torch_trsqp import TRSQP, MeanSquare, per_point

from ..support import close, flat

pytestmark = pytest.mark.usefixtures("small_is_large")


def misfit(model, z):
    return model(z) - z.sin()


def saved_and_loaded(tensor):
    file = io.BytesIO()
    torch.save(tensor, file)
    return torch.load(io.BytesIO(file.getvalue()))


class Twice(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient


USES = {
    "arithmetic": lambda r, model: 1 - r @ r[:2].T,
    "indexing": lambda r, model: r[torch.tensor([299, 5]), 1],
    "in a list": lambda r, model: torch.cat([torch.ones(1, 2), r]),
    "keyword": lambda r, model: torch.add(torch.ones(2), other=r),
    "iteration": lambda r, model: torch.stack(list(r)),
    "numpy": lambda r, model: torch.tensor(np.asarray(r.detach().cpu())),
    "tolist": lambda r, model: torch.tensor(r.tolist()),
    "data": lambda r, model: r.data,
    "constructor": lambda r, model: torch.as_tensor(r, dtype=torch.float32),
    "copy into": lambda r, model: torch.empty(300, 2).copy_(r),
    "no_grad": lambda r, model: torch.no_grad()(lambda: r.abs().max())(),
    "copy": lambda r, model: copy.copy(r),
    "pickle": lambda r, model: pickle.loads(pickle.dumps(r.detach())),
    "save": lambda r, model: saved_and_loaded(r.detach()),
    "text": lambda r, model: torch.tensor([float(len(repr(r).split("grad_fn")[0]))]),
    "metadata": lambda r, model: torch.tensor(
        [*r.shape, len(r), r.numel(), r.requires_grad, r.is_leaf]
    ),
    "gradient": lambda r, model: torch.autograd.grad(r, model[0].bias, torch.ones(300, 2), True)[0],
    "own function": lambda r, model: torch.autograd.grad(
        Twice.apply(r).sum(), model[0].bias, None, True
    )[0],
}


@pytest.mark.filterwarnings("ignore:To copy construct", "ignore:Converting a tensor")
@pytest.mark.parametrize("use", USES)
def test_any_use_in_the_closure_sees_all_the_values(use):
    model, points = network(8, outputs=2), torch.rand(300, 2)

    def closure():
        result = per_point(misfit, model, points)
        assert isinstance(result, torch.Tensor)
        close(USES[use](result, model), USES[use](misfit(model, points), model).detach(), 1e-12)
        return MeanSquare(result)

    optimizer = TRSQP(model.parameters())
    optimizer.step(closure)
    assert optimizer.report.rows < 300


@pytest.mark.parametrize("fails", [False, True])
def test_a_kept_result_has_the_values_of_its_call_after_weights_and_points_have_changed(fails):
    model, points, kept = network(8, outputs=2), torch.rand(300, 2), []

    def closure():
        kept.append((MeanSquare(per_point(misfit, model, points)), misfit(model, points).detach()))
        if fails and len(kept) == 4:
            raise KeyboardInterrupt
        return kept[-1][0]

    try:
        TRSQP(model.parameters()).step(closure)
    except KeyboardInterrupt:
        assert fails
    points.zero_()
    assert len(kept) >= 4
    for loss, expected in kept:
        close(loss.item(), expected.square().mean(), 1e-14)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_result_that_is_worked_on_trains_as_a_plain_tensor_does(in_place):
    def train(evaluate):
        torch.manual_seed(0)
        model, points = network(8, outputs=2), torch.rand(300, 2)

        def closure():
            result = evaluate(misfit, model, points)
            if in_place:
                result.sub_(1)
            return MeanSquare(result if in_place else result - 1)

        optimizer = TRSQP(model.parameters())
        for _ in range(3):
            optimizer.step(closure)
        return flat(model)

    close(train(per_point), train(lambda fn, *arguments: fn(*arguments)), 1e-9)


def test_outside_a_step_the_result_is_an_ordinary_tensor():
    model, points = network(8, outputs=2), torch.rand(300, 2)
    TRSQP(model.parameters()).step(lambda: MeanSquare(per_point(misfit, model, points)))
    assert type(per_point(misfit, model, points)) is torch.Tensor
