"""Solve the lid-driven cavity at Re = 1,000, by continuation from Re = 100."""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from torch_trsqp import TRSQP, MeanSquare, fit, per_point

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--seconds", type=float, default=180)
parser.add_argument("--picture", default="pinn_continuation.png")
args = parser.parse_args()
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
torch.set_default_device(args.device)
flow = {"reynolds": 100.0}


def gradient(field: Tensor, z: Tensor) -> Tensor:
    return torch.autograd.grad(field.sum(), z, create_graph=True)[0]


def navier_stokes(model: nn.Module, z: Tensor) -> tuple[Tensor, ...]:
    z = z.clone().requires_grad_()
    u, v, p = model(2 * z - 1).T
    du, dv, dp = gradient(u, z), gradient(v, z), gradient(p, z)

    def transport(slope: Tensor) -> Tensor:
        laplacian = gradient(slope[:, 0], z)[:, 0] + gradient(slope[:, 1], z)[:, 1]
        return u * slope[:, 0] + v * slope[:, 1] - laplacian / flow["reynolds"]

    return transport(du) + dp[:, 0], transport(dv) + dp[:, 1], du[:, 0] + dv[:, 1]


def slip(model: nn.Module, z: Tensor) -> tuple[Tensor, Tensor]:
    """The lid's speed is rounded off at the corners, where a jump would have no smooth solution."""
    (u, v, _), (x, y) = model(2 * z - 1).T, z.T
    return u - (y == 1) * (1 - (50 * (x - 1)).exp() - (-50 * x).exp()).square(), v


layers = [nn.Linear(2, 40), *(nn.Linear(40, 40) for _ in range(3)), nn.Linear(40, 3)]
for layer in layers:
    nn.init.xavier_normal_(layer.weight)
model = nn.Sequential(*[part for layer in layers for part in (layer, nn.Tanh())][:-1])
side = torch.linspace(0, 1, 101)
grid = torch.cartesian_prod(side, side).flip(1)
walls = grid[((grid == 0) | (grid == 1)).any(1)]


def closure(points: Tensor) -> tuple[MeanSquare, Tensor]:
    return MeanSquare(per_point(navier_stokes, model, points)), per_point(slip, model, walls)


reynolds: list[float] = []
history = fit(
    TRSQP(model.parameters(), sampler=lambda n: torch.rand(n, 2)),
    closure,
    seconds=args.seconds,
    continuation=lambda s: flow.update(reynolds=100 * 10**s),
    callback=lambda _: reynolds.append(flow["reynolds"]),
)

u, v, _ = model(2 * grid - 1).detach().cpu().T.reshape(3, 101, 101)
figure, axes = plt.subplots(1, 3, figsize=(11, 3.1), layout="constrained")
figure.colorbar(axes[0].imshow(u.hypot(v), "viridis", origin="lower", extent=(0, 1, 0, 1)))
axes[0].streamplot(*[side.cpu().numpy()] * 2, u.numpy(), v.numpy(), color="white", linewidth=0.5)
axes[0].set(title="speed and streamlines", xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1))
axes[1].plot(reynolds)
axes[1].set(title="Reynolds number", xlabel="step")
axes[2].semilogy([report.loss for report in history], label="loss")
axes[2].semilogy([report.violation for report in history], label="violation")
axes[2].set(title="convergence", xlabel="step")
axes[2].legend()
figure.savefig(args.picture, dpi=90)
print(f"fastest backflow on the centre line: {u[:, 50].min():.4f}, picture in {args.picture}")
