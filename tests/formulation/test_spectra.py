"""Bounds on eigenvalues and singular values, against the projections in closed form."""

import pytest
import torch
from torch import linalg

from torch_trsqp import TRSQP

from ..support import close, long, solve

BOUNDS = {
    "all": (lambda w: [linalg.eigvalsh(w) - 1, -1 - linalg.eigvalsh(w)], -1, 1),
    "norm": (lambda w: linalg.matrix_norm(w, 2) - 1, -1, 1),
    "smallest": (lambda w: -linalg.eigh(w).eigenvalues[0], 0, None),
}


def nearest(spectrum, form, start, steps):
    """The optimizer, its result, and the true one."""
    (bound, *limits), spectrum = BOUNDS[form], torch.tensor(spectrum)
    basis, w = linalg.qr(torch.randn(3, 3))[0], start.requires_grad_()
    optimizer, target = TRSQP([w]), (basis * spectrum) @ basis.T
    solve(optimizer, lambda: ((w - target).square().sum(), None, bound((w + w.T) / 2)), steps)
    return optimizer, w, (basis * spectrum.clamp(*limits)) @ basis.T


@pytest.mark.parametrize("form", ["norm", *long("all", "smallest")])
def test_values_that_meet_at_the_solution_get_there(form):
    start = torch.eye(3) / 2 if form == "all" else 0.1 * torch.randn(3, 3)
    _, found, expected = nearest([-2.0, -1.5, 0.3], form, start, 60)
    close(found, expected, 1e-4)


def test_a_value_that_stands_alone_is_met_exactly():
    optimizer, found, expected = nearest([2.0, 0.5, 0.3], "norm", 0.1 * torch.randn(3, 3), 30)
    assert optimizer.converged
    close(found, expected, 1e-9)


def test_a_function_of_all_the_values_alike_is_not_smoothed():
    w = torch.eye(3).requires_grad_()
    optimizer = TRSQP([w], lr=0)
    for _ in range(2):
        optimizer.step(lambda: (w.sum(), None, linalg.eigvalsh(w + w.T).sum() - 5))
    assert optimizer.report.violation == pytest.approx(1, abs=1e-12)


def test_a_network_keeps_its_spectral_norm_at_every_step():
    layers = torch.nn.Linear(8, 32), torch.nn.Tanh(), torch.nn.Linear(32, 32)
    model, teacher, losses = torch.nn.Sequential(*layers), torch.randn(8, 32), []
    optimizer = TRSQP(model.parameters())
    for x in torch.randn(40, 32, 8):
        losses.append(
            optimizer.step(
                lambda x=x: (
                    (model(x) - x @ teacher).square().mean(),
                    None,
                    lambda: linalg.matrix_norm(layers[2].weight, 2) - 1,
                )
            )
        )
        assert linalg.matrix_norm(layers[2].weight, 2) <= 1 + 1e-9
    assert linalg.matrix_norm(layers[2].weight, 2) > 0.95 and losses[-1] < 0.9 * losses[0]
