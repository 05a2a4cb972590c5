"""Problems from DeepXDE's gallery (github.com/lululxvi/deepxde, `examples/`).

The equations, networks, numbers of points and training recipes are the gallery's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import deepxde as dde
import numpy as np
import torch
from deepxde import geometry, icbc
from deepxde.gradients import hessian, jacobian
from numpy import ndarray, pi
from scipy import integrate, sparse
from torch import Tensor

from .pinn_problems import cole_hopf

TEST_POINTS = 10000


class Recipe(NamedTuple):
    """Adam for some `iterations`, and then perhaps L-BFGS."""

    iterations: int
    lbfgs: bool = False
    lr: float = 1e-3
    loss_weights: Sequence[float] | None = None


@dataclass
class Exhibit:
    """`exact` gives the solution at `points`, and `unknowns` each variable's true value."""

    data: Any
    net: Any
    recipe: Recipe
    exact: Callable[[ndarray], ndarray]
    unknowns: dict[Tensor, float] = field(default_factory=dict)
    points: ndarray | None = None

    def error(self, model: dde.Model) -> float:
        """The largest relative error: in L2 of any output, or of any unknown coefficient."""
        points = self.data.geom.random_points(TEST_POINTS) if self.points is None else self.points
        expected = self.exact(points.astype(float))
        misfit = np.linalg.norm(model.predict(points) - expected, axis=0)
        errors = [abs(found.item() / true - 1) for found, true in self.unknowns.items()]
        return float(np.max([*misfit / np.linalg.norm(expected, axis=0), *errors]))


def network(*sizes: int, activation: str = "tanh", spread: str = "uniform") -> Any:
    return dde.nn.FNN(list(sizes), activation, f"Glorot {spread}")


def anywhere(_: ndarray, on_boundary: bool) -> bool:
    return on_boundary


def where(axis: int, value: float) -> Callable[[ndarray, bool], bool]:
    return lambda x, on_boundary: on_boundary and np.isclose(x[axis], value)


def zero(_: ndarray) -> float:
    return 0.0


def column(function: Callable[[ndarray], ndarray], number: int) -> Callable[[ndarray], ndarray]:
    return lambda z: function(z)[:, [number]]


def laplacian(y: Tensor, z: Tensor, component: int = 0) -> Tensor:
    return sum(hessian(y, z, component, axis, axis) for axis in range(2))


def strip(end: float) -> Any:
    return geometry.GeometryXTime(geometry.Interval(-1, 1), geometry.TimeDomain(0, end))


def trajectory(rates: Callable[..., Any], start: Sequence[float], end: float) -> Any:
    path = integrate.solve_ivp(
        lambda _, y: rates(*y), (0, end), start, "DOP853", dense_output=True, rtol=1e-13, atol=1e-13
    )
    return lambda t: path.sol(t[:, 0]).T


def system(rates: Callable[..., Any]) -> Callable[[Tensor, Tensor], list[Tensor]]:
    return lambda t, y: [jacobian(y, t, i) - rate for i, rate in enumerate(rates(*y.split(1, 1)))]


def burgers() -> Exhibit:
    viscosity, domain = 0.01 / pi, strip(0.99)

    def equation(z: Tensor, u: Tensor) -> Tensor:
        return jacobian(u, z, j=1) + u * jacobian(u, z, j=0) - viscosity * hessian(u, z)

    start = icbc.IC(domain, lambda z: -np.sin(pi * z[:, :1]), anywhere)
    conditions = [icbc.DirichletBC(domain, zero, anywhere), start]
    return Exhibit(
        dde.data.TimePDE(domain, equation, conditions, 2540, 80, 160),
        network(2, 20, 20, 20, 1, spread="normal"),
        Recipe(15000, lbfgs=True),
        lambda z: cole_hopf(torch.as_tensor(z), viscosity)[:, None].numpy(force=True),
    )


