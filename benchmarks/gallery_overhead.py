"""The time of a step through the DeepXDE adapter, and of the same step written directly.

The direct closures use plain autograd, on the same network and points.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn, pi

import torch_trsqp
from torch_trsqp import TRSQP, MeanSquare, per_point

from .gallery_problems import Exhibit
from .gallery_runs import NEVER, Clock, build
from .pinn_problems import derivatives
from .pinn_real_size import gradient, kovasznay

Closure = Callable[[], Any]


def parts(exhibit: Exhibit) -> list[Tensor]:
    """The points of each condition, and then the equation's."""
    pieces = np.split(exhibit.data.train_x, np.cumsum(exhibit.data.num_bcs))
    return [torch.as_tensor(piece) for piece in pieces]


def misfit(net: nn.Module, z: Tensor, values: Tensor, component: int = 0) -> Tensor:
    return net(z)[:, component] - values


def dirichlet(exhibit: Exhibit, equation: Callable[..., Any], targets: Any, scale: int) -> Closure:
    """`targets` has each condition's component and values. `scale` counts the equations."""
    *edges, inside = parts(exhibit)
    conditions = [
        partial(per_point, partial(misfit, component=component), exhibit.net, z, values)
        for z, (component, values) in zip(edges, targets(*edges), strict=True)
    ]
    return lambda: (
        scale * MeanSquare(per_point(equation, exhibit.net, inside)),
        [condition() for condition in conditions],
    )


def burgers(exhibit: Exhibit) -> Closure:
    def equation(net: nn.Module, z: Tensor) -> Tensor:
        u, u_x, u_t, u_xx = derivatives(net, z, 0)
        return u_t + u * u_x - 0.01 / pi * u_xx

    def targets(walls: Tensor, start: Tensor) -> list[tuple[int, Tensor]]:
        return [(0, torch.zeros(len(walls))), (0, -(pi * start[:, 0]).sin())]

    return dirichlet(exhibit, equation, targets, 1)


def exact_on_the_edges(exhibit: Exhibit, *edges: Tensor) -> list[tuple[int, Tensor]]:
    return [(i, torch.as_tensor(exhibit.exact(z.numpy()))[:, i]) for i, z in enumerate(edges)]


def navier_stokes(exhibit: Exhibit) -> Closure:
    return dirichlet(exhibit, kovasznay(0).equation, partial(exact_on_the_edges, exhibit), 3)


def oscillator(exhibit: Exhibit) -> Closure:
    def equations(net: nn.Module, t: Tensor) -> tuple[Tensor, Tensor]:
        t = t.clone().requires_grad_()
        u, v = net(t).split(1, 1)
        return gradient(u, t) - v, gradient(v, t) + u

    return dirichlet(exhibit, equations, partial(exact_on_the_edges, exhibit), 2)


BY_HAND = {"oscillator": oscillator, "burgers": burgers, "kovasznay": navier_stokes}


def overhead(problem: str, steps: int) -> tuple[float, float]:
    """Seconds a step. The two take turns, so that they meet the same timing noise."""
    (twin, _), (_, model) = build(problem, "float64", 0), build(problem, "float64", 0)
    optimizer, closure = TRSQP(twin.net.parameters()), BY_HAND[problem](twin)
    torch_trsqp.deepxde.compile(model, verbose=0)
    direct = 0.0

    class TakingTurns(Clock):
        def on_epoch_end(self) -> None:
            nonlocal direct
            super().on_epoch_end()
            began = time.perf_counter()
            optimizer.step(closure)
            direct += time.perf_counter() - began

    clock = TakingTurns()
    clock.train(model, steps, NEVER)
    return direct / model.train_state.step, clock.spent / model.train_state.step
