"""Classify digits while each layer keeps 30% of its inputs, by L0 gates (Louizos et al., 2018)."""

import argparse
import math

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_trsqp import TRSQP, Expectation, TensorSampler, fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=1000)
args = parser.parse_args()
torch.manual_seed(0)
torch.set_default_device(args.device)

TEMPERATURE, STRETCH = 2 / 3, 0.1


class Gates(nn.Module):
    """Hard-concrete ones. They are drawn in training, and take their median in eval mode."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.ones(count))

    def density(self) -> Tensor:
        """The expected share that is open."""
        return (self.logits + TEMPERATURE * math.log(1 + 1 / STRETCH)).sigmoid().mean()

    def forward(self, x: Tensor) -> Tensor:
        noise = torch.rand_like(self.logits).logit(1e-6) if self.training else 0
        gates = ((self.logits + noise) / TEMPERATURE).sigmoid()
        return x * (gates * (1 + 2 * STRETCH) - STRETCH).clamp(0, 1)


digits, order = load_digits(), torch.randperm(1797)
images, labels = torch.tensor(digits.data).float()[order] / 16, torch.tensor(digits.target)[order]
pixels, hidden = Gates(64), Gates(96)
model = nn.Sequential(pixels, nn.Linear(64, 96), nn.ReLU(), hidden, nn.Linear(96, 10))


def closure(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, None, Expectation]:
    # Undeclared, a function of the weights alone would be met at once, before any learning.
    budget = Expectation(torch.stack([pixels.density(), hidden.density()]) - 0.3)
    return cross_entropy(model(batch[0]), batch[1]), None, budget


sampler = TensorSampler(images[300:], labels[300:])
opt = TRSQP(model.parameters(), sampler=sampler, batch_size=128, max_batch_size=128)
fit(opt, closure, steps=args.steps)

model.eval()
print(f"test accuracy: {(model(images[:300]).argmax(1) == labels[:300]).float().mean():.1%}")
print(f"density of pixels: {pixels.density():.3f}, of hidden units: {hidden.density():.3f}")
