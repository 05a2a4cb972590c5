"""Kronecker factors against dense matrices."""

import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_trsqp import TRSQP
from torch_trsqp.curvature.averaging import AveragingRule, GradientAverage
from torch_trsqp.curvature.kronecker import DAMPING, Factors, Kronecker

from ..support import Run, close, long, solve

seeds, sides = st.integers(0, 1000), st.integers(2, 7)


def after(gradients):
    factors, shapes = Factors(), [gradients[0].shape]
    for gradient in gradients:
        factors = factors.including(gradient.flatten(), shapes)
    return factors


@given(seeds, sides, sides)
def test_the_direction_is_the_dense_kronecker_products(seed, rows, columns):
    torch.manual_seed(seed)
    gradients, vector = (
        torch.randn(8, rows, columns) * torch.rand(columns),
        torch.randn(rows * columns),
    )

    def root(moment):
        damped = moment + DAMPING * moment.diagonal().mean() * torch.eye(len(moment))
        return torch.tensor(
            scipy.linalg.fractional_matrix_power(damped.cpu().numpy(), -0.5).real.copy()
        )

    left, right = (gradients @ gradients.mT).mean(0), (gradients.mT @ gradients).mean(0)
    expected = torch.kron(root(left).contiguous(), root(right).contiguous()) @ vector
    found = after(gradients).direction_(vector.clone(), [gradients[0].shape])
    close(found, expected / expected.square().mean().sqrt())


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_direction_ignores_the_units_of_the_loss(scale):
    gradients, shapes = torch.randn(4, 6, 5, dtype=torch.float32), [torch.Size([6, 5])]
    plain, scaled = (
        after(g).direction_(g.mean(0).flatten(), shapes) for g in (gradients, scale * gradients)
    )
    close(scaled, plain, 1e-3)


@pytest.mark.parametrize(
    ("shape", "kept"),
    [
        ((64, 32, 3, 3), [(64, 64), (288, 288)]),
        ((256, 64, 3, 3), [(256, 256), (576,)]),
        ((5000, 16), [(5000,), (16, 16)]),
        ((600, 700), [(600,), (700,)]),
        ((1, 12, 8), [(12, 12), (8, 8)]),
        ((1, 50), []),
        ((), []),
    ],
)
def test_long_sides_get_a_diagonal(shape, kept):
    assert [moment.shape[1:] for moment in after(torch.randn(1, *shape)).moments] == kept


@pytest.mark.parametrize("halving", [False, True])
def test_stacked_matrices_get_the_directions_that_each_has_alone(halving):
    shapes = list(map(torch.Size, [(6, 130), (4, 3), (6, 130), (6, 10, 13), (600, 4), (600, 4)]))
    sizes = [shape.numel() for shape in shapes]
    gradients = torch.randn(4, sum(sizes)) * torch.rand(sum(sizes)).cumsum(0)
    clamped = [(sum(sizes[:2]), sum(sizes[:3]))]

    def direction(gradients, shapes, clamped):
        factors = Factors()
        for gradient in gradients:
            factors = factors.including(gradient, shapes, halving, clamped)
        return factors, factors.direction_(gradients.mean(0), shapes)

    factors, together = direction(gradients, shapes, clamped)
    parts = enumerate(zip(gradients.split(sizes, 1), shapes, strict=True))
    alone = [direction(own, [shape], [(0, 1)] * (n == 2))[1] for n, (own, shape) in parts]
    assert len(factors.moments) == 6
    assert all(own.untyped_storage().nbytes() == own.nbytes for own in factors.roots)
    close(together, torch.cat(alone))


def test_a_matrix_whose_gradient_has_stopped_comes_to_rest():
    run = Run("network").advance(5)
    extra = torch.randn(6, 6, requires_grad=True)
    run.optimizer.add_param_group({"params": [extra]})
    moves = []
    for step in range(150):
        before = extra.detach().clone()
        run.optimizer.step(lambda: run.closure()[0] + (step < 3) * extra.square().sum())
        moves.append((extra - before).norm().item() / run.optimizer.report.radius)
    assert moves[-1] < 0.05 * moves[2]


def test_products_undo_solves(monkeypatch):
    models, build = [], Kronecker.__init__
    monkeypatch.setattr(
        Kronecker, "__init__", lambda *given: models.append(given[0]) or build(*given)
    )
    Run("estimated batch constraints").advance(4)
    model = models[-1]
    one, other = torch.randn(2, len(model.site.gradient))
    close(model.product(model.solve(one)), one)
    assert (one @ model.solve(other)).item() == pytest.approx((other @ model.solve(one)).item())


@given(seeds, st.integers(0, 400))
def test_the_average_is_the_same_in_place(seed, steps):
    torch.manual_seed(seed)
    rule, (mean, gradient) = AveragingRule(0.1, 10, 0.05, 15), torch.randn(2, 5)
    average = GradientAverage(steps, mean if steps else None)
    expected, new_mean, share = average.including(gradient, rule)
    close(average.preview(gradient, rule), new_mean + share)
    close(average.absorbing(gradient.clone(), rule).mean, expected.mean)


@pytest.mark.parametrize(
    "options", [{}, *long({"method": "stabilized"}, {"rules": "storm", "order": 1})], ids=str
)
def test_without_noise_it_nears_the_closed_form(options):
    target = torch.randn(4, 3)
    x = torch.randn(4, 3, requires_grad=True)
    optimizer = TRSQP([x], hessian="kronecker", **options)
    solve(optimizer, lambda: ((x - target).square().sum(), x.square().sum(1) - 1), 250)
    assert optimizer.report.hessian == "kronecker"
    close(x, target / target.norm(dim=1, keepdim=True), 3e-2)  # a first-order method
