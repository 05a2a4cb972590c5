"""Teach a classifier mirrored digits, while on ordinary ones it stays within a KL budget."""

import argparse
import copy

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, kl_div

from torch_trsqp import TRSQP, Expectation, TensorSampler, fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=500)
parser.add_argument("--budget", type=float, default=0.02, help="in nats")
args = parser.parse_args()
torch.manual_seed(0)
torch.set_default_device(args.device)

digits = load_digits()
images, labels = torch.tensor(digits.images).float() / 16, torch.tensor(digits.target)
model = nn.Sequential(nn.Flatten(), nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 10))
batches = {"sampler": TensorSampler(images, labels), "batch_size": 128, "max_batch_size": 128}

opt = TRSQP(model.parameters(), weight_decay=1e-3, **batches)
fit(opt, lambda batch: cross_entropy(model(batch[0]), batch[1]), steps=150)
reference = copy.deepcopy(model).requires_grad_(False)


def divergence(x: Tensor) -> Tensor:
    now, before = model(x).log_softmax(1), reference(x).log_softmax(1)
    return kl_div(now, before, reduction="batchmean", log_target=True)


def closure(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, None, dict[str, Expectation]]:
    x, y = batch
    budget = Expectation(divergence(x) - args.budget)
    return cross_entropy(model(x.flip(2)), y), None, {"KL": budget}


opt = TRSQP(model.parameters(), **batches)
fit(opt, closure, steps=args.steps)

for name, x in {"ordinary": images, "mirrored": images.flip(2)}.items():
    print(f"accuracy on {name} digits: {(model(x).argmax(1) == labels).float().mean():.1%}")
print(f"KL on all the data: {divergence(images):.4f} (budget {args.budget})")
print(f"a nat more would lower the loss by about {opt.multipliers[1]['KL']:.2f}")
