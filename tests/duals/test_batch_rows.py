"""Constraints with a row for each sample, and rows that some batches cannot estimate."""

import pytest
import scipy.optimize
import torch
from torch import nn
from torch.nn.functional import mse_loss, one_hot

from torch_trsqp import TRSQP, MeanSquare, TensorSampler
from torch_trsqp.duals.recognition import follows_samples

from ..support import assert_identical, close, solve, variable


def network(outputs, width=16):
    return nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, outputs))


def train(parameters, closure, data, way, epochs):
    """Batches of 64, of which a loop's last is short."""
    options = {"sampler": TensorSampler(*data), "batch_size": 64} if way != "loop" else {}
    optimizer = TRSQP(parameters, **options, chunk_size=40 if way == "chunks" else None)
    for _ in range(epochs):
        for rows in torch.randperm(len(data[0])).split(64):
            batch = [tensor[rows] for tensor in data]
            optimizer.step(closure if options else lambda batch=batch: closure(batch))
    return optimizer


@pytest.mark.parametrize(
    ("way", "form"),
    [
        ("loop", "rows"),
        ("loop", "masked"),
        ("loop", "squares"),
        ("sampler", "rows"),
        ("chunks", "rows"),
    ],
)
@pytest.mark.quick(1)
def test_a_limit_on_every_prediction_holds_on_all_the_data(way, form):
    x, model = 2 * torch.rand(1000, 2) - 1, network(2)
    y = x + 0.3

    def closure(batch):
        outputs = model(batch[0])
        loss = MeanSquare(outputs - batch[1]) if form == "squares" else mse_loss(outputs, batch[1])
        limited = outputs[batch[0].sum(1) > -0.5] if form == "masked" else outputs
        return loss, None, {"limit": limited.sum(1) - 1}

    train(model.parameters(), closure, (x, y), way, epochs=5)
    least = (y.sum(1) - 1).relu().square().mean() / 4  # that of each target's projection
    assert model(x).sum(1).max() < 1.05 and mse_loss(model(x), y) < least + 0.02


@pytest.mark.long
def test_a_monotone_network_is_near_the_isotonic_regression():
    x, model = (
        2 * torch.rand(1000, 2) - 1,
        nn.Sequential(*network(32, 32), nn.Tanh(), nn.Linear(32, 1)),
    )
    y = x[:, :1] + 0.5 * (5 * x[:, :1]).sin()

    def closure(batch):
        inputs = batch[0].clone().requires_grad_()
        outputs = model(inputs)
        (slopes,) = torch.autograd.grad(outputs.sum(), inputs, create_graph=True)
        return mse_loss(outputs, batch[1]), None, -slopes[:, 0]

    train(model.parameters(), closure, (x, y), "loop", epochs=12)
    ordered = y[x[:, 0].argsort(), 0].cpu().numpy()
    least = ((scipy.optimize.isotonic_regression(ordered).x - ordered) ** 2).mean()
    loss, _, rows = closure((x, y))
    assert rows.max() < 0.05 and loss < least + 0.02


def test_an_equality_for_each_sample_holds_despite_short_batches():
    x, model = 2 * torch.rand(300, 2) - 1, network(2)
    y = torch.stack([x[:, 0], 1 - x[:, 0] + 0.3 * x[:, 1]], 1)

    def closure(batch):
        return MeanSquare(model(batch[0]) - batch[1]), model(batch[0]).sum(1) - 1

    train(model.parameters(), closure, (x, y), "loop", epochs=14)
    close(model(x), y - (y.sum(1, keepdim=True) - 1) / 2, 0.01)


def test_a_sampler_that_reaches_all_the_data_meets_its_rows_exactly():
    limits, x = 1 + torch.rand(150), variable(0.0)
    optimizer = TRSQP([x], sampler=TensorSampler(limits), batch_size=64)
    solve(optimizer, lambda batch: ((x - 3).square().sum(), None, x / batch[0] - 1), 150)
    assert optimizer.converged
    close(x, limits.min()[None], 1e-10)


