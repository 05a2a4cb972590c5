"""Small networks that train under budgets, most of which are estimated from the batch."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import (
    avg_pool2d,
    binary_cross_entropy_with_logits,
    cross_entropy,
    kl_div,
    one_hot,
)

from . import datasets

Data = tuple[Tensor, ...]


class Terms(NamedTuple):
    """`strict` is what must really hold, if `rows` only stand in for it."""

    loss: Tensor
    rows: Tensor
    strict: Tensor | None = None


class Outcome(NamedTuple):
    """The violation is the worst row's, in tolerances. Under zero there is slack."""

    objective: float
    violation: float


def _divided(data: Data, training: int) -> tuple[Data, Data]:
    order = torch.randperm(len(data[0]), generator=torch.Generator().manual_seed(0))
    return tuple(t[order[:training]] for t in data), tuple(t[order[training:]] for t in data)


@cache
def people(folder: Path | None) -> tuple[Data, Data]:
    """Features, label, and one of six groups by sex and race."""
    frame, income = datasets.census(folder)
    race = (frame["race"] != "White").to_numpy(int) + ~frame["race"].isin(["White", "Black"])
    group = 2 * race.to_numpy(int) + (frame["sex"] == "Male").to_numpy(int)
    features = datasets.encoded(frame.drop(columns=["fnlwgt", "native-country"]))
    data = torch.tensor(features).float().contiguous(), torch.tensor(income).float()
    data = *data, torch.tensor(group)
    return tuple(t[:32561] for t in data), tuple(t[32561:] for t in data)


@cache
def forests(folder: Path | None) -> tuple[Data, Data]:
    """Features, cover type, and one of 49 groups: each type in sevenths by elevation."""
    features, types = (own[:15120] for own in datasets.covtype(folder))
    x, y = torch.tensor(features).float().contiguous(), torch.tensor(types).long() - 1
    x[:, :10] = torch.tensor(datasets.standardised(features[:, :10]))
    group = 7 * y
    for members in one_hot(y).T.bool():
        ranks = x[members, 0].argsort(stable=True).argsort()
        group[members] += 7 * ranks // len(ranks)
    return _divided((x, y, group), 12000)


@cache
def digits(folder: Path | None) -> tuple[Data, Data]:
    """At 14 by 14 pixels."""
    pixels, labels = datasets.mnist(folder)
    images = avg_pool2d(torch.tensor(pixels).float().view(-1, 28, 28), 2)
    return _divided((images.flatten(1), torch.tensor(labels)), 4000)


def numbered(parts: tuple[Data, Data]) -> tuple[Data, Data]:
    train, test = ((*part, torch.arange(len(part[0]))) for part in parts)
    return train, test


def perceptron(*widths: int) -> nn.Sequential:
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def means_by(group: Tensor, count: int, values: Tensor) -> tuple[Tensor, Tensor]:
    """Each group's mean, and whether it has members."""
    members = one_hot(group, count).to(values)
    sizes = members.sum(0)
    return values @ members / sizes.clamp(min=1), sizes > 0


class Task:
    """If it has rows `per_sample`, the last item of its data numbers the samples."""

    steps, batch_size, tolerance = 1000, 256, math.nan
    per_sample = equality = False

    def __init__(self, folder: Path | None, seed: int) -> None:
        self.train, self.test = self.data(folder)
        self._order = torch.Generator().manual_seed(seed)
        torch.manual_seed(seed)
        self.model = self.network()

    def data(self, folder: Path | None) -> tuple[Data, Data]:
        raise NotImplementedError

    def network(self) -> nn.Module:
        raise NotImplementedError

    def terms(self, *batch: Tensor) -> Terms:
        raise NotImplementedError

    def batches(self) -> Iterator[Data]:
        while True:
            order = torch.randperm(len(self.train[0]), generator=self._order)
            for rows in order.unfold(0, self.batch_size, self.batch_size):
                yield tuple(tensor[rows] for tensor in self.train)

    @torch.no_grad()
    def outcome(self, data: Data) -> Outcome:
        self.model.eval()
        torch.manual_seed(0)
        loss, rows, strict = self.terms(*data)
        held = rows if strict is None else strict
        worst = held.abs().max() if self.equality else held.max()
        return Outcome(loss.item(), worst.item() / self.tolerance)


