"""One run of one method on one of the paper's problems."""

import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torch_trsqp import TRSQP

from ..cutest_problems import Array
from .baselines import L2, AugmentedLagrangian, LineSearch
from .dense import CAP, Storm
from .formulas import load
from .problems import Gaussian, Logistic, Stochastic

DEFAULT = "default rules"
TRUST_REGION = {
    "Id": {"order": 1, "hessian": "identity"},
    "SR1": {"order": 1, "hessian": "sr1"},
    "EstH": {"order": 1, "hessian": "exact"},
    "AveH": {"order": 1, "hessian": "averaged"},
    "STORM2": {"order": 2, "hessian": "exact"},
}
LINE_SEARCH = {"ℓ2-SSQP": L2, "AL-SSQP": AugmentedLagrangian}
SEVEN = [*TRUST_REGION, *LINE_SEARCH]  # the paper's
METHODS = [*SEVEN, DEFAULT]
TOLERANCE = 1e-4  # the paper's, on the true residual and curvature
KEPT_BITS = 8  # a trajectory has its first 256 steps, then 128 of each doubling, and its last


class Setting(NamedTuple):
    """`start` is "given", "random" or "near". `variance` is None for a data set."""

    name: str
    variance: float | None = None
    start: str = "given"
    seed: int = 0
    mu: float = 1.0  # the merit function's first weight


class Case(NamedTuple):
    """With `dense`, a trust-region method is run by `dense.Storm` instead of the package."""

    setting: Setting
    method: str
    steps: int
    dense: bool = False


class Trajectory(NamedTuple):
    steps: Array
    samples: Array
    residuals: Array
    eigenvalues: Array

    def at(self, steps: Array | int) -> "Trajectory":
        """A run that has stopped stays where it was."""
        return Trajectory(*np.array(self)[:, np.searchsorted(self.steps, steps, "right") - 1])


def build(setting: Setting, data: Path | None, device: str) -> Stochastic:
    if setting.variance is None:
        return Logistic(setting.name, data, setting.seed, device)
    random = np.random.default_rng([setting.seed, zlib.crc32(setting.name.encode())])
    problem = load(setting.name)
    start = problem.start
    if setting.start == "random":
        start = 10 * random.normal(size=len(start))
    elif setting.start == "near":
        angle = random.uniform(0, 2 * np.pi)
        start = start + 0.01 * random.uniform() ** 0.5 * np.array([np.cos(angle), np.sin(angle)])
    return Gaussian(problem, setting.variance, start, random)


class Package:
    """TRSQP, with the `step` and `x` of the methods in NumPy."""

    def __init__(self, problem: Stochastic, case: Case, device: str) -> None:
        self.problem, self.x = problem, problem.start
        self._x, options = torch.tensor(self.x, device=device, requires_grad=True), {}
        if case.method != DEFAULT:
            constants = {"mu_0": case.setting.mu}
            options = {"rules": "storm", "constants": constants, **TRUST_REGION[case.method]}
        self.optimizer = TRSQP([self._x], sampler=problem, seed=case.setting.seed, **options)

    def step(self) -> None:
        self.optimizer.step(lambda batch: self.problem.closure(self._x, batch))
        self.x = self._x.detach().cpu().numpy().copy()


def solver(case: Case, problem: Stochastic, device: str) -> LineSearch | Storm | Package:
    if case.method in LINE_SEARCH:
        return LINE_SEARCH[case.method](problem, case.setting.mu)
    if case.dense:
        return Storm(problem, **TRUST_REGION[case.method], mu=case.setting.mu)
    return Package(problem, case, device)


def run(case: Case, data: Path | None, device: str) -> Trajectory:
    """It ends at the tolerance, after its steps, or where the problem is no longer finite."""
    problem, saddle = build(case.setting, data, device), case.setting.name == "saddle"
    second_order = saddle or case.method in ("STORM2", DEFAULT)
    # The default rules have no cap on a batch, so they get what STORM2's three could draw.
    most_samples = 3 * CAP * case.steps if case.method == DEFAULT else np.inf

    def measure(x: Array) -> tuple[float, float]:
        kkt = problem.kkt_residual(x)
        wanted = np.isfinite(kkt) and (saddle or (second_order and kkt <= TOLERANCE))
        return kkt, problem.smallest_eigenvalue(x) if wanted else np.nan

    with warnings.catch_warnings(action="ignore"):
        method, x = solver(case, problem, device), problem.start
        rows = [(0, 0, *measure(x))]
        for step in range(1, case.steps + 1):
            previous, _, kkt, eigenvalue = rows[-1]
            solved = kkt <= TOLERANCE and not eigenvalue < -TOLERANCE
            if solved or not np.isfinite(kkt) or problem.samples > most_samples:
                break
            try:
                method.step()
            except (ValueError, torch.linalg.LinAlgError):  # a derivative has overflowed
                break
            if not np.array_equal(method.x, x):
                x, (kkt, eigenvalue) = method.x, measure(method.x)
            if previous % 2 ** max(0, previous.bit_length() - KEPT_BITS):
                rows.pop()
            rows.append((step, problem.samples, kkt, eigenvalue))
    return Trajectory(*np.array(rows).T)
