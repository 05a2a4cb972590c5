"""Small problems and checks that several test files use."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP, Expectation, MeanSquare, PerSample, Status, TensorSampler, per_point


def long(*cases):
    """Cases of a slow test that only `make test-long` runs."""
    return [pytest.param(case, marks=pytest.mark.long) for case in cases]


def variable(*values, dtype=None):
    return torch.tensor(values, dtype=dtype or torch.get_default_dtype(), requires_grad=True)


def solve(optimizer, closure, steps=200):
    """Step until the status is final, and return the reports."""
    history = []
    while len(history) < steps and (not history or history[-1].status is Status.RUNNING):
        optimizer.step(closure)
        history.append(optimizer.report)
    return history


def saddle(x):
    """The paper's problem: a saddle point at (1, 0) and the minimum at (-1, 0)."""
    return 2 * x[0] + x[1] ** 2 / 2, x @ x - 1


def flat(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()])


def close(actual, expected, atol=1e-7):
    actual = torch.as_tensor(actual).detach()
    torch.testing.assert_close(actual, torch.as_tensor(expected).to(actual), atol=atol, rtol=0)


def assert_identical(first, second):
    assert type(first) is type(second)
    if isinstance(first, dict):
        assert list(first) == list(second)
        first, second = list(first.values()), list(second.values())
    if isinstance(first, (list, tuple)):
        for one, other in zip(first, second, strict=True):
            assert_identical(one, other)
    else:
        assert torch.equal(first, second) if isinstance(first, torch.Tensor) else first == second


def regression(rows=200):
    inputs = torch.randn(rows, 3)
    return inputs, (inputs[:, :2] * inputs[:, 1:]).tanh() + 0.1 * torch.randn(rows, 2)


def unit_rows(layer):
    return layer.weight.square().sum(1) - 1


def orthonormal_rows(layer):
    gram = layer.weight @ layer.weight.T
    return gram - torch.eye(len(gram), dtype=gram.dtype, device=gram.device)


def coupled_rows(layer):
    """The same constraints, in a form that is no simple set."""
    return orthonormal_rows(layer).triu()


