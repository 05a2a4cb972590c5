"""Fine-tune timm's ImageNet ResNet-18 on digits, while every filter keeps its length."""

import argparse

import timm
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate

from torch_trsqp import TRSQP, TensorSampler

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--offline", action="store_true", help="start from random weights instead")
args = parser.parse_args()
torch.manual_seed(0)

digits, order = load_digits(), torch.randperm(1797)
images = interpolate(torch.tensor(digits.images).float()[:, None] / 4 - 1, 64, mode="bilinear")
images = images.expand(-1, 3, -1, -1)[order].to(args.device)
labels = torch.tensor(digits.target)[order].to(args.device)
batches = TensorSampler(images[300:], labels[300:])

model = timm.create_model("resnet18.a1_in1k", pretrained=not args.offline, num_classes=10)
model.to(args.device)
filters = [module.weight for module in model.modules() if isinstance(module, nn.Conv2d)]
lengths = [weight.detach().flatten(1).norm(dim=1) for weight in filters]


def stretch() -> list[Tensor]:
    return [w.flatten(1).norm(dim=1) / own - 1 for w, own in zip(filters, lengths, strict=True)]


opt = TRSQP(model.parameters())
schedule = torch.optim.lr_scheduler.LinearLR(opt, 1.0, 0.0, args.steps)
for step in range(args.steps):
    x, y = batches(32)
    # Given the function itself, corrections do not run the network.
    loss = opt.step(lambda: (cross_entropy(model(x), y), stretch))
    schedule.step()
    if step < 5 or step % 10 == 0:
        print(f"step {step}: loss {loss:.3f}")

with torch.no_grad():
    accuracy = (model.eval()(images[:300]).argmax(1) == labels[:300]).float().mean()
    print(f"test accuracy {accuracy:.1%}, violation {torch.cat(stretch()).abs().max():.1e}")