def test_the_report_and_the_multipliers_are_those_of_the_closures_rows():
    x = variable(0.0)
    optimizer = TRSQP([x])
    for count in [32, 32, 20] * 10:
        limits, before = 1 + torch.rand(count), x.item()
        loss = optimizer.step(lambda own=limits: ((x - 3).square().sum(), None, [x / own - 1]))
        assert loss.item() == optimizer.report.loss == pytest.approx((before - 3) ** 2)
        assert optimizer.report.violation == pytest.approx(max(0, before / limits.min().item() - 1))
        (forces,) = optimizer.multipliers[1]
        assert forces.shape == (count,) and forces.min() >= 0
        assert not forces[limits > 1.2 * max(before, limits.min())].any()  # the shift is under that


@pytest.mark.parametrize(
    ("expected", "rows"),
    [
        (True, lambda out, groups: out),
        (True, lambda out, groups: out[groups > 2].abs().sum(1)),
        (True, lambda out, groups: torch.stack([out[:, 0] - out.mean(), -out[:, 1]])),
        (True, lambda out, groups: out @ out.T),
        (False, lambda out, groups: out.T @ out),
        (False, lambda out, groups: out.mean(0)),
        (False, lambda out, groups: out.var(0)),
        (False, lambda out, groups: out.norm(dim=0)),
        (False, lambda out, groups: torch.zeros(16, 16).index_add(0, groups, out)),
        (False, lambda out, groups: one_hot(groups, 9).T.to(out) @ out - out.mean()),
        (False, lambda out, groups: (one_hot(groups, 9).T * out[:, 0]).sum(1)),
        (False, lambda out, groups: torch.stack([out[groups < n].mean() for n in range(5, 21)])),
    ],
)
def test_rows_of_samples_are_told_from_those_of_groups(expected, rows):
    """Every width is 16 here, so a shape alone tells nothing."""
    outputs = network(16)(torch.randn(16, 2))
    assert follows_samples(rows(outputs, torch.arange(16) % 9)) == expected


def test_tiny_batches_have_rows_of_samples_too():
    x = variable(0.0)
    optimizer = TRSQP([x])
    for data in 1 + torch.rand(150, 4):
        optimizer.step(lambda data=data: ((x * data - 3).square(), None, x * data - 1))
    assert 0.45 < x < 0.55  # the mean of each row would allow 2 / 3


def test_noisy_rows_that_keep_their_meaning_hold_on_average():
    matrix, levels, x = torch.randn(10, 12), torch.randn(10), torch.zeros(12, requires_grad=True)
    optimizer = TRSQP([x])
    with pytest.warns(UserWarning, match="cannot be sure.*takes it for means.*Expectation"):
        for noise in 0.1 * torch.randn(100, 10, 12):
            optimizer.step(lambda noise=noise: (x @ x, (matrix + noise) @ x - levels))
    close(matrix @ x, levels, 0.1)


ABSENT = {
    "none": lambda x, gap: gap,
    "omitted": lambda x, gap: {} if gap is None else {"rare": gap},
    "empty list": lambda x, gap: [] if gap is None else [gap],
    "short list": lambda x, gap: [x[1] - 9] if gap is None else [gap, x[1] - 9],
    "zero": lambda x, gap: 0 * x.sum() if gap is None else gap,
    "constant": lambda x, gap: torch.zeros(()) if gap is None else gap,
}


@pytest.mark.parametrize("form", ABSENT)
@pytest.mark.quick(2)
def test_a_row_that_most_batches_lack_is_remembered(form):
    """The loss pulls x₀ to 3. A rare group's mean, 1, bounds it."""
    x, path = variable(0.0, 0.0), []
    optimizer = TRSQP([x])
    for step in range(120):
        present = step % 3 != 2 if form == "short list" else step % 4 == 3
        target, seen = 3 + 0.1 * torch.randn(2), 1 + 0.1 * torch.randn(())
        optimizer.step(
            lambda target=target, seen=seen, present=present: (
                (x - target).square().sum(),
                None,
                ABSENT[form](x, x[0] - seen if present else None),
            )
        )
        path.append(x[0].item())
    assert min(path[60:]) > 0.8 and max(path[60:]) < 1.1