def oscillator(model, t):
    """u'' + u, whose solution through (0, 0) and (1, sin 1) is the sine."""
    t = t.clone().requires_grad_()
    u = model(t)
    (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
    return bend + u


class Run:
    """A seeded training run in one of the optimizer's regimes."""

    REGIMES = {
        "exact": {},
        "sr1": {"hessian": "sr1"},
        "averaged": {"hessian": "averaged"},
        "own loop": {},
        "dropout": {},
        "batch constraints": {},
        "inequalities": {},
        "least squares": {},
        "stabilized": {"method": "stabilized"},
        "sampler": {"batch_size": 16},
        "many norms": {"batch_size": 16},
        "sampled newton": {"batch_size": 16, "hessian": "exact"},
        "chunks": {"batch_size": 16, "chunk_size": 7},
        "storm": {"rules": "storm", "max_batch_size": 64},
        "network": {},
        "network orthogonal": {},
        "network coupled": {},
        "network bounds": {"weight_decay": 0.01},
        "network sets": {},
        "network sparse": {},
        "kinks": {},
        "network batch constraints": {},
        "network budgets": {},
        "estimated batch constraints": {"solver": "sqp"},
        "network sampler": {"batch_size": 16, "chunk_size": 9},
        "units": {"hessian": "diagonal"},
        "spectrum": {"hessian": "diagonal"},
        "absent rows": {},
        "sample rows": {},
        "sample rows in chunks": {"batch_size": 24, "chunk_size": 13},
        "subsampled": {},
        "subsampled sampler": {"max_batch_size": 512},
    }

    # Between them these take every path, as `test_events.py` asserts.
    CORE = (
        "exact",
        "dropout",
        "stabilized",
        "chunks",
        "storm",
        "network orthogonal",
        "network coupled",
        "network sets",
        "network budgets",
        "estimated batch constraints",
        "network sampler",
        "units",
        "spectrum",
        "sample rows",
        "subsampled",
    )

    @classmethod
    def cases(cls):
        """The regimes, for a test that takes many steps in each."""
        return [*cls.CORE, *long(*(regime for regime in cls.REGIMES if regime not in cls.CORE))]

    def __init__(self, regime, dtype=torch.float64, device=None, **options):
        torch.manual_seed(1)
        self.regime, options = regime, self.REGIMES[regime] | options
        large = regime.startswith("subsampled")
        self.data = tuple(own.to(device, dtype) for own in regression(1000 if large else 200))
        middle = [nn.BatchNorm1d(5), nn.Dropout(0.2)] if regime == "dropout" else []
        middle = [nn.Linear(5, 150), nn.Tanh(), nn.Linear(150, 5)] if large else middle
        if regime.startswith(("network", "estimated")):
            middle = [nn.Linear(5, 100), nn.Tanh(), nn.Linear(100, 5)]
        width = 80 if regime == "many norms" else 5
        layers = nn.Linear(3, width), *middle, nn.Tanh(), nn.Linear(width, 2)
        self.model = nn.Sequential(*layers).to(device, dtype)
        if regime == "units":
            self.model.offset = nn.Parameter(torch.tensor(3e6, dtype=dtype, device=device))
        if any(key.endswith("batch_size") for key in options):
            options["sampler"] = TensorSampler(*self.data)
        self.optimizer = TRSQP(self.model.parameters(), **options)

    @property
    def loops(self):
        """Whether the closure brings a new batch at each step."""
        return self.regime.startswith(
            ("own loop", "batch", "network", "estimated", "absent", "sample rows")
        )

    def closure(self, batch=None):
        step = self.optimizer.report.step if self.optimizer.report else 0
        if batch is None and self.loops:
            start = 20 * (step % 10)
            batch = tuple(tensor[start : start + 20] for tensor in self.data)
        inputs, targets = batch or self.data
        rows = unit_rows(self.model[0 if self.regime == "many norms" else -1])
        if self.regime in ("least squares", "stabilized"):
            return MeanSquare(
                per_point(lambda net, x, y: net(x) - y, self.model, inputs, targets)
            ), rows
        if self.regime.startswith("subsampled"):
            misfit = per_point(lambda net, x, y: net(x) - y, self.model, inputs, targets)
            ceiling = per_point(lambda net, x: net(x) - 0.5, self.model, self.data[0][:300])
            return MeanSquare(misfit), rows, ceiling
        outputs = self.model(inputs)
        if self.regime in ("network", "network sampler"):
            return mse_loss(outputs, targets), lambda: unit_rows(self.model[1])
        if self.regime == "network orthogonal":
            return mse_loss(outputs, targets), lambda: orthonormal_rows(self.model[3])
        if self.regime == "network coupled":
            return mse_loss(outputs, targets), lambda: coupled_rows(self.model[3])
        if self.regime == "network bounds":
            return mse_loss(outputs, targets), rows, self.model[-3].weight.abs() - 0.05
        if self.regime == "network sets":
            tall, wide, last = (self.model[number].weight for number in (1, 3, -1))
            sums, norm = lambda: wide.sum(1) - 1, lambda: torch.linalg.matrix_norm(last, 2) - 0.5
            order = [lambda: -wide, lambda: tall.diff(dim=1), norm]
            return mse_loss(outputs, targets), [sums, lambda: unit_rows(self.model[0])], order
        if self.regime == "network sparse":
            return mse_loss(outputs, targets), lambda: self.model[3].weight.diff(n=2)
        if self.regime == "kinks":
            return mse_loss(outputs, targets), rows, self.model[0].weight.abs().sum() - 3
        if self.regime == "network budgets":
            first, places = outputs[:, 0], (inputs[:, :1] == self.data[0][:, 0]).int().argmax(1)
            rate = Expectation(first.sigmoid().mean() - 0.3, (first > 0).to(first).mean() - 0.3)
            limits = {"rate": rate, "cap": PerSample(outputs - 0.2, places)}
            return mse_loss(outputs, targets), lambda: unit_rows(self.model[1]), limits
        if self.regime.endswith("batch constraints"):
            return mse_loss(outputs, targets), {"rows": rows, "mean": outputs.mean() - 0.1}
        if self.regime == "units":
            return mse_loss(outputs + 1e-7 * self.model.offset, targets), rows
        if self.regime == "spectrum":
            return mse_loss(outputs, targets), rows, torch.linalg.svdvals(self.model[0].weight) - 1
        if self.regime == "absent rows":
            return mse_loss(outputs, targets), rows, {step % 3: outputs[:, step % 3 // 2].mean()}
        if self.regime.startswith("sample rows"):
            return mse_loss(outputs, targets), rows, outputs.sum(1) - 0.3
        if self.regime == "inequalities":
            return mse_loss(outputs, targets), rows, self.model[0].weight - 0.3
        return mse_loss(outputs, targets), rows

    def advance(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
        return self

    def snapshot(self):
        state = self.model.state_dict(), self.optimizer.state_dict(), torch.get_rng_state()
        return copy.deepcopy((dict(state[0]), *state[1:]))