class Parity(Task):
    """Six groups are each accepted at a rate within 3 points of everyone's."""

    batch_size, tolerance = 512, 0.01
    data = staticmethod(people)

    def network(self) -> nn.Module:
        return perceptron(self.train[0].shape[1], 32, 1)

    def terms(self, x: Tensor, y: Tensor, group: Tensor) -> Terms:
        def excess(accepted: Tensor) -> Tensor:
            rates, present = means_by(group, 6, accepted)
            gaps = rates - accepted.mean()
            return (torch.stack([gaps, -gaps]) - 0.03).where(present, 0).flatten()

        logits = self.model(x)[:, 0]
        loss = binary_cross_entropy_with_logits(logits, y)
        return Terms(loss, excess(logits.sigmoid()), excess((logits > 0).float()))


class NeymanPearson(Task):
    """The least loss on five cover types, with at most 0.4 on each of the two hardest."""

    tolerance = 0.02
    data = staticmethod(forests)

    def network(self) -> nn.Module:
        return perceptron(54, 64, 64, 7)

    def terms(self, x: Tensor, y: Tensor, _: Tensor) -> Terms:
        losses, present = means_by(y, 7, cross_entropy(self.model(x), y, reduction="none"))
        return Terms(losses[2:].mean(), (losses - 0.4).where(present, 0)[:2])


class ManyGroups(NeymanPearson):
    """No group of 49 has a loss over 0.7. A batch has about five samples of each."""

    steps, tolerance = 1500, 0.035

    def terms(self, x: Tensor, y: Tensor, group: Tensor) -> Terms:
        losses = cross_entropy(self.model(x), y, reduction="none")
        means, present = means_by(group, 49, losses)
        return Terms(losses.mean(), (means - 0.7).where(present, 0))


class GatedLinear(nn.Linear):
    """Its inputs have hard-concrete gates (Louizos et al., 2018), their medians in eval mode."""

    TEMPERATURE, STRETCH = 2 / 3, 0.1

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs)
        self.logits = nn.Parameter(1 + torch.randn(inputs) / 100)

    def density(self) -> Tensor:
        return (self.logits + self.TEMPERATURE * math.log(1 + 1 / self.STRETCH)).sigmoid().mean()

    def forward(self, x: Tensor) -> Tensor:
        noise = torch.rand_like(self.logits).logit(1e-6) if self.training else 0
        gates = ((self.logits + noise) / self.TEMPERATURE).sigmoid()
        return super().forward(x * (gates * (1 + 2 * self.STRETCH) - self.STRETCH).clamp(0, 1))


class Sparsity(Task):
    """Each of three layers expects to keep 30% of its inputs."""

    steps, batch_size, tolerance = 1500, 128, 0.01
    data = staticmethod(digits)

    def network(self) -> nn.Module:
        first, second, third = (GatedLinear(*pair) for pair in pairwise((196, 96, 64, 10)))
        return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), third)

    def terms(self, x: Tensor, y: Tensor) -> Terms:
        densities = torch.stack([layer.density() for layer in self.model[::2]])
        return Terms(cross_entropy(self.model(x), y), densities - 0.3)


class Geco(Task):
    """The VAE with the least KL whose squared error is at most 4 (Rezende and Viola, 2018)."""

    batch_size, tolerance = 128, 0.08
    data = staticmethod(digits)

    def network(self) -> nn.Module:
        return nn.ModuleList([perceptron(196, 64, 16), perceptron(8, 64, 196)])

    def terms(self, x: Tensor, _: Tensor) -> Terms:
        encoder, decoder = self.model
        centre, log_variance = encoder(x).chunk(2, 1)
        code = centre + (log_variance / 2).exp() * torch.randn_like(centre)
        error = (decoder(code).sigmoid() - x).square().sum(1).mean(0, keepdim=True)
        nats = (centre.square() + log_variance.expm1() - log_variance).sum(1) / 2
        return Terms(nats.mean(), error - 4)