def test_memory_follows_the_names_and_ends_when_a_row_is_removed():
    x, bounds = variable(0.0, 0.0, 0.0), {"a": (0, 0.5), "b": (1, 1.0), "c": (2, 1.5)}
    optimizer = TRSQP([x])

    def step(names):
        noise = 0.05 * torch.randn(4)
        rows = [(name, *bounds[name]) for name in names]
        optimizer.step(
            lambda: (
                (x - 2 - noise[3]).square().sum(),
                None,
                {name: x[at] - bound + noise[at] for name, at, bound in rows},
            )
        )

    for names in ["ab", "cb", "a", "ca", "bca"] * 16:
        step(names)
    close(x, [0.5, 1.0, 1.5], 0.1)
    for _ in range(100):
        step("ab")
    assert x[2] > 1.8 and set(optimizer.multipliers[1]) == {"a", "b"}


def test_one_wild_estimate_does_not_throw_the_weights():
    x = variable(1.0, 1.0)
    optimizer = TRSQP([x])
    for step in range(40):
        noise, before = 0.1 * torch.randn(2), x.detach().clone()
        optimizer.step(
            lambda noise=noise, wild=step == 30: (
                (x - 1 - noise).square().sum(),
                None,
                {"rare": 1 + 1e-3 * x[0]} if wild else {},
            )
        )
        assert (x - before).norm() < 1


def groups_problem(form, count):
    """A score may exceed the mean by 0.15 in no group. Most groups miss most batches."""
    groups, model = torch.randint(count, (8000,)), nn.Linear(3, 1)
    x = torch.randn(8000, 3) + torch.randn(count)[groups, None] * torch.eye(3)[0]
    y = (x.sum(1) > 0).to(x)

    def closure(batch):
        scores, members = model(batch[0])[:, 0].sigmoid(), batch[2].bincount(minlength=count)
        means = torch.zeros(count).index_add(0, batch[2], scores) / members.clamp(min=1)
        gaps = means - scores.mean() - 0.15
        rows = gaps[members > 0] if form == "unnamed" else gaps.where(members > 0, 0)
        rows = {key: gaps[key] for key in batch[2].unique()} if form == "dict" else rows
        return mse_loss(scores, batch[1]), None, rows

    return model, closure, (x, y, groups)


@pytest.mark.long
def test_many_groups_hold_on_all_the_data():
    model, closure, data = groups_problem("zeros", 300)
    train(model.parameters(), closure, data, "loop", epochs=1)
    loss, _, rows = closure(data)
    assert rows.max() < 0.05 and loss < 0.24


@pytest.mark.long
def test_groups_in_a_dict_hold_on_all_the_data():
    """Among so few groups the loss wanders, so nothing is claimed of it."""
    model, closure, data = groups_problem("dict", 40)
    model.weight.data.fill_(3.0)
    assert max(closure(data)[2].values()) > 0.15
    optimizer = train(model.parameters(), closure, data, "loop", epochs=1)
    assert max(closure(data)[2].values()) < 0.05 and len(optimizer.multipliers[1]) == 40


def test_chunks_may_lack_different_groups():
    model, closure, data = groups_problem("dict", 30)
    optimizer = TRSQP(
        model.parameters(), sampler=TensorSampler(*data), batch_size=64, chunk_size=33
    )
    solve(optimizer, closure, 6)
    assert len(optimizer.multipliers[1]) == 30 and closure(data)[0] < 0.25


def test_groups_without_names_get_a_warning():
    model, closure, data = groups_problem("unnamed", 100)
    with pytest.warns(UserWarning, match="nothing tells which") as caught:
        train(model.parameters(), closure, data, "loop", epochs=1)
    assert len(caught) == 1 and closure(data)[2].max() < 0.05


def test_keys_that_print_alike_are_rows_of_their_own():
    layers = nn.Linear(1, 1), nn.Linear(1, 1)
    optimizer, targets = TRSQP(nn.Sequential(*layers).parameters()), (1, 2)

    def closure():
        rows = {layer: layer.weight - target for layer, target in zip(layers, targets, strict=True)}
        return sum(layer.weight.sum() ** 2 + layer.bias.sum() ** 2 for layer in layers), rows

    solve(optimizer, closure)
    close(torch.cat(list(optimizer.multipliers.values())), [[-2], [-4]])


def test_a_nan_row_is_told_how_to_be_left_out():
    x = variable(1.0)
    optimizer = TRSQP([x])
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match="inequalities/rare is not finite.*leave the row out"):
        optimizer.step(lambda: (x @ x, None, {"rare": x[:0].mean()}))
    assert_identical(optimizer.state_dict(), before)
