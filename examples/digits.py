"""Train on scikit-learn's digits with an orthonormal last layer, while the batch grows."""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_trsqp import TRSQP, TensorSampler, fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=200)
args = parser.parse_args()
torch.manual_seed(0)

pixels, labels = (torch.tensor(array, device=args.device) for array in load_digits(return_X_y=True))
pixels = pixels.float() / 16
train, test = torch.randperm(len(labels)).split(1400)
model = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10)).to(args.device)


def orthonormality() -> Tensor:
    return model[2].weight @ model[2].weight.T - torch.eye(10, device=args.device)


def closure(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
    return cross_entropy(model(batch[0]), batch[1]), {"orthonormal rows": orthonormality()}


opt = TRSQP(model.parameters(), sampler=TensorSampler(pixels[train], labels[train]))
history = fit(opt, closure, steps=args.steps)

accuracy = (model(pixels[test]).argmax(1) == labels[test]).float().mean()
sizes = [report.batch_size for report in (*history[::50], history[-1])]
print(f"test accuracy: {accuracy:.1%}")
print(f"violation: {orthonormality().abs().max():.1e}")
print("batch size, every 50 steps:", " -> ".join(map(str, sizes)))
