"""Finding out what an undeclared constraint is, and withdrawing that."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP

from ..support import unit_rows

pytestmark = pytest.mark.filterwarnings("ignore:TRSQP cannot be sure", "ignore:At step")


def network(*widths):
    layers = [
        m for pair in zip(widths, widths[1:], strict=False) for m in (nn.Linear(*pair), nn.Tanh())
    ]
    return nn.Sequential(*layers[:-1])


def train(parameters, closure, steps, scheduled=False):
    """`closure` takes the step's number, and gives that step's. Returns the events."""
    optimizer, events = TRSQP(parameters), []
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps) if scheduled else None
    for step in range(steps):
        optimizer.step(closure(step))
        events += optimizer.report.events
        if schedule:
            schedule.step()
    return events


def verdict(events):
    return [line for line in events if ", and so " in line][-1]


FORMS = {
    "outputs": ("each sample", lambda out: out - 1),
    "transposed": ("each sample", lambda out: torch.randn(3, 32).sign().abs() @ out.T - 9),
    "flat": ("each sample", lambda out: out[:, :3].flatten() - 1),
    "means": ("on average", lambda out: out.mean(0) - 1),
    "variances": ("on average", lambda out: out.var(0) - 1),
    "covariance": ("on average", lambda out: out.T @ out / 32 - 1),
    "one": ("on average", lambda out: out.max() - 1),
}


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.quick(7)
def test_rows_are_recognised_though_the_batch_is_as_long_as_the_layer_is_wide(form, compiled):
    model, (expected, rows) = network(8, 32, 32), FORMS[form]
    run = torch.compile(model, backend="aot_eager") if compiled else model

    def closure(_):
        x = torch.randn(32, 8) + 1
        return lambda: ((out := run(x)).square().mean(), None, rows(out))

    with warnings.catch_warnings(record=True, action="always") as caught:
        found = verdict(train(model.parameters(), closure, 3))
    if form == "flat" and compiled and expected not in found:
        # Interleaved columns respond somewhat alike, and there is no graph to settle it.
        assert any("cannot be sure" in str(own.message) for own in caught)
    else:
        assert expected in found


@pytest.mark.parametrize("form", ["compiled", "transposed", "ordered windows"])
@pytest.mark.quick(2)
def test_a_limit_on_every_prediction_holds(form):
    data, model = torch.linspace(-1, 1, 400)[:, None], network(1, 16, 1)
    run = torch.compile(model, backend="aot_eager") if form == "compiled" else model

    def closure(_):
        window = 100 * torch.randint(4, ()) + torch.arange(100)
        x = data[window if form == "ordered windows" else torch.randint(400, (100,))]
        limit = (lambda out: torch.ones(2, 1) @ out.T) if form == "transposed" else torch.clone
        return lambda: (mse_loss(out := run(x), 2 * x), None, limit(out) - 1)

    train(model.parameters(), closure, 150)
    assert model(data).max() < 1.4 and mse_loss(model(data), (2 * data).clamp(max=1)) < 0.05


@pytest.mark.parametrize("by_module", [False, True])
@pytest.mark.quick(1)
def test_a_limit_on_looked_up_rows_holds(by_module):
    table, wanted = nn.Embedding(200, 4), 3 * torch.rand(200)
    nn.init.normal_(table.weight, std=0.1)

    def closure(_):
        index = torch.randint(200, (64,))

        def terms():
            sums = (table(index) if by_module else table.weight[index]).sum(1)
            return mse_loss(sums, wanted[index]), None, sums - 1

        return terms

    train(table.parameters(), closure, 300, scheduled=True)
    gaps = table.weight.sum(1) - wanted.clamp(max=1)
    assert gaps.max() < 0.15 and gaps.abs().mean() < 0.1


TARGETS = {
    "once": lambda step: 1.0 if step < 15 else 0.5,
    "annealed": lambda step: 1 - min(step, 30) / 60,
    "swinging": lambda step: 1 + 0.1 * (step % 3),
}


@pytest.mark.parametrize(
    ("target", "form"),
    [
        *((target, "function") for target in TARGETS),
        ("annealed", "ratio"),
        ("annealed", "anchor"),
        ("annealed", "tensor"),
        ("once", "tensor"),
    ],
)
def test_a_constraint_on_the_weights_stays_exact_when_its_target_moves(target, form):
    model, misses, anchor = network(20, 64, 2), [], torch.ones(20)

    def rows(level):
        if form == "anchor":
            return model(anchor) - level
        norms = unit_rows(model[0]) + 1
        return norms / level - 1 if form == "ratio" else norms - level

    def closure(step):
        misses.append(rows(TARGETS[target](step - 1)).abs().max().item())
        x, level = torch.randn(64, 20), TARGETS[target](step)
        slot = (lambda: rows(level)) if form == "tensor" else (lambda: lambda: rows(level))
        return lambda: (mse_loss(model(x), x[:, :2].tanh()), slot())

    events = train(model.parameters(), closure, 55)
    # A tensor, or a function that runs the model, is relaxed for the one step that tests it.
    assert sum(miss > 1e-10 for miss in misses[1:]) == (form in ("tensor", "anchor"))
    assert target == "swinging" or "Unchanged" in verdict(events)


def test_a_function_that_reads_the_batch_holds_on_average():
    data, model = torch.randn(2000, 20), network(20, 64, 1)

    def closure(_):
        x = data[torch.randint(2000, (64,))]
        return lambda: (mse_loss(model(x), x[:, :1] / 3 + 1), lambda: model(x).mean() - 0.5)

    assert "on average" in verdict(train(model.parameters(), closure, 200, scheduled=True))
    assert model(data).mean().item() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("width", [8, 400])
@pytest.mark.parametrize("earlier", [torch.clone, torch.mean])
@pytest.mark.quick(2)
def test_bounds_are_exact_in_a_slot_that_held_rows_from_the_batch(earlier, width):
    model = network(2, width, 1)

    def closure(step):
        x = torch.randn(32, 2)
        rows = (lambda: earlier(model(x)) - 1) if step < 20 else lambda: model[2].weight.abs() - 0.1
        return lambda: (mse_loss(model(x), 3 * x[:, :1]), None, rows())

    assert "exact" in verdict(train(model.parameters(), closure, 62))
    assert model[2].weight.abs().max() < 0.1 + 1e-9


def test_a_batch_that_is_used_for_several_steps_is_not_taken_for_all_the_data():
    model, batches = network(2, 8, 1), torch.randn(10, 32, 2)

    def closure(step):
        x = batches[step // 8]
        return lambda: (mse_loss(model(x), x[:, :1] + 1), None, model(x).mean())

    assert "on average" in verdict(train(model.parameters(), closure, 80))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (lambda model, out: out - 1, None),
        (lambda model, out: out.mean() - 1, None),
        (lambda model, out: torch.cat([out.mean(0), unit_rows(model[2])]), "Only some rows"),
        (lambda model, out: torch.ones(2, 1) @ out.T - 1, "cannot be sure.*PerSample.*Expectation"),
    ],
)
def test_doubt_is_a_warning_that_names_the_declarations(rows, message):
    model = network(2, 8, 1)

    def closure(_):
        x = torch.randn(32, 2)
        return lambda: ((out := model(x)).square().mean(), None, rows(model, out))

    with (
        pytest.warns(UserWarning, match=message)
        if message
        else warnings.catch_warnings(action="error")
    ):
        train(model.parameters(), closure, 4)
