"""A batch in parts, beside the same batch at once."""

import weakref

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP, Expectation, MeanSquare, PerSample, TensorSampler, per_point

from ..support import Run, assert_identical, close, coupled_rows, flat, regression, unit_rows

SLOTS = {
    "none": lambda net, outputs, rows: (),
    "function": lambda net, outputs, rows: (lambda: unit_rows(net[2]),),
    "expectation": lambda net, outputs, rows: (None, Expectation(outputs.square().mean() - 0.01)),
    "tensor": lambda net, outputs, rows: (unit_rows(net[2]),),
    "coupled": lambda net, outputs, rows: (lambda: coupled_rows(net[4]),),
    "bounds": lambda net, outputs, rows: (None, lambda: net[2].weight.abs() - 0.1),
    "samples": lambda net, outputs, rows: (None, PerSample(outputs - 0.2, rows)),
}


class Saved:
    """Counts the activations that autograd holds."""

    alive = peak = 0

    def __init__(self, tensor):
        self.tensor, size = tensor.detach(), 0 if tensor.is_leaf else tensor.numel()
        Saved.alive += size
        Saved.peak = max(Saved.peak, Saved.alive)
        weakref.finalize(self, lambda: setattr(Saved, "alive", Saved.alive - size))


def train(kind, parts, steps, width=40, size=64, **options):
    torch.manual_seed(0)
    layers = nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 2)
    net, (inputs, targets), calls = nn.Sequential(*layers), regression(5 * size), []
    optimizer = TRSQP(net.parameters(), **options)

    def closure(rows):
        outputs = net(inputs[rows])
        return mse_loss(outputs, targets[rows]), *SLOTS[kind](net, outputs, rows)

    for step in range(steps):
        rows = torch.arange(size) + size * (step % 5)
        if parts:
            optimizer.step(closure, batches=rows.chunk(parts))
        else:
            optimizer.step(lambda: closure(rows))
        calls.append(optimizer.report.closure_calls)
    return flat(net), calls, optimizer.report


@pytest.mark.parametrize("kind", SLOTS)
@pytest.mark.quick(4)
def test_four_parts_give_the_whole_batchs_weights_in_few_calls(kind):
    (whole, own, last), (weights, calls, report) = (train(kind, parts, 36) for parts in (0, 4))
    close(weights, whole, 1e-7)
    assert report.solver == "projected" and report.loss == pytest.approx(last.loss)
    assert min(calls) == 4
    assert sum(calls[20:]) <= 4 * sum(own[20:]) + 2


def test_a_small_models_newton_steps_are_the_whole_batchs_too():
    whole, parts = (train("tensor", parts, 6, 4, hessian="exact") for parts in (0, 4))
    close(parts[0], whole[0], 1e-7)
    assert parts[2].solver == "sqp"


@pytest.mark.parametrize("kind", ["function", "expectation"])
def test_four_parts_hold_a_quarter_of_the_activations_from_the_first_step_on(kind):
    peaks = []
    for parts in 0, 4:
        Saved.peak = Saved.alive
        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            start, _ = Saved.alive, train(kind, parts, 4, size=2048)
        peaks.append(Saved.peak - start)
    assert peaks[1] < 0.3 * peaks[0]


def test_a_samplers_chunks_are_called_once_each():
    run = Run("network sampler", batch_size=32, max_batch_size=32).advance(21)
    assert run.advance(1).optimizer.report.closure_calls == 4


def test_parts_whose_constraints_agree_only_in_value_are_pooled():
    ends, inputs = [], torch.randn(8, 40)
    for parts in [inputs], inputs.chunk(2):
        weight = torch.zeros(40, 40, requires_grad=True)

        def closure(x):
            return (weight - 1).square().mean(), lambda: (x @ weight.T).tanh().mean() - 0.1

        TRSQP([weight], solver="projected").step(closure, batches=parts)
        ends.append(weight.detach())
    close(*ends)


def test_many_points_in_parts_all_count(small_is_large):
    ends, (inputs, targets) = [], regression(600)
    for parts, solver in (1, "sqp"), (2, "auto"):
        torch.manual_seed(0)
        net = nn.Linear(3, 2)

        def closure(part):
            return MeanSquare(per_point(lambda net, x, y: net(x) - y, net, *part))

        batches = zip(inputs.chunk(parts), targets.chunk(parts), strict=True)
        TRSQP(net.parameters(), solver=solver).step(closure, batches=batches)
        ends.append(flat(net))
    close(*ends)


@pytest.mark.parametrize(
    ("batches", "error", "remedy"),
    [
        ([], ValueError, "at least one part"),
        (torch.ones(4, 2), TypeError, "x.chunk"),
        ({"input_ids": torch.ones(2)}, TypeError, "list of the batch's parts"),
        (4, TypeError, "list of the batch's parts"),
    ],
)
def test_what_is_no_list_of_parts_is_refused(batches, error, remedy):
    run = Run("network")
    with pytest.raises(error, match=remedy):
        run.optimizer.step(run.closure, batches=batches)
    with pytest.raises(ValueError, match="chunk_size"):
        TRSQP(run.model.parameters(), sampler=TensorSampler(*run.data)).step(print, batches=[1])


def test_a_failure_in_a_later_part_changes_nothing():
    run = Run("network").advance(2)
    before = run.snapshot()
    with pytest.raises(TypeError):
        run.optimizer.step(run.closure, batches=[run.data, (None, None)])
    assert_identical(run.snapshot(), before)
