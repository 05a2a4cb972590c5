"""An ordinary DataLoader loop on MNIST, with every convolution filter held at unit norm."""

import argparse

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Dataset, random_split
from torchvision import datasets, transforms

from torch_trsqp import TRSQP

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--epochs", type=int, default=2)
parser.add_argument("--offline", action="store_true", help="use scikit-learn's digits instead")
args = parser.parse_args()
torch.manual_seed(0)


def load() -> list[Dataset]:
    if not args.offline:
        return [
            datasets.MNIST("data", train, transforms.ToTensor(), download=True)
            for train in (True, False)
        ]
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = transforms.Resize(28)(torch.tensor(digits.images).float()[:, None] / 16)
    return random_split(list(zip(images, digits.target, strict=True)), [0.8, 0.2])


train, test = load()
filters = nn.Conv2d(1, 8, 5, stride=2), nn.Conv2d(8, 16, 5, stride=2)
model = nn.Sequential(
    filters[0], nn.ReLU(), filters[1], nn.ReLU(), nn.Flatten(), nn.Linear(256, 10)
)
model.to(args.device)


def unit_filters() -> Tensor:
    return torch.cat([layer.weight.square().sum((1, 2, 3)) - 1 for layer in filters])


opt = TRSQP(model.parameters())
for epoch in range(args.epochs):
    for images, labels in DataLoader(train, batch_size=128, shuffle=True):
        x, y = images.to(args.device), labels.to(args.device)
        opt.step(lambda: (cross_entropy(model(x), y), unit_filters))

    with torch.no_grad():
        hits = sum(
            (model(x.to(args.device)).argmax(1).cpu() == y).sum() for x, y in DataLoader(test, 512)
        )
    accuracy, violation = hits / len(test), unit_filters().abs().max()
    print(f"epoch {epoch + 1}: test accuracy {accuracy:.1%}, violation {violation:.1e}")
