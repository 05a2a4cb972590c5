"""Networks on a stream of batches: feasibility, the radius, and what a step costs."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import mse_loss, scaled_dot_product_attention

from torch_trsqp import TRSQP, Status, fit
from torch_trsqp.autodiff.parameters import Parameters
from torch_trsqp.autodiff.products import AutogradJacobian
from torch_trsqp.linalg import sparsity
from torch_trsqp.linalg.projectors import repeated_rows
from torch_trsqp.steps.separable import Owned, explains, find_owners

from ..support import Run, close, coupled_rows, flat, long, orthonormal_rows, solve, unit_rows


class Student:
    """A network that learns a fixed map from fresh inputs. `calls` counts its forward passes."""

    def __init__(self, *middle, **options):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(32, 32), *middle, nn.Tanh(), nn.Linear(32, 4))
        self.first, self.forward, self.calls = self.model[0], self.model, 0
        self.optimizer = TRSQP(self.model.parameters(), **options)

    def loss(self, inputs):
        self.calls += 1
        return mse_loss(self.forward(inputs), inputs[:, :4].tanh())

    def step(self, *slots):
        inputs = torch.randn(64, 32)
        self.optimizer.step(lambda: (self.loss(inputs), *slots))
        return self.optimizer.report

    def test_loss(self):
        return self.loss(torch.randn(2000, 32)).item()


KINDS = {  # equalities and inequalities of a layer
    "rows": (unit_rows, None),
    "columns": (lambda layer: layer.weight.norm(dim=0) - 2, None),
    "layer": (lambda layer: layer.weight.square().sum() + layer.bias.square().sum() - 9, None),
    "orthogonal": (orthonormal_rows, None),
    "coupled": (coupled_rows, None),
    "longest rows": (None, lambda layer: layer.weight.norm(dim=1) - 0.5),
    "sizes": (None, lambda layer: layer.weight.abs() - 0.15),
    "box": (None, lambda layer: torch.stack([layer.weight - 0.15, -0.1 - layer.weight])),
    "rows and bounds": (unit_rows, lambda layer: layer.weight[:4] - 0.25),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, *long(torch.float64)])
@pytest.mark.quick(3)
def test_from_an_infeasible_start_every_step_ends_feasible(kind, dtype):
    torch.set_default_dtype(dtype)
    student, (equal, under) = Student(), KINDS[kind]
    slots = [part and (lambda part=part: part(student.first)) for part in (equal, under)]
    reports, start = [], student.test_loss()
    for _ in range(50):
        reports.append(student.step(*slots))
        excess = [equal and slots[0]().abs().max(), under and slots[1]().max()]
        assert (
            max(value for value in excess if value is not None) < 2 * torch.finfo(dtype).eps ** 0.75
        )
    assert reports[0].violation > 0.01 and {r.hessian for r in reports} == {"kronecker"}
    assert student.test_loss() < 0.3 * start


@pytest.mark.parametrize("bound", [False, True])
@pytest.mark.quick(1)
def test_a_noisy_run_ends_at_the_closed_form_with_its_multipliers(bound):
    target = torch.randn(32, 32) * torch.linspace(0.05, 0.4, 32)[:, None]
    x = (0.1 * torch.randn(32, 32)).requires_grad_()
    optimizer, lengths = TRSQP([x]), target.norm(dim=1)

    def closure():
        rows = lambda: x.square().sum(1) - 1  # noqa: E731
        loss = (x - target - 0.05 * torch.randn(32, 32)).square().sum()
        return (loss, None, rows) if bound else (loss, rows)

    fit(optimizer, closure, steps=300)
    divisors = lengths.clamp(min=1) if bound else lengths
    assert (x - target / divisors[:, None]).square().mean().sqrt() < 0.015
    close(optimizer.multipliers[1] if bound else optimizer.multipliers, divisors - 1, 0.05)


@pytest.mark.parametrize(
    "form", [lambda now, then: now / then - 1, lambda now, then: now**2 - then**2]
)
def test_nearly_dead_filters_keep_their_norms_and_hold_nothing_back(form):
    torch.set_default_dtype(torch.float32)
    student = Student()
    student.first.weight.data[:3] *= torch.tensor([[1e-15], [1e-9], [1e-3]])
    lengths = student.first.weight.detach().norm(dim=1)
    for _ in range(40):
        assert student.step(lambda: form(student.first.weight.norm(dim=1), lengths)).accepted
        close(student.first.weight.norm(dim=1) / lengths, torch.ones(32), 1e-5)
    assert student.test_loss() < 0.05


def test_a_step_is_one_pass_and_now_and_then_a_probe():
    student = Student()
    student.step(lambda: unit_rows(student.first))
    assert student.calls <= 4
    for _ in range(23):
        student.step(lambda: unit_rows(student.first))
    student.calls = 0
    for _ in range(32):
        student.step(lambda: unit_rows(student.first))
    assert 32 + 4 <= student.calls <= 32 + 8


def test_plain_tensors_take_the_same_steps_for_as_few_passes():
    by_function = Student()
    for _ in range(56):
        by_function.step(lambda: unit_rows(by_function.first))
    plain = Student()
    for step in range(56):
        inputs, plain.calls = torch.randn(64, 32), plain.calls * (step > 24)
        plain.optimizer.step(lambda: (plain.loss(inputs), unit_rows(plain.first)))
    assert torch.equal(flat(plain.model), flat(by_function.model))
    assert plain.calls <= 32 + 8 + 1  # the probes, and one examination of the model


def test_the_radius_finds_its_level_from_either_side_and_spares_a_trained_model():
    radii = []
    for first in (1e-3, 30.0):
        student = Student(radius=first)
        radii.append([student.step().radius for _ in range(22)][-1])
    assert all(0.1 < radius < 2 for radius in radii)
    for _ in range(150):
        student.step()
    trained, student.optimizer = student.test_loss(), TRSQP(student.model.parameters())
    for _ in range(10):
        student.step()
        assert student.test_loss() < 1.5 * trained


def test_lr_bounds_every_step_on_the_way_to_the_constraints_too():
    student = Student(lr=0.3)
    for _ in range(30):
        before = flat(student.model)
        student.step(lambda: unit_rows(student.first))
        assert 0 < (flat(student.model) - before).norm() <= 0.3 * (1 + 1e-9)
    assert unit_rows(student.first).abs().max() < 1e-11


def test_a_user_who_moves_the_weights_at_each_step_still_trains():
    student = Student()
    for _ in range(50):
        student.first.weight.data *= 0.99
        assert student.step(lambda: unit_rows(student.first)).violation > 0.01
        assert unit_rows(student.first).abs().max() < 1e-11
    assert student.test_loss() < 0.1


@pytest.mark.long
def test_constraints_from_the_batch_hold_on_average():
    run = Run("network batch constraints")
    schedule = torch.optim.lr_scheduler.LinearLR(run.optimizer, 1, 0, 150)
    for _ in range(150):
        run.advance(1)
        schedule.step()
    assert run.optimizer.report.hessian == "kronecker"
    assert run.model(run.data[0]).mean().item() == pytest.approx(0.1, abs=0.01)
    assert unit_rows(run.model[-1]).abs().max() < 1e-11


def test_constraints_through_the_network_do_not_shrink_the_radius():
    torch.set_default_dtype(torch.float32)
    student, points = Student(), torch.randn(16, 32)
    reports = [
        student.step(lambda: student.model(points)[:, 0] - points[:, 0].tanh()) for _ in range(80)
    ]
    assert max(report.violation for report in reports[1:]) < 1e-5
    assert sum(report.accepted for report in reports) > 75 and student.test_loss() < 0.05


def test_newton_steps_return_when_the_batches_stop_changing():
    run = Run("network").advance(30)
    names = [report.hessian for report in solve(run.optimizer, lambda: run.closure(run.data), 12)]
    assert names[0] == "kronecker" and names[-1] == "exact"


def test_a_full_batch_costs_one_cheap_step_and_then_converges():
    target, x = torch.randn(32, 32), torch.randn(32, 32, requires_grad=True)
    history = solve(TRSQP([x]), lambda: ((x - target).square().sum(), lambda: x.norm(dim=1) - 1))
    assert [report.hessian for report in history[:2]] == ["kronecker", "exact"]
    assert history[-1].status is Status.CONVERGED
    close(x, target / target.norm(dim=1, keepdim=True))


def test_constraints_that_cannot_hold_are_not_reported_as_met():
    student = Student()
    reports = [student.step(lambda: unit_rows(student.first) + 2) for _ in range(12)]
    assert min(report.violation for report in reports) >= 1
    assert {report.status for report in reports} <= {Status.RUNNING, Status.INFEASIBLE}
    assert "no point that meets the constraints" in reports[0].events[0]


def test_a_closure_that_draws_its_own_batches_gets_the_diagonal_model():
    student, own = Student(), torch.Generator(torch.get_default_device()).manual_seed(0)
    history = solve(
        student.optimizer, lambda: student.loss(torch.randn(64, 32, generator=own)), 150
    )
    assert history[-1].hessian == "diagonal" and student.test_loss() < 0.1


def test_an_untried_step_that_ends_at_a_nan_is_taken_back():
    student = Student()
    for _ in range(25):
        student.step()
    good = flat(student.model)
    radius = student.step().radius
    bad, inputs = flat(student.model), torch.randn(64, 32)

    def closure():
        outside = (flat(student.model) - bad).norm() < 0.1 * (good - bad).norm()
        return student.loss(inputs) * (torch.nan if outside else 1)

    assert student.optimizer.step(closure).isfinite()
    assert student.optimizer.report.radius == pytest.approx(radius / 2, rel=0.02)


def test_functions_run_outside_autocast(device):
    torch.set_default_dtype(torch.float32)
    student = Student()
    with torch.autocast(device.type, torch.bfloat16):
        for _ in range(60):
            student.step(lambda: orthonormal_rows(student.model[-1]))
    assert orthonormal_rows(student.model[-1]).abs().max() < 1e-5 and student.test_loss() < 0.05


@pytest.mark.parametrize("regime", ["exact", "own loop", "storm", "network"])
@pytest.mark.parametrize(
    "dress",
    [
        lambda rows, late: {"a": [late], "b": None},
        lambda rows, late: lambda: {"a": [late()], "b": None},
        lambda rows, late: {"a": [lambda: rows], "b": None},
    ],
    ids=["nested", "whole", "of the closure's tensors"],
)
@pytest.mark.quick(5)
def test_a_function_may_stand_anywhere_in_a_slot(regime, dress):
    def train(slot):
        run = Run(regime)

        def closure(*batch):
            late = lambda: unit_rows(run.model[-1])  # noqa: E731
            return run.closure(*batch)[0], slot(late(), late)

        solve(run.optimizer, closure, 8)
        return flat(run.model), run.optimizer.multipliers["a"][0]

    for found, expected in zip(train(dress), train(lambda rows, _: {"a": [rows]}), strict=True):
        close(found, expected)


def test_a_function_that_draws_random_numbers_draws_once_a_step():
    student, seen = Student(), []

    def rows():
        seen.append(torch.rand(()).item())
        return unit_rows(student.first)

    for _ in range(3):
        student.step(rows)
    assert len(seen) > len(set(seen)) == 3


@pytest.mark.parametrize("whole", [True, False], ids=["module", "function"])
def test_compiled_code_runs_and_compiles_once_and_buffers_advance_once(whole):
    torch.compiler.reset()
    student, graphs, runs = Student(nn.BatchNorm1d(32)), [], []

    def backend(graph, inputs):
        graphs.append(torch._dynamo.lookup_backend("aot_eager")(graph, inputs))
        return lambda *given: runs.append(None) or graphs[-1](*given)

    source = student.model if whole else lambda x: student.model(x)
    student.forward = torch.compile(source, backend=backend)
    for _ in range(10):
        student.step(lambda: unit_rows(student.first))
    assert len(graphs) == 1 and len(runs) == student.calls - 1
    assert student.model[1].num_batches_tracked == 10

    inputs = torch.randn(64, 32)
    history = solve(student.optimizer, lambda: student.loss(inputs), 8)
    assert history[-1].hessian == "exact" and history[-1].loss < 0.5 * history[0].loss


@pytest.mark.parametrize("second_derivative", [False, True])
def test_attention_is_fused_unless_the_closure_differentiates_it(second_derivative, device):
    if device.type != "cpu":
        pytest.skip("which kernels take float64 depends on the device")
    student, kernels = Student(), []

    def forward(inputs):
        inputs = inputs.detach().requires_grad_()
        mixed = scaled_dot_product_attention(*[student.first(inputs).view(8, 1, 8, 32)] * 3)
        kernels.append(type(mixed.grad_fn).__name__.startswith("ScaledDotProduct"))
        if second_derivative:
            return torch.autograd.grad(mixed.sum(), inputs, create_graph=True)[0][:, :4]
        return student.model[-1](mixed.reshape(64, 32))

    student.forward = forward
    assert all(student.step().hessian == "kronecker" for _ in range(20))
    assert sum(kernels) <= 5 if second_derivative else all(kernels)


SEPARATE = [
    lambda a, b: a.flatten(1).square().sum(1),
    lambda a, b: a.norm(dim=(0, 2)),
    lambda a, b: torch.cat([b.exp(), a.sin().flatten().flip(0)]),
    lambda a, b: a.square().sum((1, 2)) + b,
    lambda a, b: a[1:, 0].square().sum(1),
]


@given(st.integers(0, 1000), st.sampled_from(SEPARATE))
def test_owners_give_the_jacobians_products(seed, constraints):
    torch.manual_seed(seed)
    weights = torch.randn(3, 4, 2, requires_grad=True), torch.randn(3, requires_grad=True)
    parameters, vector = Parameters(weights), torch.randn(27)
    jacobian = AutogradJacobian([constraints(*weights)], parameters.subset())
    dense = torch.cat(
        [j.flatten(1) for j in torch.autograd.functional.jacobian(constraints, weights)], 1
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparsity, "BASE", 4)
        owned = Owned(find_owners(jacobian, dense.sum(0), parameters), parameters, len(dense))
    assert explains(owned, jacobian, dense.sum(0), torch.Generator(vector.device))
    close(owned.dots(owned.blocks(dense.sum(0)), owned.blocks(vector)), dense @ vector)


def test_rows_that_share_weights_have_no_owners_but_orthogonality_has_a_diagonal():
    layer, generator = nn.Linear(7, 4, bias=False), torch.Generator(torch.get_default_device())
    parameters = Parameters([layer.weight])

    def jacobian():
        return AutogradJacobian([orthonormal_rows(layer)], parameters.subset())

    normals = jacobian().rows().sum(0)
    owned = Owned(find_owners(jacobian(), normals, parameters), parameters, 16)
    assert not explains(owned, jacobian(), normals, generator)
    assert repeated_rows(jacobian(), generator) is None
    nn.init.orthogonal_(layer.weight)
    close(repeated_rows(jacobian(), generator).norms, torch.full([16], 2.0))
