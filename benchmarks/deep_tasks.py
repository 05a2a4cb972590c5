"""Networks under constraints that a projection written by hand can also meet."""

import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate

from torch_trsqp import Expectation

from . import datasets

Rows = tuple[Tensor, Tensor]
CONTEXT, ALPHABET, HELD_OUT = 32, 128, 500
LOGIT_BUDGET = 1.0


@dataclass
class Task:
    """Each row or filter of the tensors in `unit` must have length 1, or keep its own `lengths`."""

    model: nn.Module
    unit: list[Tensor]
    train: Rows
    test: Rows
    batch_size: int
    steps: int
    rates: tuple[float, float, float]  # Adam's, of which the middle one is meant to be best
    lengths: list[Tensor] | None = None

    def loss(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return cross_entropy(self.model(inputs).flatten(0, -2), targets.flatten())

    def constraints(self) -> list[Tensor]:
        if self.lengths:
            pairs = zip(self.unit, self.lengths, strict=True)
            return [weight.flatten(1).norm(dim=1) / length - 1 for weight, length in pairs]
        return [weight.flatten(1).square().sum(1) - 1 for weight in self.unit]

    @torch.no_grad()
    def project(self) -> None:
        for number, weight in enumerate(self.unit):
            rows = weight.view(len(weight), -1)
            lengths = rows.norm(dim=1)
            rows /= (lengths / self.lengths[number] if self.lengths else lengths)[:, None]

    def batches(self, seed: int) -> Iterator[Rows]:
        order = torch.Generator(self.train[0].device).manual_seed(seed)
        while True:
            rows = torch.randint(
                len(self.train[0]), [self.batch_size], generator=order, device=order.device
            )
            yield self.train[0][rows], self.train[1][rows]

    @torch.no_grad()
    def measure(self) -> tuple[float, float]:
        """The test loss and the violation."""
        self.model.eval()
        loss = self.loss(*self.test).item()
        self.model.train()
        return loss, torch.cat(self.constraints()).abs().max().item()


def adam(task: Task, rate: float) -> Callable[[Rows, float], None]:
    """A step, given the share of the run that it starts at: 5% of warm-up, then linear decay."""
    optimizer = torch.optim.Adam(task.model.parameters(), rate, betas=(0.9, 0.99))
    task.project()

    def step(batch: Rows, used: float) -> None:
        optimizer.param_groups[0]["lr"] = rate * min(20 * (used + 1 / task.steps), 1 - used)
        optimizer.zero_grad()
        task.loss(*batch).backward()
        optimizer.step()
        task.project()

    return step


def _split(inputs: Tensor, targets: Tensor, held_out: int) -> tuple[Rows, Rows]:
    test, train = torch.randperm(len(inputs)).tensor_split([held_out])
    return (inputs[train], targets[train]), (inputs[test], targets[test])


def _digits(folder: Path | None) -> tuple[Rows, Rows]:
    pixels, labels = datasets.mnist(folder)
    return _split(torch.tensor(pixels).float().view(-1, 1, 28, 28), torch.tensor(labels), 1000)


def conv(folder: Path | None, _text: Path | None) -> Task:
    """Three strided convolutions with BatchNorm, on digits."""
    data = _digits(folder)
    filters = [nn.Conv2d(a, b, 3, 2, 1, bias=False) for a, b in ((1, 16), (16, 32), (32, 64))]
    body = [part for f in filters for part in (f, nn.BatchNorm2d(f.out_channels), nn.ReLU())]
    model = nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))
    return Task(model, [layer.weight for layer in filters], *data, 64, 300, (2e-2, 5e-2, 1e-1))


def covertype(folder: Path | None, _text: Path | None) -> Task:
    """A ReLU network of 16,000 weights, so small that a step is mostly Python's time."""
    features, labels = datasets.covtype(folder)
    features[:, :10] = datasets.standardised(features[:, :10])  # the others are indicators
    data = _split(torch.tensor(features).float(), torch.tensor(labels) - 1, 3120)
    hidden = nn.Linear(54, 128), nn.Linear(128, 64)
    model = nn.Sequential(hidden[0], nn.ReLU(), hidden[1], nn.ReLU(), nn.Linear(64, 7))
    return Task(model, [layer.weight for layer in hidden], *data, 256, 1500, (1e-2, 2e-2, 4e-2))


