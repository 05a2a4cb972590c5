"""Classification under constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from . import datasets

Rows = tuple[Tensor, ...]
GAP = 0.02


@dataclass
class Task:
    """`constraints(scores, batch)` are equalities, unless `inequality`."""

    model: nn.Module
    train: Rows
    test: Rows
    constraints: Callable[[Tensor, Rows], Tensor]
    inequality: bool = False

    def evaluate(self, batch: Rows) -> tuple[Tensor, Tensor]:
        scores = self.model(batch[0])
        return cross_entropy(scores, batch[1]), self.constraints(scores, batch)

    def closure(self, batch: Rows) -> tuple[Tensor | None, ...]:
        loss, constraints = self.evaluate(batch)
        return (loss, None, constraints) if self.inequality else (loss, constraints)

    @torch.no_grad()
    def measure(self) -> tuple[float, float, float]:
        """Loss and violation on all the training data, and test accuracy."""
        loss, constraints = self.evaluate(self.train)
        violation = constraints.clamp(min=0) if self.inequality else constraints.abs()
        accuracy = (self.model(self.test[0]).argmax(1) == self.test[1]).float().mean()
        return loss.item(), violation.max().item(), accuracy.item()


def _split(columns: tuple, count: int, shuffle: bool) -> tuple[Rows, Rows]:
    tensors = [torch.tensor(columns[0], dtype=torch.float32), *map(torch.tensor, columns[1:])]
    order = (torch.randperm if shuffle else torch.arange)(len(tensors[0]))
    return tuple(t[order[:count]] for t in tensors), tuple(t[order[count:]] for t in tensors)


def mnist(folder: Path | None) -> Task:
    """The last layer's rows are orthogonal and of length 2, and the first has a fixed norm."""
    train, test = _split(datasets.mnist(folder), 4000, shuffle=True)
    first, last = nn.Linear(784, 64), nn.Linear(64, 10)
    upper, identity = tuple(torch.triu_indices(10, 10)), torch.eye(10)

    def constraints(*_: object) -> Tensor:
        overlaps = last.weight @ last.weight.T / 4 - identity
        return torch.cat([overlaps[upper], first.weight.square().sum().reshape(1) / 64 - 1])

    return Task(nn.Sequential(first, nn.GELU(), last), train, test, constraints)


def _gap(scores: Tensor, male: Tensor) -> Tensor:
    return (male / male.sum() - ~male / (~male).sum()) @ scores.softmax(1)[:, 1:]


def adult(folder: Path | None) -> Task:
    """Both sexes get the same mean score on 4,000 fixed rows."""
    train, test = _split(datasets.adult(folder), 32561, shuffle=False)
    model = nn.Sequential(nn.Linear(train[0].shape[1], 32), nn.Tanh(), nn.Linear(32, 2))
    return Task(model, train, test, lambda *_: _gap(model(train[0][:4000]), train[2][:4000]))


def adult_gap(folder: Path | None) -> Task:
    """The sexes' mean scores differ by at most `GAP`, as estimated from each batch."""

    def constraints(scores: Tensor, batch: Rows) -> Tensor:
        gap = _gap(scores, batch[2])
        return torch.cat([gap, -gap]) - GAP

    task = adult(folder)
    return Task(task.model, task.train, task.test, constraints, inequality=True)


def covtype(folder: Path | None) -> Task:
    """A ReLU network in which each of the 192 hidden units has weights of norm 1."""
    features, labels = datasets.covtype(folder)
    train, test = _split(
        (datasets.standardised(features), labels - 1), len(labels) * 4 // 5, shuffle=True
    )
    hidden = nn.Linear(features.shape[1], 96), nn.Linear(96, 96)
    model = nn.Sequential(hidden[0], nn.ReLU(), hidden[1], nn.ReLU(), nn.Linear(96, 7))
    return Task(
        model, train, test, lambda *_: torch.cat([h.weight.square().sum(1) - 1 for h in hidden])
    )


TASKS = {task.__name__: task for task in (mnist, adult, covtype, adult_gap)}