def kovasznay() -> Exhibit:
    reynolds, domain = 20, geometry.Rectangle([-0.5, -0.5], [1, 1.5])
    rate = reynolds / 2 - np.hypot(reynolds / 2, 2 * pi)

    def exact(z: ndarray) -> ndarray:
        decay, angle = np.exp(rate * z[:, :1]), 2 * pi * z[:, 1:]
        across = rate / (2 * pi) * decay * np.sin(angle)
        return np.hstack([1 - decay * np.cos(angle), across, (1 - decay**2) / 2])

    def equations(z: Tensor, y: Tensor) -> list[Tensor]:
        momenta = [
            (y[:, :2] * jacobian(y, z, i)).sum(1, True)
            + jacobian(y, z, 2, i)
            - laplacian(y, z, i) / reynolds
            for i in range(2)
        ]
        return [*momenta, jacobian(y, z, 0, 0) + jacobian(y, z, 1, 1)]

    sides = anywhere, anywhere, where(0, 1)
    conditions = [icbc.DirichletBC(domain, column(exact, i), on, i) for i, on in enumerate(sides)]
    return Exhibit(
        dde.data.PDE(domain, equations, conditions, 2601, 400),
        network(2, 50, 50, 50, 50, 3, spread="normal"),
        Recipe(30000, lbfgs=True),
        exact,
    )


def standing_wave(wavenumber: float) -> tuple[Callable[..., Tensor], Callable[..., ndarray]]:
    """A Helmholtz equation, and its solution."""

    def equation(z: Tensor, u: Tensor) -> Tensor:
        return laplacian(u, z) + wavenumber**2 * (u + (wavenumber * z).sin().prod(1, True))

    return equation, lambda z: np.sin(wavenumber * z).prod(1, keepdims=True)


def helmholtz() -> Exhibit:
    equation, exact = standing_wave(4 * pi)
    net = network(2, 150, 150, 150, 1, activation="sin")
    net.apply_output_transform(lambda z, u: u * (z * (1 - z))[:, :1] * (z * (1 - z))[:, 1:])
    data = dde.data.PDE(geometry.Rectangle([0, 0], [1, 1]), equation, [], 400, 80)
    return Exhibit(data, net, Recipe(5000), exact)


def helmholtz_hole() -> Exhibit:
    equation, exact = standing_wave(2 * pi)
    square, hole = geometry.Rectangle([-0.5, -0.5], [0.5, 0.5]), geometry.Disk([0, 0], 0.25)
    domain = square - hole

    def flux(z: ndarray) -> ndarray:
        gradient = 2 * pi * np.cos(2 * pi * z) * np.sin(2 * pi * z[:, ::-1])
        return -(gradient * hole.boundary_normal(z)).sum(1, keepdims=True)

    conditions = [
        icbc.NeumannBC(domain, flux, lambda z, on: on and hole.on_boundary(z)),
        icbc.DirichletBC(domain, exact, lambda z, on: on and square.on_boundary(z)),
    ]
    return Exhibit(
        dde.data.PDE(domain, equation, conditions, 225, 240),
        network(2, 350, 350, 350, 1, activation="sin"),
        Recipe(5000, loss_weights=[1, 10, 100]),
        exact,
    )


def l_shape() -> Exhibit:
    """There is no closed form. Finite differences on 800 × 800 cells are good to about 1e-4."""
    domain = geometry.Polygon([[0, 0], [1, 0], [1, -1], [-1, -1], [-1, 1], [0, 1]])
    cells, every = 800, 8
    index = np.mgrid[1:cells, 1:cells].reshape(2, -1).T
    inside = index.min(1) < cells // 2
    tested = (index[inside] % every == 0).all(1)

    def exact(_: ndarray) -> ndarray:
        line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (cells - 1, cells - 1)) * cells**2 / 4
        matrix = sparse.kronsum(line, line, "csc")[inside][:, inside]
        return sparse.linalg.spsolve(matrix, np.ones(inside.sum()))[tested, None]

    wall = icbc.DirichletBC(domain, zero, anywhere)
    data = dde.data.PDE(domain, lambda z, u: laplacian(u, z) + 1, wall, 1200, 120)
    # A polygon's points come as float64, whatever the default is.
    data.train_x = data.test_x = data.train_x.astype(dde.config.default_float())
    return Exhibit(
        data,
        network(2, 50, 50, 50, 50, 1),
        Recipe(50000, lbfgs=True),
        exact,
        points=2 * index[inside][tested] / cells - 1,
    )