@cache
def classifier(folder: Path | None) -> nn.Module:
    torch.manual_seed(0)
    model, (x, y) = perceptron(196, 48, 32, 10), digits(folder)[0]
    adam = torch.optim.Adam(model.parameters(), 3e-3)
    for rows in torch.randint(len(x), (400, 128)):
        cross_entropy(model(x[rows]), y[rows]).backward()
        adam.step()
        adam.zero_grad()
    return model.requires_grad_(False)


class KlBudget(Task):
    """A classifier learns transposed digits, and on upright ones moves by at most 0.02 nats."""

    steps, batch_size, tolerance = 600, 128, 0.002

    def data(self, folder: Path | None) -> tuple[Data, Data]:
        self._reference = reference = classifier(folder)
        train, test = (
            (x.view(-1, 14, 14).mT.flatten(1), y, x, reference(x).log_softmax(1))
            for x, y in digits(folder)
        )
        return train, test

    def network(self) -> nn.Module:
        model = perceptron(196, 48, 32, 10)
        model.load_state_dict(self._reference.state_dict())
        return model

    def terms(self, transposed: Tensor, y: Tensor, upright: Tensor, before: Tensor) -> Terms:
        now = self.model(upright).log_softmax(1)
        nats = kl_div(now, before, reduction="batchmean", log_target=True)
        return Terms(cross_entropy(self.model(transposed), y), nats[None] - 0.02)


class ParametricQp(Task):
    """From x to the y that solves a quadratic program with Ay = x and ten rows Gy ≤ b.

    The equalities hold by construction, as in Donti et al. (2021).
    """

    batch_size, tolerance, per_sample = 128, 0.02, True

    def data(self, _: Path | None) -> tuple[Data, Data]:
        generator = torch.Generator().manual_seed(0)
        shapes = (10, 20), (10, 20), (20,), (20,), (3072, 10)
        a, g, self._linear, q, x = (torch.randn(shape, generator=generator) for shape in shapes)
        self._rows, self._diagonal = g.T / 20**0.5, 0.2 + q.sigmoid()
        self._particular, self._null_space = a.pinverse().T, torch.linalg.svd(a).Vh[10:]
        self._bounds = (self._particular @ self._rows).abs().sum(0)  # which the shortest y meets
        uniform = (x / 2**0.5).erf()
        return numbered(((uniform[:2048],), (uniform[2048:],)))

    def network(self) -> nn.Module:
        return perceptron(10, 64, 64, 10)

    def terms(self, x: Tensor, _: Tensor) -> Terms:
        y = x @ self._particular + self.model(x) @ self._null_space
        costs = y.square() @ self._diagonal / 2 + y @ self._linear
        return Terms(costs.mean(), y @ self._rows - self._bounds)


class Whitened(Task):
    """A classifier's code of six numbers has mean zero and unit covariance."""

    tolerance, equality = 0.05, True
    data = staticmethod(forests)

    def network(self) -> nn.Module:
        return nn.ModuleList([perceptron(54, 64, 6), perceptron(6, 32, 7)])

    def terms(self, x: Tensor, y: Tensor, _: Tensor) -> Terms:
        code = self.model[0](x)
        moments = code.T @ code / len(code) - torch.eye(6)
        rows = torch.cat([code.mean(0), moments[*torch.triu_indices(6, 6)]])
        return Terms(cross_entropy(self.model[1](code), y), rows)


