"""Bound the gap in mean score between two synthetic groups, as estimated from each batch."""

import argparse

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_trsqp import TRSQP, TensorSampler, fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=60)
args = parser.parse_args()
torch.manual_seed(0)
torch.set_default_device(args.device)

groups = torch.rand(20_000) < 0.4
features = torch.randn(20_000, 8) + 2 * groups[:, None] * torch.eye(8)[0]
labels = (features.sum(1) + torch.randn(20_000) > 1).float()
model = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1), nn.Flatten(0))


def gap(logits: Tensor, group: Tensor) -> Tensor:
    return logits[group].sigmoid().mean() - logits[~group].sigmoid().mean()


def closure(batch: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, None, dict[str, Tensor]]:
    x, y, group = batch
    logits = model(x)
    losses = binary_cross_entropy_with_logits(logits, y, reduction="none")
    return losses, None, {"above": gap(logits, group) - 0.02, "below": -gap(logits, group) - 0.02}


opt = TRSQP(model.parameters(), sampler=TensorSampler(features, labels, groups))
fit(opt, closure, steps=args.steps)

logits = model(features)
print(f"accuracy: {((logits > 0) == labels).float().mean():.1%}")
print(f"gap on all the data: {gap(logits, groups):.4f} (bound 0.02)")
print("multipliers:", {name: round(value.item(), 3) for name, value in opt.multipliers[1].items()})