def disk() -> Exhibit:
    """Laplace's equation in polar coordinates. The network sees Cartesian ones."""
    domain = geometry.Rectangle([0, 0], [1, 2 * pi])

    def equation(z: Tensor, u: Tensor) -> Tensor:
        r = z[:, :1]
        return r * jacobian(u, z, j=0) + r**2 * hessian(u, z) + hessian(u, z, i=1, j=1)

    def exact(z: ndarray) -> ndarray:
        return z[:, :1] * np.cos(z[:, 1:])

    net = network(2, 20, 20, 20, 1, spread="normal")
    net.apply_feature_transform(lambda z: z[:, :1] * torch.cat([z[:, 1:].sin(), z[:, 1:].cos()], 1))
    rim = icbc.DirichletBC(domain, exact, where(0, 1))
    return Exhibit(dde.data.PDE(domain, equation, rim, 2540, 80), net, Recipe(15000), exact)


def beam() -> Exhibit:
    domain, clamped, free = geometry.Interval(0, 1), where(0, 0), where(0, 1)
    conditions = [
        icbc.DirichletBC(domain, zero, clamped),
        icbc.NeumannBC(domain, zero, clamped),
        icbc.OperatorBC(domain, lambda x, u, _: hessian(u, x), free),
        icbc.OperatorBC(domain, lambda x, u, _: jacobian(hessian(u, x), x), free),
    ]
    return Exhibit(
        dde.data.PDE(domain, lambda x, u: hessian(hessian(u, x), x) + 1, conditions, 10, 2),
        network(1, 20, 20, 20, 1),
        Recipe(10000),
        lambda x: x**2 * (4 * x - x**2 - 6) / 24,
    )


def oscillator() -> Exhibit:
    domain = geometry.TimeDomain(0, 10)

    def exact(t: ndarray) -> ndarray:
        return np.hstack([np.sin(t), np.cos(t)])

    starts = [icbc.IC(domain, column(exact, i), anywhere, i) for i in range(2)]
    return Exhibit(
        dde.data.PDE(domain, system(lambda u, v: (v, -u)), starts, 35, 2),
        network(1, 50, 50, 50, 2),
        Recipe(20000),
        exact,
    )


def lotka_volterra() -> Exhibit:
    start, net = (0.5, 0.075), network(7, *[64] * 6, 2, spread="normal")
    net.apply_feature_transform(lambda t: torch.cat([t, (t * torch.arange(1, 7)).sin()], 1))
    net.apply_output_transform(lambda t, y: y * t.tanh() + y.new_tensor(start))

    def rates(prey: Any, hunters: Any) -> tuple[Any, Any]:
        return prey * (40 - 160 * hunters), hunters * (80 * prey - 21.2)

    data = dde.data.PDE(geometry.TimeDomain(0, 1), system(rates), [], 3000, 2)
    return Exhibit(data, net, Recipe(50000, lbfgs=True), trajectory(rates, start, 1))


