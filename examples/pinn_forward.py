"""Solve the heat equation u_t = 0.1 u_xx, with its initial and boundary values as constraints."""

import argparse

import torch
from pictures import save_picture
from torch import Tensor, nn, pi

from torch_trsqp import TRSQP, MeanSquare, fit, per_point

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--picture", default="pinn_forward.png")
args = parser.parse_args()
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
torch.set_default_device(args.device)


def heat(model: nn.Module, z: Tensor) -> Tensor:
    z = z.clone().requires_grad_()
    (du,) = torch.autograd.grad(model(z).sum(), z, create_graph=True)
    (d2u,) = torch.autograd.grad(du[:, 0].sum(), z, create_graph=True)
    return du[:, 1] - 0.1 * d2u[:, 0]


def exact(z: Tensor) -> Tensor:
    return (2 * pi * z[:, :1]).sin() * (-0.4 * pi**2 * z[:, 1:]).exp()


model = nn.Sequential(nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1))
mesh = torch.cartesian_prod(*[torch.linspace(0, 1, 28)] * 2)
boundary = mesh[(mesh[:, 0] % 1 == 0) | (mesh[:, 1] == 0)]


def closure() -> tuple[MeanSquare, Tensor]:
    return MeanSquare(per_point(heat, model, mesh)), model(boundary) - exact(boundary)


history = fit(TRSQP(model.parameters()), closure, steps=args.steps)

grid = torch.cartesian_prod(*[torch.linspace(0, 1, 100)] * 2)
save_picture(model(grid).view(100, 100), exact(grid).view(100, 100), history, args.picture)
