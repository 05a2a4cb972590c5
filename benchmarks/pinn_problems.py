"""Small PINNs. The equation's residual is the loss, and the boundary data are constraints."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_trsqp import per_point

PI = math.pi
Equation = Callable[[nn.Module, Tensor], Tensor]
Box = tuple[tuple[float, ...], tuple[float, ...]]
UNIT_SQUARE = ((0.0, 0.0), (1.0, 1.0))


@dataclass
class Pinn:
    """If `swapped`, the equation is the constraint and the `conditions` are the loss."""

    model: nn.Module
    equation: Equation
    box: Box
    interior: Tensor
    conditions: Callable[[nn.Module], Any]
    exact: Callable[[Tensor], Tensor]
    swapped: bool = False

    def __post_init__(self) -> None:
        if len(self.box[0]) == 2:
            sides = zip(*self.box, (256, 100), strict=True)
            self._grid = torch.cartesian_prod(*(torch.linspace(*side) for side in sides))
        else:
            self._grid = scatter(8192, self.box, seed=0)
        truth = [self.exact(part) for part in self._grid.split(2048)]
        self._truth = torch.cat(truth).reshape(len(self._grid), -1)

    def terms(self, marked: bool = False, points: Tensor | None = None) -> tuple[Tensor, Any]:
        """The residuals of the loss, and the constraints."""
        points = self.interior if points is None else points
        inside = (
            per_point(self.equation, self.model, points)
            if marked
            else self.equation(self.model, points)
        )
        pair = inside, self.conditions(self.model)
        return pair[::-1] if self.swapped else pair

    @torch.no_grad()
    def error(self) -> float:
        """Relative, in L2, over the outputs that `exact` gives."""
        found = torch.cat([self.model(part) for part in self._grid.split(2048)])
        return ((found[:, : self._truth.shape[1]] - self._truth).norm() / self._truth.norm()).item()


def network(*hidden: int, inputs: int = 2, outputs: int = 1) -> nn.Module:
    layers = [nn.Linear(*sizes) for sizes in pairwise((inputs, *hidden, outputs))]
    modules = []
    for layer in layers:
        nn.init.xavier_normal_(layer.weight)
        modules += [layer, nn.Tanh()]
    return nn.Sequential(*modules[:-1])


def scatter(count: int, box: Box, seed: int) -> Tensor:
    low, high = map(torch.tensor, box)
    with torch.device("cpu"):
        unit = torch.quasirandom.SobolEngine(len(low), scramble=True, seed=seed).draw(
            count, dtype=low.dtype
        )
    return low.lerp(high, unit.to(low.device))


def segment(start: tuple[float, float], end: tuple[float, float], count: int) -> Tensor:
    return torch.stack([torch.linspace(a, b, count) for a, b in zip(start, end, strict=True)], 1)


def perimeter(box: Box, per_side: int) -> Tensor:
    (left, bottom), (right, top) = box
    corners = (left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)
    return torch.cat([segment(*side, per_side + 1)[:-1] for side in pairwise(corners)])


def start_and_walls(box: Box, at_start: int, per_wall: int) -> Tensor:
    (left, begin), (right, end) = box
    walls = [segment((x, begin), (x, end), per_wall + 1)[1:] for x in (left, right)]
    return torch.cat([segment((left, begin), (right, begin), at_start), *walls])


def derivatives(model: nn.Module, z: Tensor, *twice: int) -> tuple[Tensor, ...]:
    """u, its first derivatives, and its second derivative along each axis in `twice`."""
    z = z.clone().requires_grad_()
    u = model(z)[:, 0]
    (slope,) = torch.autograd.grad(u.sum(), z, create_graph=True)
    bends = [
        torch.autograd.grad(slope[:, axis].sum(), z, create_graph=True)[0][:, axis]
        for axis in twice
    ]
    return u, *slope.unbind(1), *bends


def matching(points: Tensor, values: Tensor) -> Callable[[nn.Module], Tensor]:
    return lambda model: model(points)[:, 0] - values


def poisson(seed: int, hidden: tuple[int, ...] = (24, 24), points: int = 600) -> Pinn:
    def exact(z: Tensor) -> Tensor:
        return (PI * z[:, 0]).sin() * (2 * PI * z[:, 1]).sin()

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        *_, u_xx, u_yy = derivatives(model, z, 0, 1)
        return u_xx + u_yy + 5 * PI**2 * exact(z)

    edge, inside = perimeter(UNIT_SQUARE, 20), scatter(points, UNIT_SQUARE, seed)
    return Pinn(
        network(*hidden), equation, UNIT_SQUARE, inside, matching(edge, torch.zeros(80)), exact
    )


def convection(seed: int, speed: float = 30.0) -> Pinn:
    box = ((0.0, 0.0), (2 * PI, 1.0))
    start, left, right = start_and_walls(box, 40, 80).split([40, 80, 80])

    def exact(z: Tensor) -> Tensor:
        return (z[:, 0] - speed * z[:, 1]).sin()

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        _, u_x, u_t = derivatives(model, z)
        return u_t + speed * u_x

    def conditions(model: nn.Module) -> list[Tensor]:
        return [
            per_point(lambda model, z: model(z)[:, 0] - exact(z), model, start),
            per_point(lambda model, a, b: model(a) - model(b), model, left, right),
        ]

    return Pinn(network(24, 24, 24), equation, box, scatter(1000, box, seed), conditions, exact)


def cole_hopf(z: Tensor, viscosity: float) -> Tensor:
    """The solution of Burgers' equation from -sin(πx), by Gauss-Hermite quadrature."""
    nodes, weights = map(z.new_tensor, np.polynomial.hermite.hermgauss(200))
    foot = PI * (z[:, :1] - (4 * viscosity * z[:, 1:]).sqrt() * nodes)
    return -((weights.log() - foot.cos() / (2 * PI * viscosity)).softmax(1) * foot.sin()).sum(1)