class Experts(Task):
    """A router mixes eight linear classifiers, and none is its first choice for over 15%."""

    steps, tolerance = 800, 0.01
    data = staticmethod(forests)

    def network(self) -> nn.Module:
        return nn.ModuleList([perceptron(54, 32, 8), nn.Linear(54, 8 * 7)])

    def terms(self, x: Tensor, y: Tensor, _: Tensor) -> Terms:
        gates = self.model[0](x).softmax(1)
        logits = (gates[:, :, None] * self.model[1](x).view(-1, 8, 7)).sum(1)
        loads = one_hot(gates.argmax(1), 8).float().mean(0)
        return Terms(cross_entropy(logits, y), gates.mean(0) - 0.15, loads - 0.15)


class Invariant(Task):
    """A classifier's code of eight numbers has the same mean for both sexes."""

    tolerance, equality = 0.02, True
    data = staticmethod(people)

    def network(self) -> nn.Module:
        return nn.ModuleList([perceptron(self.train[0].shape[1], 32, 8), nn.Linear(8, 1)])

    def terms(self, x: Tensor, y: Tensor, group: Tensor) -> Terms:
        code = self.model[0](x).tanh()
        means, _ = means_by(group % 2, 2, code.T)
        loss = binary_cross_entropy_with_logits(self.model[1](code)[:, 0], y)
        return Terms(loss, means[:, 0] - means[:, 1])


class Recall(Task):
    """For each sex, at least 85% of the high incomes are found."""

    batch_size, tolerance = 512, 0.01
    data = staticmethod(people)

    def network(self) -> nn.Module:
        return perceptron(self.train[0].shape[1], 48, 24, 1)

    def terms(self, x: Tensor, y: Tensor, group: Tensor) -> Terms:
        def shortfall(found: Tensor) -> Tensor:
            rates, present = means_by((group % 2).where(y > 0, 2), 3, found)
            return (0.85 - rates).where(present, 0)[:2]

        logits = self.model(x)[:, 0]
        loss = binary_cross_entropy_with_logits(logits, y)
        return Terms(loss, shortfall((2 * logits).sigmoid()), shortfall((logits > 0).float()))


class Churn(Task):
    """A network replaces a least-squares classifier, and changes at most 15% of its decisions."""

    tolerance = 0.01

    def data(self, folder: Path | None) -> tuple[Data, Data]:
        parts = forests(folder)
        x, y, _ = parts[0]
        old = torch.linalg.solve(x.T @ x + torch.eye(54), x.T @ one_hot(y).float())
        train, test = ((x, y, (x @ old).argmax(1)) for x, y, _ in parts)
        return train, test

    def network(self) -> nn.Module:
        return perceptron(54, 64, 32, 7)

    def terms(self, x: Tensor, y: Tensor, old: Tensor) -> Terms:
        logits = self.model(x)
        kept = logits.softmax(1).gather(1, old[:, None]).mean(0)
        changed = (logits.argmax(1) != old).float().mean(0, keepdim=True)
        return Terms(cross_entropy(logits, y), 0.85 - kept, changed - 0.15)


class Prior(Task):
    """A classifier's mean prediction matches other shares of the cover types than the data's."""

    tolerance, equality = 0.01, True
    data = staticmethod(forests)
    SHARES = 0.25, 0.25, 0.1, 0.1, 0.1, 0.1  # and so a tenth for the last

    def network(self) -> nn.Module:
        return perceptron(54, 48, 48, 7)

    def terms(self, x: Tensor, y: Tensor, _: Tensor) -> Terms:
        logits = self.model(x)
        shares = logits.softmax(1).mean(0)[:-1]
        return Terms(cross_entropy(logits, y), shares - torch.tensor(self.SHARES))


# The last three had no part in choosing TRSQP's constants.
TASKS: dict[str, type[Task]] = {
    "parity": Parity,
    "neyman_pearson": NeymanPearson,
    "sparsity": Sparsity,
    "geco": Geco,
    "kl_budget": KlBudget,
    "many_groups": ManyGroups,
    "parametric_qp": ParametricQp,
    "whitened": Whitened,
    "experts": Experts,
    "invariant": Invariant,
    "recall": Recall,
    "churn": Churn,
    "prior": Prior,
}
