"""One run of one method, saved to disk so that an experiment can resume."""

import json
import warnings
from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
import torch

from torch_trsqp import TRSQP

from ..cutest_problems import Problem
from .baselines import L2, AugmentedLagrangian
from .problems import Gaussian, Logistic, Saddle, Stochastic

DEFAULT = "default rules"
TRUST_REGION = {
    "Id": {"rules": "storm", "order": 1, "hessian": "identity"},
    "SR1": {"rules": "storm", "order": 1, "hessian": "sr1"},
    "EstH": {"rules": "storm", "order": 1, "hessian": "exact"},
    "AveH": {"rules": "storm", "order": 1, "hessian": "averaged"},
    "STORM2": {"rules": "storm"},
    DEFAULT: {},
}
LINE_SEARCH = {"ℓ2-SSQP": L2, "AL-SSQP": AugmentedLagrangian}
METHODS = [*list(TRUST_REGION)[:-1], *LINE_SEARCH, DEFAULT]
# One row an iteration: samples drawn, KKT residual, smallest eigenvalue
Trajectory = np.ndarray


@dataclass(frozen=True)
class Case:
    """`start` is "given", "random" or "near". `variance` is None for a data set."""

    name: str
    variance: float | None
    start: str
    seed: int
    method: str
    steps: int
    tolerance: float = 1e-4


def build(case: Case, data: Path | None, device: str) -> Stochastic:
    if case.variance is None:
        return Logistic(case.name, data, case.seed, device)
    problem = Saddle() if case.name == "saddle" else Problem(case.name)
    random, start = np.random.default_rng([case.seed, 1]), problem.start
    if case.start == "random":
        start = 10 * random.normal(size=len(start))
    elif case.start == "near":
        angle = random.uniform(0, 2 * np.pi)
        start = start + 0.01 * random.uniform() ** 0.5 * np.array([np.cos(angle), np.sin(angle)])
    return Gaussian(problem, case.variance, start, case.seed)


def stepper(case: Case, problem: Stochastic, x: torch.Tensor) -> Callable[[], object]:
    if case.method in LINE_SEARCH:
        return LINE_SEARCH[case.method](problem, x).step
    optimizer = TRSQP([x], sampler=problem, seed=case.seed, **TRUST_REGION[case.method])
    return lambda: optimizer.step(lambda batch: problem.closure(x, batch))


def run(case: Case, folder: Path, data: Path | None, device: str) -> Trajectory:
    path = folder / ("_".join(map(str, astuple(case))) + ".json")
    if path.exists():
        return np.array(json.loads(path.read_text()))
    warnings.simplefilter("ignore")
    problem = build(case, data, device)
    x = torch.tensor(problem.start, device=device, requires_grad=True)
    step, rows = stepper(case, problem, x), [(0, *problem.residuals(problem.start))]
    second_order = case.method in ("STORM2", DEFAULT) or case.name == "saddle"
    while len(rows) <= case.steps and np.isfinite(rows[-1][1]):
        _, kkt, eigenvalue = rows[-1]
        if kkt <= case.tolerance and not (second_order and eigenvalue < -case.tolerance):
            break
        try:
            step()
        except (ValueError, torch.linalg.LinAlgError):  # it has reached a point that is not finite
            break
        rows.append((problem.samples, *problem.residuals(x.detach().cpu().numpy().copy())))
    folder.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(json.dumps(rows))
    path.with_suffix(".part").replace(path)
    return np.array(rows)
