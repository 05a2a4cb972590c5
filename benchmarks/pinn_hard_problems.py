"""PINNs that plain training is known to fail on, or to solve only roughly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from . import pinn_references as references
from .pinn_problems import PI, UNIT_SQUARE, Box, derivatives, network, perimeter, segment
from .pinn_real_size import gradient, navier_stokes, on_faces

Condition = tuple  # a function of the model and some tensors, and those tensors
STRIP = ((-1.0, 0.0), (1.0, 1.0))


@dataclass
class Hard:
    """`cure` is "none", "sampler", "march" or "continuation". A continuation sets `s`.

    `conditions(box, previous)` are those on a window, which starts from the solution `previous`.
    """

    cure: str
    seconds: float
    box: Box
    points: int
    model: Callable[[Box], nn.Module]
    equation: Callable[..., Tensor]
    conditions: Callable[[Box, nn.Module | None], list[Condition]]
    grid: Tensor
    truth: Callable[[], object]
    s: float = 1.0

    def residual(self, model: nn.Module, z: Tensor) -> Tensor:
        ramped = (self.s,) if self.cure == "continuation" else ()
        return self.equation(model, z, *ramped)


class Scaled(nn.Module):
    """A tanh network on the `box` scaled to ±1. If `periodic`, it sees x as its cosine and sine."""

    def __init__(self, box: Box, depth: int = 4, outputs: int = 1, periodic: bool = False) -> None:
        super().__init__()
        self.register_buffer("box", torch.tensor(box))
        self.periodic = periodic
        self.layers = network(*[40] * depth, inputs=len(box[0]) + periodic, outputs=outputs)

    def forward(self, z: Tensor) -> Tensor:
        z = (2 * z - self.box.sum(0)) / self.box.diff(dim=0)
        if self.periodic:
            z = torch.cat([(PI * z[:, :1]).cos(), (PI * z[:, :1]).sin(), z[:, 1:]], 1)
        return self.layers(z)


class Sine(nn.Module):
    def forward(self, z: Tensor) -> Tensor:
        return z.sin()


def misfit(model: nn.Module, z: Tensor, values: Tensor) -> Tensor:
    return model(z)[:, : values.shape[1]] - values


def initial(
    values: Callable[[Tensor], Tensor], count: int, box: Box, previous: nn.Module | None
) -> list[Condition]:
    z = segment(box[0], (box[1][0], box[0][1]), count + 1)[:-1]
    return [(misfit, z, values(z[:, :1]) if previous is None else previous(z).detach())]


def frames(box: Box) -> Tensor:
    x = torch.linspace(box[0][0], box[1][0], references.COLUMNS + 1)[:-1]
    return torch.cartesian_prod(x, torch.linspace(0, 1, references.FRAMES))


def helmholtz_sine() -> Hard:
    """Eight waves a side and zero boundary values, on a sine network of such frequencies."""
    box = ((-1.0, -1.0), (1.0, 1.0))

    def exact(z: Tensor) -> Tensor:
        return (8 * PI * z).sin().prod(1, keepdim=True)

    def model(_: Box) -> nn.Module:
        layers = [nn.Linear(*sizes) for sizes in ((2, 48), (48, 48), (48, 48), (48, 1))]
        nn.init.uniform_(layers[0].weight, -30, 30)
        nn.init.uniform_(layers[0].bias, -3, 3)
        return nn.Sequential(*[part for layer in layers for part in (layer, Sine())][:-1])

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        u, _, _, u_xx, u_yy = derivatives(model, z, 0, 1)
        return u_xx + u_yy + u - (1 - 128 * PI**2) * exact(z)[:, 0]

    def conditions(*_: object) -> list[Condition]:
        return [(misfit, on_faces(512, box, [0, 1]), torch.zeros(512, 1))]

    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 101)] * 2)
    return Hard("none", 60, box, 8192, model, equation, conditions, grid, lambda: exact(grid))


def reaction() -> Hard:
    """Logistic growth at a rate of 10, as in Krishnapriyan et al. (2021)."""
    box = ((0.0, 0.0), (2 * PI, 1.0))

    def bump(x: Tensor) -> Tensor:
        return (-8 * (x / PI - 1).square()).exp()

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        u, _, u_t = derivatives(model, z)
        return u_t - 10 * u * (1 - u)

    def conditions(box: Box, previous: None) -> list[Condition]:
        walls = [segment((x, 0.0), (x, 1.0), 100) for x in (0.0, 2 * PI)]
        return [*initial(bump, 256, box, previous), (lambda net, a, b: net(a) - net(b), *walls)]

    grid = frames(box)
    grown = bump(grid[:, :1]) * (10 * grid[:, 1:]).exp()
    exact = grown / (grown + 1 - bump(grid[:, :1]))
    return Hard("none", 60, box, 8192, Scaled, equation, conditions, grid, lambda: exact)


def pendulum() -> Hard:
    """Released at 2.5 rad, for about six periods. The outputs are the angle and its rate."""

    def equation(model: nn.Module, t: Tensor) -> Tensor:
        t = t.clone().requires_grad_()
        angle, rate = model(t).split(1, 1)
        return torch.cat([gradient(angle, t) - rate, gradient(rate, t) + angle.sin()], 1)

    def conditions(box: Box, previous: nn.Module | None) -> list[Condition]:
        t = torch.tensor([box[0]])
        return [(misfit, t, t.new_tensor([[2.5, 0]]) if previous is None else previous(t).detach())]

    grid, model = torch.linspace(0, 60, 2001)[:, None], partial(Scaled, depth=3, outputs=2)
    truth = partial(references.pendulum, grid[:, 0].cpu().numpy())
    return Hard("march", 120, ((0.0,), (60.0,)), 2048, model, equation, conditions, grid, truth)


def ks() -> Hard:
    """Kuramoto-Sivashinsky, the regular case of Wang, Sankaran and Perdikaris (2022)."""

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        z = z.clone().requires_grad_()
        u = model(z)[:, 0]
        u_x, u_t = gradient(u, z).unbind(1)
        u_xx = gradient(u_x, z)[:, 0]
        u_xxxx = gradient(gradient(u_xx, z)[:, 0], z)[:, 0]
        return u_t + 5 * u * u_x + 0.5 * u_xx + 0.005 * u_xxxx

    parts = (
        partial(Scaled, periodic=True),
        equation,
        partial(initial, lambda x: -(PI * x).sin(), 256),
    )
    return Hard("march", 300, STRIP, 8192, *parts, frames(STRIP), references.kuramoto_sivashinsky)


def cavity1000() -> Hard:
    """The lid-driven cavity in (u, v, p). The Reynolds number goes from 100 to 1,000."""

    def equation(model: nn.Module, z: Tensor, s: float) -> Tensor:
        return navier_stokes(model, z, 100 * 10**s)

    def conditions(*_: object) -> list[Condition]:
        z = perimeter(UNIT_SQUARE, 100)
        u = z.new_tensor(references.lid_speed(z[:, 0].cpu().numpy())) * (z[:, 1] == 1)
        return [(misfit, z, torch.stack([u, 0 * u], 1))]

    side = torch.linspace(0, 1, 65)[1:-1]
    parts = partial(Scaled, outputs=3), equation, conditions, torch.cartesian_prod(side, side)
    truth = partial(references.cavity, 1000, side.cpu().numpy())
    return Hard("continuation", 300, UNIT_SQUARE, 200_000, *parts, truth)


def allen_cahn(count: int = 256) -> Hard:
    """As in Raissi et al. (2019). The initial values, at `count` points, have a kink at x = ±1."""

    def equation(model: nn.Module, z: Tensor) -> Tensor:
        u, _, u_t, u_xx = derivatives(model, z, 0)
        return u_t - 1e-4 * u_xx + 5 * (u**3 - u)

    conditions = partial(initial, lambda x: x**2 * (PI * x).cos(), count)
    parts = partial(Scaled, periodic=True), equation, conditions
    return Hard("sampler", 300, STRIP, 8192, *parts, frames(STRIP), references.allen_cahn)


HARD = {f.__name__: f for f in (helmholtz_sine, reaction, pendulum, ks, cavity1000, allen_cahn)}
HARD["allen_cahn_2048"] = partial(allen_cahn, 2048)