def burgers(seed: int, viscosity: float = 0.01 / PI) -> Pinn:
    box = ((-1.0, 0.0), (1.0, 1.0))

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        u, u_x, u_t, u_xx = derivatives(model, z, 0)
        return u_t + u * u_x - viscosity * u_xx

    near_shock = scatter(500, ((-0.1, 0.0), (0.1, 1.0)), seed + 1)
    inside, edge = torch.cat([scatter(1500, box, seed), near_shock]), start_and_walls(box, 50, 25)
    return Pinn(
        network(16, 16, 16, 16),
        equation,
        box,
        inside,
        matching(edge, -(PI * edge[:, 0]).sin()),
        lambda z: cole_hopf(z, viscosity),
    )


def helmholtz(seed: int) -> Pinn:
    box = ((-1.0, -1.0), (1.0, 1.0))

    def exact(z: Tensor) -> Tensor:
        return (PI * z[:, 0]).sin() * (3 * PI * z[:, 1]).sin()

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        u, _, _, u_xx, u_yy = derivatives(model, z, 0, 1)
        return u_xx + u_yy + u - (1 - 10 * PI**2) * exact(z)

    edge = perimeter(box, 40)
    return Pinn(
        network(28, 28), equation, box, scatter(1200, box, seed), matching(edge, exact(edge)), exact
    )


def fisher(seed: int, rate: float = 6.0) -> Pinn:
    """The Fisher-KPP equation, with the travelling front of Ablowitz and Zeppetella."""
    box = ((-4.0, 0.0), (8.0, 1.0))

    def exact(z: Tensor) -> Tensor:
        return (5 * rate / 6 * z[:, 1] - (rate / 6) ** 0.5 * z[:, 0]).sigmoid().square()

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        u, _, u_t, u_xx = derivatives(model, z, 0)
        return u_t - u_xx - rate * u * (1 - u)

    edge = start_and_walls(box, 60, 20)
    return Pinn(
        network(20, 20), equation, box, scatter(800, box, seed), matching(edge, exact(edge)), exact
    )


def noisy(seed: int) -> Pinn:
    """Noisy readings, fitted subject to Poisson's equation: the multipliers are not zero."""
    problem = poisson(seed, points=150)
    sensors = torch.rand(400, 2)
    readings = problem.exact(sensors) + 0.1 * torch.randn(400)
    problem.conditions = lambda net: per_point(
        lambda net, z, y: net(z)[:, 0] - y, net, sensors, readings
    )
    problem.swapped = True
    return problem


SMALL = {f.__name__: f for f in (poisson, convection, burgers, helmholtz, fisher, noisy)}
