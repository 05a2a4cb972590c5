"""Solve the Kuramoto-Sivashinsky equation, which one network cannot, window by window."""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn, pi

from torch_trsqp import MeanSquare, march, per_point

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--seconds", type=float, default=300)
parser.add_argument("--until", type=float, default=1.0)
parser.add_argument("--picture", default="pinn_march.png")
args = parser.parse_args()
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
torch.set_default_device(args.device)


class Net(nn.Module):
    """Periodic in x, so that it needs no boundary conditions. Its window is scaled to [-1, 1]."""

    def __init__(self, start: float, end: float) -> None:
        super().__init__()
        self.middle, self.half = (start + end) / 2, (end - start) / 2
        layers = [nn.Linear(3, 40), *(nn.Linear(40, 40) for _ in range(3)), nn.Linear(40, 1)]
        for layer in layers:
            nn.init.xavier_normal_(layer.weight)
        self.layers = nn.Sequential(*[part for own in layers for part in (own, nn.Tanh())][:-1])

    def forward(self, z: Tensor) -> Tensor:
        x, t = z.T
        inputs = (pi * x).cos(), (pi * x).sin(), (t - self.middle) / self.half
        return self.layers(torch.stack(inputs, 1))[:, 0]


def gradient(field: Tensor, z: Tensor) -> Tensor:
    return torch.autograd.grad(field.sum(), z, create_graph=True)[0]


def kuramoto_sivashinsky(model: nn.Module, z: Tensor) -> Tensor:
    z = z.clone().requires_grad_()
    u = model(z)
    u_x, u_t = gradient(u, z).T
    u_xx = gradient(u_x, z)[:, 0]
    u_xxxx = gradient(gradient(u_xx, z)[:, 0], z)[:, 0]
    return u_t + 5 * u * u_x + 0.5 * u_xx + 0.005 * u_xxxx


x = torch.linspace(-1, 1, 257)[:-1]


def window(start: float, end: float, previous: nn.Module | None) -> tuple:
    model, line = Net(start, end), torch.stack([x, torch.full_like(x, start)], 1)
    first = -(pi * x).sin() if previous is None else previous(line).detach()
    points = torch.tensor([-1, start]) + torch.tensor([2, end - start]) * torch.rand(8192, 2)

    def closure() -> tuple[MeanSquare, Tensor]:
        misfit = per_point(lambda model, z, u: model(z) - u, model, line, first)
        return MeanSquare(per_point(kuramoto_sivashinsky, model, points)), misfit

    return model, closure


solution = march(window, (0.0, args.until), seconds=args.seconds)

grid = torch.cartesian_prod(x[::2], torch.linspace(0, args.until, 200))
residual = torch.cat([kuramoto_sivashinsky(solution, z).detach() for z in grid.split(1024)])
figure, axes = plt.subplots(1, 2, figsize=(11, 3.1), layout="constrained")
fields = {"solution": (solution(grid), "coolwarm"), "absolute residual": (residual.abs(), "magma")}
for panel, (title, (field, colours)) in zip(axes, fields.items(), strict=True):
    values, extent = field.detach().view(128, 200).cpu(), (0, args.until, -1, 1)
    figure.colorbar(panel.imshow(values, colours, origin="lower", extent=extent, aspect="auto"))
    panel.set(title=title, xlabel="t", ylabel="x")
axes[0].vlines([own.start for own in solution.windows[1:]], -1, 1, "black", linewidth=0.5)
figure.savefig(args.picture, dpi=90)
size = residual.square().mean().sqrt()
print(f"{len(solution.windows)} windows, RMS residual: {size:.1e}, picture in {args.picture}")
