"""Solutions by classical methods, for the equations that have no closed form."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.integrate import solve_ivp

FRAMES, COLUMNS = 51, 256  # of the grid on which a periodic solution is compared
Spectrum = Callable[[np.ndarray], np.ndarray]


def _periodic(start: np.ndarray, rates: np.ndarray, rest: Spectrum, steps: int) -> np.ndarray:
    """v' = rates v + rest(v) for Fourier modes v, by Lawson's Runge-Kutta method. As u[x, t]."""
    h, v, frames = 1 / steps, np.fft.rfft(start), [start]
    half = np.exp(rates * h / 2)
    for _ in range(FRAMES - 1):
        for _ in range(steps // (FRAMES - 1)):
            a = rest(v)
            b = rest(half * (v + h / 2 * a))
            c = rest(half * v + h / 2 * b)
            d = rest(half * (half * v + h * c))
            v = half * (half * (v + h / 6 * a) + h / 3 * (b + c)) + h / 6 * d
        frames.append(np.fft.irfft(v))
    return np.stack(frames, 1)[:: len(start) // COLUMNS].reshape(-1, 1)


def _line(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of [-1, 1), and their wave numbers."""
    return np.linspace(-1, 1, count, endpoint=False), np.pi * np.arange(count // 2 + 1)


@cache
def allen_cahn(count: int = 16384, steps: int = 1000) -> np.ndarray:
    x, k = _line(count)
    start = x**2 * np.cos(np.pi * x)
    return _periodic(
        start, 5 - 1e-4 * k**2, lambda v: np.fft.rfft(-5 * np.fft.irfft(v) ** 3), steps
    )


@cache
def kuramoto_sivashinsky(count: int = 256, steps: int = 100_000) -> np.ndarray:
    x, k = _line(count)

    def advection(v: np.ndarray) -> np.ndarray:
        return -2.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)

    return _periodic(-np.sin(np.pi * x), 0.5 * k**2 - 0.005 * k**4, advection, steps)


def pendulum(times: np.ndarray) -> np.ndarray:
    def slopes(_: float, state: np.ndarray) -> list[float]:
        return [state[1], -np.sin(state[0])]

    return solve_ivp(slopes, times[[0, -1]], [2.5, 0], "DOP853", times, rtol=1e-13, atol=1e-13).y.T


def lid_speed(x: np.ndarray) -> np.ndarray:
    """One, but for the last twentieth at each corner, where it goes smoothly to zero."""
    return (1 - np.cosh(50 * (x - 0.5)) / np.cosh(25)) ** 2


def cavity(reynolds: float, side: np.ndarray, degree: int = 64) -> np.ndarray:
    """The velocity on the grid `side` × `side`, by collocation and Newton's method.

    The stream function is lid(x) y²(y − 1), plus polynomials that are clamped at the walls.
    """
    s = Chebyshev.identity([0, 1])
    lifting = Chebyshev.interpolate(lid_speed, 128, [0, 1]), s**2 * (s - 1)
    basis = [(s - s**2) ** 2 * Chebyshev.basis(k, [0, 1]) for k in range(degree)]

    def tables(points: np.ndarray, count: int) -> list[np.ndarray]:
        return [np.stack([f.deriv(i)(points) for f in basis[:count]], 1) for i in range(5)]

    def partial(i: int, j: int, points: np.ndarray, table: list[np.ndarray]) -> np.ndarray:
        known = np.outer(lifting[0].deriv(i)(points), lifting[1].deriv(j)(points))
        return (known + table[i] @ modes @ table[j].T).ravel()

    modes = np.zeros((0, 0))
    for viscosity, count in [
        *((4 / k / reynolds, degree // 2) for k in (0.4, 1.5, 3, 4)),
        (1 / reynolds, degree),
    ]:
        modes = np.pad(modes, (0, count - len(modes)))
        nodes = (1 + np.polynomial.legendre.leggauss(count + 2)[0][1:-1]) / 2
        table, change = tables(nodes, count), np.inf
        while change > 1e-7:
            orders = (0, 1), (1, 0), (3, 0), (1, 2), (2, 1), (0, 3), (4, 0), (2, 2), (0, 4)
            y, x, xxx, xyy, xxy, yyy, *fourth = (partial(*own, nodes, table) for own in orders)
            diffusion = [-viscosity * np.full_like(x, weight) for weight in (1, 2, 1)]
            residual = y * (xxx + xyy) - x * (xxy + yyy) + np.multiply(diffusion, fourth).sum(0)
            factors = zip([xxx + xyy, -xxy - yyy, y, y, -x, -x, *diffusion], orders, strict=True)
            jacobian = sum(own[:, None] * np.kron(table[i], table[j]) for own, (i, j) in factors)
            step = np.linalg.solve(jacobian, residual).reshape(count, count)
            modes, change = modes - step, abs(table[0] @ step @ table[0].T).max()
    table = tables(side, degree)
    return np.stack([partial(0, 1, side, table), -partial(1, 0, side, table)], 1)
