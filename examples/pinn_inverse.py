"""Find the diffusivity k from noisy readings, subject to u_t = k u_xx holding at 100 points."""

import argparse

import torch
from pictures import save_picture
from torch import Tensor, nn, pi

from torch_trsqp import TRSQP, MeanSquare, fit, per_point

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--picture", default="pinn_inverse.png")
args = parser.parse_args()
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
torch.set_default_device(args.device)

model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
diffusivity = torch.tensor(0.5, requires_grad=True)


def truth(z: Tensor) -> Tensor:
    return (pi * z[:, :1]).sin() * (-0.1 * pi**2 * z[:, 1:]).exp()


def heat(model: nn.Module, z: Tensor) -> Tensor:
    z = z.clone().requires_grad_()
    (du,) = torch.autograd.grad(model(z).sum(), z, create_graph=True)
    (d2u,) = torch.autograd.grad(du[:, 0].sum(), z, create_graph=True)
    return du[:, 1] - diffusivity * d2u[:, 0]


sensors, mesh = torch.rand(300, 2), torch.cartesian_prod(*[torch.linspace(0, 1, 10)] * 2)
readings = truth(sensors) + 0.01 * torch.randn(300, 1)


def closure() -> tuple[MeanSquare, Tensor]:
    misfit = per_point(lambda model, z, u: model(z) - u, model, sensors, readings)
    return MeanSquare(misfit), per_point(heat, model, mesh)


history = fit(TRSQP([diffusivity, *model.parameters()]), closure, steps=args.steps)

print(f"diffusivity: {diffusivity.item():.4f} (true value 0.1)")
grid = torch.cartesian_prod(*[torch.linspace(0, 1, 100)] * 2)
save_picture(model(grid).view(100, 100), truth(grid).view(100, 100), history, args.picture)
