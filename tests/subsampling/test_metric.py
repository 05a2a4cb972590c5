"""The norm in which a subsampled step is damped, against dense linear algebra."""

from itertools import accumulate, pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_trsqp.linalg.outer_rows import Outer, OuterRows
from torch_trsqp.subsampling.metric import RIDGE, Metric, marquardt_scaling

from ..support import close


def jacobian_of(layers, shapes):
    spans = list(pairwise(accumulate((torch.Size(shape).numel() for shape in shapes), initial=0)))
    rows = OuterRows(
        [(len(layers[0].left), dict(enumerate(layers)))], spans, torch.zeros(spans[-1][1])
    )
    return rows, [torch.ones(shape) for shape in shapes], spans


def test_a_thin_layer_is_lifted_to_the_largest_layers_trace_but_by_no_more_than_their_size():
    shapes = (6, 2), (6,), (6, 6), (6, 6), (3, 6), (1, 6), (1,)
    traces = 5.0, 2.5, 4.0, 10.0, 20.0, 0.1, 0.1
    sizes = [torch.Size(shape).numel() for shape in shapes]
    layers = [
        Outer.of(torch.full((2, n), (t / n / 2) ** 0.5)) for n, t in zip(sizes, traces, strict=True)
    ]
    rows, weights, _ = jacobian_of(layers, shapes)
    # The first layer widens, so it leads, with its bias. If far larger, it gets more alone.
    for size, first, bias in (1, 6, 3), (10, 6, 3), (20, 8, 1), (1e9, 60, 1):
        found = marquardt_scaling(rows, [size * weights[0], *weights[1:]])
        expected = {0: first, 1: bias, 4: 1, 5: 6}
        assert {n: own.item() for n, own in found.items()} == pytest.approx(expected)


@given(st.integers(0, 10_000), st.integers(1, 3))
def test_the_scaled_rows_and_the_step_have_the_same_root(seed, terms):
    torch.manual_seed(seed)
    factored = Outer(torch.randn(9, terms, 6), torch.randn(9, terms, 7))
    layers = [factored, *(Outer.of(torch.randn(9, size)) for size in (30, 6, 2))]
    rows, *rest = jacobian_of(layers, [(6, 7), (5, 6), (6,), (2,)])
    metric = Metric.of(rows, *rest)
    root = torch.stack([metric.step(unit) for unit in torch.eye(80)], 1)
    close(metric.rows(rows).rows(), rows.rows() @ root, 1e-12)
    assert torch.linalg.svdvals(root).min() > 0.1


@pytest.mark.parametrize("formed", [False, True])
def test_a_layer_moves_further_along_rare_inputs_whatever_the_rows_sizes(formed):
    inputs = torch.eye(5).repeat_interleave(torch.tensor([60, 25, 10, 5, 0]), 0)
    layer = Outer(torch.randn(100, 1, 8) * 10 ** torch.randn(100, 1, 1), inputs[:, None])
    metric = Metric.of(*jacobian_of([Outer.of(layer.formed()) if formed else layer], [(8, 5)]))
    gains = (inputs.mean(0) + RIDGE) ** -0.5
    close(metric.roots[0] @ metric.roots[0].T, (gains / (gains @ inputs.mean(0))).diag(), 1e-12)


@pytest.mark.parametrize("value", [0.0, torch.nan])
def test_rows_that_say_nothing_raise_no_error(value):
    rows, *rest = jacobian_of([Outer(torch.ones(3, 1, 5), torch.full((3, 1, 5), value))], [(5, 5)])
    assert Metric.of(rows, *rest).step(torch.ones(25)).isfinite().all()