class Transformer(nn.Module):
    """Predicts each next character."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.characters = nn.Embedding(ALPHABET, width)
        self.positions = nn.Parameter(torch.randn(CONTEXT, width) / 50)
        options = {"activation": "gelu", "batch_first": True, "norm_first": True}
        self.blocks = nn.ModuleList(
            [nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, **options) for _ in range(2)]
        )
        self.readout = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, ALPHABET))
        self.register_buffer("causal", nn.Transformer.generate_square_subsequent_mask(CONTEXT))

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.characters(text) + self.positions
        for block in self.blocks:
            hidden = block(hidden, self.causal, is_causal=True)
        return self.readout(hidden)

    def normed(self) -> list[Tensor]:
        """The matrices whose rows must have length 1."""
        return [self.characters.weight, *(block.linear1.weight for block in self.blocks)]


def _language(text: bytes, steps: int, rates: tuple[float, float, float]) -> Task:
    codes = torch.tensor(list(text)).clamp(max=ALPHABET - 1)
    lines = codes.unfold(0, CONTEXT + 1, CONTEXT + 1)
    data, model = _split(lines[:, :-1], lines[:, 1:], HELD_OUT), Transformer()
    return Task(model, model.normed(), *data, 16, steps, rates)


def _library(pattern: str) -> bytes:
    files = sorted(Path(sysconfig.get_path("stdlib")).glob(pattern))
    return b"".join(map(Path.read_bytes, files))


def under_budget(task: Task, inputs: Tensor, targets: Tensor) -> tuple[Any, ...]:
    """A transformer's closure, with a limit on its logits' mean square beside the fixed norms."""
    logits = task.model(inputs)
    loss = cross_entropy(logits.flatten(0, -2), targets.flatten())
    return loss, task.constraints, Expectation(logits.square().mean() - LOGIT_BUDGET)


def text(_folder: Path | None, _text: Path | None) -> Task:
    """A small transformer on the source of Python's standard library."""
    return _language(_library("[a-h]*.py"), 400, (3e-3, 6e-3, 1.2e-2))


@cache
def _pretrained() -> dict[str, Tensor]:
    with torch.random.fork_rng():
        torch.manual_seed(0)
        task = text(None, None)
    task.steps = 1000
    step = adam(task, 7e-3)
    for count, batch in zip(range(task.steps), task.batches(0), strict=False):
        step(batch, count / task.steps)
    return task.model.state_dict()


def finetune(_folder: Path | None, other: Path | None) -> Task:
    """The transformer, trained on Python, moves on to another text: by default, Python's manual."""
    prose = other.read_bytes() if other else _library("pydoc_data/topics.py")
    task = _language(prose, 150, (2e-3, 4e-3, 8e-3))
    task.model.load_state_dict(_pretrained())
    return task


def resnet(folder: Path | None, _text: Path | None, pretrained: bool = True) -> Task:
    """timm's ResNet-18 moves on from ImageNet to digits, and every filter keeps its length."""
    import timm

    train, test = (
        (interpolate(4 * images - 0.5, 64, mode="bilinear").expand(-1, 3, -1, -1), labels)
        for images, labels in _digits(folder)
    )
    model = timm.create_model("resnet18.a1_in1k", pretrained=pretrained, num_classes=10)
    filters = [module.weight for module in model.modules() if isinstance(module, nn.Conv2d)]
    lengths = [weight.detach().flatten(1).norm(dim=1) for weight in filters]
    return Task(model, filters, train, test, 32, 100, (1e-3, 2e-3, 4e-3), lengths)


SMALL = conv, text, covertype, finetune
TASKS = {task.__name__: task for task in (*SMALL, resnet)}
