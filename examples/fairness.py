"""Accept two synthetic groups at nearly the same rate. Scores stand in for the decisions."""

import argparse

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_trsqp import TRSQP, Expectation, TensorSampler, fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=1000)
args = parser.parse_args()
torch.manual_seed(0)
torch.set_default_device(args.device)

groups = torch.rand(20_000) < 0.4
features = torch.randn(20_000, 8) + 2 * groups[:, None] * torch.eye(8)[0]
labels = (features.sum(1) + torch.randn(20_000) > 1).float()
model = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 1), nn.Flatten(0))


def gaps(accepted: Tensor, group: Tensor) -> Tensor:
    gap = accepted[group].mean() - accepted[~group].mean()
    return torch.stack([gap, -gap])


def closure(batch: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, None, dict[str, Expectation]]:
    x, y, group = batch
    logits = model(x)
    scores, decisions = gaps(logits.sigmoid(), group), gaps((logits > 0).float(), group)
    parity = Expectation(scores - 0.03, strict=decisions - 0.03)
    return binary_cross_entropy_with_logits(logits, y), None, {"parity": parity}


sampler = TensorSampler(features, labels, groups)
opt = TRSQP(model.parameters(), sampler=sampler, max_batch_size=1024)
fit(opt, closure, steps=args.steps)

accepted = (model(features) > 0).float()
print(f"accuracy: {(accepted == labels).float().mean():.1%}")
print(f"gap between the rates on all the data: {gaps(accepted, groups).max():.4f} (bound 0.03)")
print("running estimates, less the bound:", opt.report.estimates)
