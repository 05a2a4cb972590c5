"""Algorithm 1 with dense matrices, written from the paper and sharing no code with the package."""

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from numpy.linalg import norm
from torch.autograd.functional import hessian, jacobian

ETA, GAMMA, RHO, R, MAX_RADIUS = 0.4, 1.5, 1.2, 0.01, 5.0


def trust_region(H, g, radius):
    def step(shift):
        return -np.linalg.solve(H + shift * np.eye(len(g)), g)

    low = -np.linalg.eigvalsh(H)[0]
    if low < 0 and norm(step(0)) <= radius:
        return step(0)
    low = max(low, 0)
    return step(
        scipy.optimize.brentq(lambda s: norm(step(s)) - radius, low + 1e-13, 1e12, xtol=1e-15)
    )


def storm(problem, x, alpha, steps):
    """Yields the radius, the kind of step, whether it was corrected, and the next iterate."""

    def at(function, point):
        return function(torch.tensor(point)).cpu().numpy()

    def f(z):
        return problem(z)[0]

    def c(z):
        return problem(z)[1].reshape(-1)

    radius = mu = 1.0
    for _ in range(steps):
        g, G, ck = at(lambda z: jacobian(f, z), x), at(lambda z: jacobian(c, z), x), at(c, x)
        inverse, Z = G.T @ np.linalg.inv(G @ G.T), scipy.linalg.null_space(G)
        lam = -inverse.T @ g
        H, tau = np.eye(len(x)), 0.0
        if alpha:
            H = at(lambda z, lam=lam: hessian(lambda y: f(y) + torch.tensor(lam) @ c(y), z), x)
            values, vectors = np.linalg.eigh(Z.T @ H @ Z)
            tau = max(-values[0], 0)
        optimality, size = norm(g + G.T @ lam), norm(H, 2)
        kkt = np.hypot(optimality, norm(ck))
        if max(kkt / max(1, size), tau) < ETA * radius:
            yield radius, "none", False, x
            radius /= GAMMA
            continue

        gains = kkt * min(radius, kkt / size), tau * radius * (radius + norm(ck))
        kind = "gradient" if gains[0] >= gains[1] else "eigen"
        shares = np.array(
            [norm(ck) / norm(G, 2), (optimality if kind == "gradient" else tau) / size]
        )
        normal_radius, room = radius * shares / norm(shares)
        v = -inverse @ ck
        w = v * min(1, normal_radius / norm(v)) if norm(v) else v
        slope = Z.T @ (g + H @ w)
        if kind == "gradient":
            u = trust_region(Z.T @ H @ Z, slope, room)
        else:
            u = -np.sign(slope @ vectors[:, 0]) * room * vectors[:, 0]
        dx = w + Z @ u

        model, fall = g @ dx + dx @ H @ dx / 2, norm(ck + G @ dx) - norm(ck)
        while model + mu * fall > -max(gains) / 2:
            mu *= RHO
        pred, start = model + mu * fall, at(f, x) + mu * norm(ck)
        trial = x + dx
        good = (at(f, trial) + mu * norm(at(c, trial)) - start) / pred >= ETA
        corrected = bool(not good and alpha and norm(ck) <= R)
        if corrected:
            trial = trial - inverse @ (at(c, trial) - ck - G @ dx)
            good = (at(f, trial) + mu * norm(at(c, trial)) - start) / pred >= ETA
        x = trial if good else x
        yield radius, kind, corrected, x
        radius = min(GAMMA * radius, MAX_RADIUS) if good else radius / GAMMA