def lorenz_inverse() -> Exhibit:
    """The 25 readings are from our own integration."""
    domain, start, truth = geometry.TimeDomain(0, 3), (-8, 7, 27), (10, 15, 8 / 3)
    unknowns = [dde.Variable(1.0) for _ in truth]

    def rates(sigma: Any, rho: Any, beta: Any) -> Callable[..., Any]:
        return lambda x, y, z: (sigma * (y - x), x * (rho - z) - y, x * y - beta * z)

    exact, times = trajectory(rates(*truth), start, 3), np.linspace(0, 3, 25)[:, None]
    conditions = [icbc.IC(domain, column(exact, i), anywhere, i) for i in range(3)]
    conditions += [icbc.PointSetBC(times, exact(times)[:, [i]], i) for i in range(3)]
    return Exhibit(
        dde.data.PDE(domain, system(rates(*unknowns)), conditions, 400, 2, anchors=times),
        network(1, 40, 40, 40, 3),
        Recipe(60000),
        exact,
        dict(zip(unknowns, truth, strict=True)),
    )


def diffusion_inverse() -> Exhibit:
    domain, diffusivity = strip(1), dde.Variable(2.0)

    def equation(z: Tensor, u: Tensor) -> Tensor:
        source = (pi**2 - 1) * (pi * z[:, :1]).sin() / z[:, 1:].exp()
        return jacobian(u, z, j=1) - diffusivity * hessian(u, z) - source

    def exact(z: ndarray) -> ndarray:
        return np.sin(pi * z[:, :1]) / np.exp(z[:, 1:])

    sensors = np.column_stack([np.linspace(-1, 1, 10), np.ones(10)])
    conditions = [kind(domain, exact, anywhere) for kind in (icbc.DirichletBC, icbc.IC)]
    conditions.append(icbc.PointSetBC(sensors, exact(sensors)))
    return Exhibit(
        dde.data.TimePDE(domain, equation, conditions, 40, 20, 10, anchors=sensors),
        network(2, 32, 32, 32, 1),
        Recipe(50000),
        exact,
        {diffusivity: 1.0},
    )


def source_inverse() -> Exhibit:
    """The second output is the unknown source q of u'' = q."""
    domain, sensors = geometry.Interval(-1, 1), np.linspace(-1, 1, 100)[:, None]

    def equation(x: Tensor, y: Tensor) -> Tensor:
        return y[:, 1:] - hessian(y, x)

    readings = icbc.PointSetBC(sensors, np.sin(pi * sensors))
    conditions = [icbc.DirichletBC(domain, zero, anywhere), readings]
    return Exhibit(
        dde.data.PDE(domain, equation, conditions, 200, 2, anchors=sensors),
        dde.nn.PFNN([1, *[[20, 20]] * 3, 2], "tanh", "Glorot uniform"),
        Recipe(20000, lr=1e-4, loss_weights=[1, 100, 1000]),
        lambda x: np.sin(pi * x) * [1, -(pi**2)],
    )


def brinkman_inverse() -> Exhibit:
    """Flow through a porous channel, whose viscosity and permeability follow from five readings."""
    viscosity, permeability = dde.Variable(0.1), dde.Variable(0.1)

    def equation(x: Tensor, u: Tensor) -> Tensor:
        return 1e-3 * u / permeability - viscosity / 0.4 * hessian(u, x) - 1

    def exact(x: ndarray) -> ndarray:
        return 1 - np.cosh(20 * x - 10) / np.cosh(10)

    net, sensors = network(1, 20, 20, 20, 1), np.arange(1, 6)[:, None] / 6
    net.apply_output_transform(lambda x, u: u * x * (1 - x))
    readings = icbc.PointSetBC(sensors, exact(sensors))
    return Exhibit(
        dde.data.PDE(geometry.Interval(0, 1), equation, readings, 100, 0, "uniform"),
        net,
        Recipe(30000),
        exact,
        {viscosity: 1e-3, permeability: 1e-3},
    )


GALLERY = {
    make.__name__: make
    for make in (
        *(burgers, kovasznay, helmholtz, helmholtz_hole, l_shape, disk, beam, oscillator),
        *(lotka_volterra, lorenz_inverse, diffusion_inverse, source_inverse, brinkman_inverse),
    )
}
