"""PINNs at the sizes of the literature: thousands of weights and points, drawn uniformly."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_trsqp import per_point

from .pinn_problems import PI, UNIT_SQUARE, Box, Pinn, burgers, derivatives, network, poisson


def uniform(count: int, box: Box) -> Tensor:
    low, high = map(torch.tensor, box)
    return low.lerp(high, torch.rand(count, len(low)))


def on_faces(count: int, box: Box, axes: Sequence[int]) -> Tensor:
    """Points at either end of one of `axes`."""
    points, axis = uniform(count, box), torch.tensor(axes)[torch.randint(len(axes), [count])]
    points[torch.arange(count), axis] = torch.tensor(box)[torch.randint(2, [count]), axis]
    return points


def at_start(count: int, box: Box) -> Tensor:
    return uniform(count, (box[0], (*box[1][:-1], box[0][-1])))


class Dirichlet(NamedTuple):
    points: Tensor
    values: Tensor

    def __call__(self, model: nn.Module) -> Tensor:
        return per_point(lambda model, z, u: model(z)[:, : u.shape[1]] - u, model, *self)


def dirichlet(points: Tensor, exact: Callable[[Tensor], Tensor]) -> Dirichlet:
    return Dirichlet(points, exact(points).reshape(len(points), -1))


def gradient(field: Tensor, z: Tensor) -> Tensor:
    return torch.autograd.grad(field.sum(), z, create_graph=True)[0]


def deep_burgers(seed: int, points: int = 10_000) -> Pinn:
    """As in Raissi, Perdikaris and Karniadakis (2019): 8 × 20 units, and 3,021 weights."""
    small = burgers(seed)
    edge = torch.cat([at_start(100, small.box), on_faces(100, small.box, [0])])
    conditions = dirichlet(edge, lambda z: -(PI * z[:, 0]).sin() * (z[:, 1] == 0))
    inside = uniform(points, small.box)
    return Pinn(network(*[20] * 8), small.equation, small.box, inside, conditions, small.exact)


def navier_stokes(model: nn.Module, z: Tensor, reynolds: float) -> Tensor:
    z = z.clone().requires_grad_()
    fields = model(z)
    du, dv, dp = (gradient(field, z) for field in fields.unbind(1))
    momentum = [
        (fields[:, :2] * slope).sum(1)
        + dp[:, axis]
        - sum(gradient(slope[:, i], z)[:, i] for i in range(2)) / reynolds
        for axis, slope in enumerate((du, dv))
    ]
    return torch.stack([*momentum, du[:, 0] + dv[:, 1]], 1)


def kovasznay(seed: int, points: int = 2601, reynolds: float = 20.0) -> Pinn:
    """Steady Navier-Stokes at the size of DeepXDE's example: 4 × 50 units, and 7,953 weights."""
    box, rate = ((-0.5, -0.5), (1.0, 1.5)), reynolds / 2 - math.hypot(reynolds / 2, 2 * PI)

    def exact(z: Tensor) -> Tensor:
        decay, angle = (rate * z[:, 0]).exp(), 2 * PI * z[:, 1]
        return torch.stack([1 - decay * angle.cos(), rate / (2 * PI) * decay * angle.sin()], 1)

    equation = partial(navier_stokes, reynolds=reynolds)
    model, conditions = network(*[50] * 4, outputs=3), dirichlet(on_faces(400, box, [0, 1]), exact)
    return Pinn(model, equation, box, uniform(points, box), conditions, exact)


def poisson5(seed: int, points: int = 10_000) -> Pinn:
    """Five dimensions, and 10,065 weights."""
    box = ((0.0,) * 5, (1.0,) * 5)

    def exact(z: Tensor) -> Tensor:
        return (PI * z).cos().sum(1)

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        return sum(derivatives(model, z, *range(5))[6:]) + PI**2 * exact(z)

    conditions = dirichlet(on_faces(500, box, range(5)), exact)
    return Pinn(
        network(64, 64, 48, 48, inputs=5), equation, box, uniform(points, box), conditions, exact
    )


def kdv(seed: int, points: int = 8000) -> Pinn:
    """Two solitons of the Korteweg-de Vries equation collide. 4 × 32 units, and 3,297 weights."""
    box = ((-8.0, -2.0), (8.0, 2.0))

    def exact(z: Tensor) -> Tensor:
        slow, fast = z[:, 0] / 2 - z[:, 1] / 2, z[:, 0] - 4 * z[:, 1]
        top = 3 + 4 * (2 * slow).cosh() + (2 * fast).cosh()
        return 3 * top / (3 * (fast - slow).cosh() + (fast + slow).cosh()).square()

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        z = z.clone().requires_grad_()
        u = model(z)[:, 0]
        u_x, u_t = gradient(u, z).unbind(1)
        return u_t + 6 * u * u_x + gradient(gradient(u_x, z)[:, 0], z)[:, 0]

    def slope_misfit(model: nn.Module, z: Tensor, slopes: Tensor) -> Tensor:
        return derivatives(model, z)[1] - slopes

    values = dirichlet(torch.cat([at_start(200, box), on_faces(200, box, [0])]), exact)
    right = uniform(100, ((8.0, -2.0), box[1]))
    slopes = derivatives(lambda z: exact(z)[:, None], right)[1].detach()

    def conditions(model: nn.Module) -> list[Tensor]:
        return [values(model), per_point(slope_misfit, model, right, slopes)]

    return Pinn(network(*[32] * 4), equation, box, uniform(points, box), conditions, exact)


def wave(seed: int, points: int = 10_000) -> Pinn:
    """A string with two modes, released from rest. 3 × 64 units, and 8,577 weights."""

    def exact(z: Tensor) -> Tensor:
        x, t = (PI * z).unbind(1)
        return x.sin() * (2 * t).cos() + (3 * x).sin() * (6 * t).cos() / 2

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        *_, u_xx, u_tt = derivatives(model, z, 0, 1)
        return u_tt - 4 * u_xx

    def velocity(model: nn.Module, z: Tensor) -> Tensor:
        return derivatives(model, z)[2]

    start = at_start(200, UNIT_SQUARE)
    values = dirichlet(torch.cat([start, on_faces(400, UNIT_SQUARE, [0])]), exact)

    def conditions(model: nn.Module) -> list[Tensor]:
        return [values(model), per_point(velocity, model, start)]

    inside = uniform(points, UNIT_SQUARE)
    return Pinn(network(64, 64, 64), equation, UNIT_SQUARE, inside, conditions, exact)


def wide(seed: int, points: int = 10_000) -> Pinn:
    """Helmholtz's equation with 4 × 128 units, and 50,049 weights."""
    box = ((-1.0, -1.0), (1.0, 1.0))

    def exact(z: Tensor) -> Tensor:
        return (PI * z[:, 0]).sin() * (4 * PI * z[:, 1]).sin()

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        u, _, _, u_xx, u_yy = derivatives(model, z, 0, 1)
        return u_xx + u_yy + u - (1 - 17 * PI**2) * exact(z)

    conditions = dirichlet(on_faces(400, box, [0, 1]), exact)
    return Pinn(network(*[128] * 4), equation, box, uniform(points, box), conditions, exact)


def large(seed: int, points: int = 10_000) -> Pinn:
    """The small Poisson problem with 7,851 weights."""
    return poisson(seed, (50, 50, 50, 50), points)


REAL_SIZE = {f.__name__: f for f in (deep_burgers, kovasznay, poisson5, kdv, wave, wide, large)}
