"""A DeepXDE script that finds a diffusivity from noisy readings. Only `compile` is ours."""

import argparse
import os

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
from torch import Tensor

import torch_trsqp.deepxde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--iterations", type=int, default=60)
args = parser.parse_args()
dde.config.set_default_float("float64")
dde.config.set_random_seed(0)

diffusivity = dde.Variable(0.5)


def heat(z: Tensor, u: Tensor) -> Tensor:
    return dde.grad.jacobian(u, z, j=1) - diffusivity * dde.grad.hessian(u, z)


def truth(z: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * z[:, :1]) * np.exp(-0.1 * np.pi**2 * z[:, 1:])


domain = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
sensors = domain.random_points(50)
conditions = [
    dde.icbc.DirichletBC(domain, lambda z: 0, lambda _, on_boundary: on_boundary),  # a constraint
    dde.icbc.IC(domain, truth, lambda _, on_initial: on_initial),  # a constraint
    dde.icbc.PointSetBC(sensors, truth(sensors) + 0.01 * np.random.randn(50, 1)),  # data
]
data = dde.data.TimePDE(domain, heat, conditions, 200, 30, 20, solution=truth)
model = dde.Model(data, dde.nn.FNN([2, 16, 16, 1], "tanh", "Glorot normal"))

# In place of model.compile("adam", lr=1e-3, ...)
torch_trsqp.deepxde.compile(model, ["l2 relative error"], external_trainable_variables=diffusivity)
model.train(iterations=args.iterations, display_every=10)

print(f"diffusivity: {diffusivity.item():.4f} (true value 0.1)")
print(f"violation: {model.opt.report.violation:.1e}")
