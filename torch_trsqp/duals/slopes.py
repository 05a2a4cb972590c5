"""How steep the loss and each relaxed row are. Their ratio is the natural size of a multiplier.

One call at nudged weights gives the loss's gradient, and every row's response to a random
direction, whose mean square is that of the row's gradient. Only the weights that a row shares with
the loss count, since nothing competes for the others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..acceptance.probe import USUAL_WEIGHT
from ..linalg.rounding import nonzero
from ..problem import layout
from ..problem.iterate import Iterate
from ..problem.relaxed import Relaxed, pool_relaxed

NUDGE = 0.01  # of a typical weight: far above rounding, and under the length of a step
MEMORY = 8  # measurements, which give a slope to within about a quarter
LONGEST_INTERVAL, INTERVAL_SHARE = 24, 0.25  # steps between them, and the share of those so far


@dataclass(frozen=True)
class Slopes:
    """For each row, the mean squares of the `loss`'s gradient and its `own`, on shared weights.

    Those are a `share` of all the weights.
    """

    count: Tensor
    loss: Tensor
    own: Tensor
    share: Tensor

    @classmethod
    def unknown(cls, like: Tensor) -> "Slopes":
        return cls(*[torch.zeros_like(like)] * 4)

    def including(self, new: "Slopes") -> "Slopes":
        count = self.count + new.count
        weight = new.count / count.clamp(1, MEMORY)
        share = new.share.where(new.count > 0, self.share)
        return Slopes(
            count, self.loss.lerp(new.loss, weight), self.own.lerp(new.own, weight), share
        )

    @property
    def scale(self) -> Tensor:
        """The multiplier at which a row pulls as hard as the loss. Any will do if that is flat."""
        return (nonzero(self.loss).sqrt() / self.own.sqrt()).where(self.own > 0, 0)


class Measurement(NamedTuple):
    means: Slopes
    samples: dict[str, Slopes]  # of each column
    typical: float  # the size of a weight


def interval(steps: int) -> int:
    """Slopes change fastest while a network is young."""
    return min(max(int(INTERVAL_SHARE * steps), 1), LONGEST_INTERVAL)


def nudge_share(point: Iterate) -> float:
    return max(NUDGE, point.precision**0.5)


def random_signs(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.empty_like(like).bernoulli_(generator=generator).mul_(2).sub_(1)


def measure(point: Iterate, generator: torch.Generator) -> Measurement | None:
    """None if the nudge leaves the closure's domain."""
    problem, parameters, start = point.problem, point.problem.parameters, point.relaxed
    assert start is not None
    typical = parameters.typical_size() or USUAL_WEIGHT
    size, shared = nudge_share(point) * typical, _shared(point)
    nudge = random_signs(point.position, generator).mul_(size)
    moving = set[int]().union(*shared.values())
    for number, piece in enumerate(parameters.split(nudge)):
        piece.mul_(number in moving)
    nudge = nudge if parameters.rates is None else parameters.rates.times(nudge)
    place = parameters.standing_at(nudge.add_(point.position))
    (parts, gradient), inside = problem.tried(lambda: _evaluated(point), place)
    end = pool_relaxed(parts, [piece.weight for piece in point.batch.pieces], problem.ranks)
    gradient = problem.for_steps(problem.ranks.total(gradient), point.position)
    squares = torch.stack([piece.norm() for piece in parameters.split(gradient)]).square()
    if not all(problem.ranks.share(inside and bool((squares.sum() + end.size()).isfinite()))):
        return None
    lengths = [stop - first for first, stop in parameters.spans]

    def of_block(name: str, count: int) -> Tensor:
        numbers = sorted(shared.get(name, ()))
        loss = squares[numbers].sum()
        loss = loss.where(loss > 0, squares.sum())
        share = sum(lengths[number] for number in numbers) / sum(lengths) or 1.0
        return torch.stack([loss, torch.full_like(loss, share)])[:, None].expand(2, count)

    spans = layout.spans(layout.of_means(point.values.slots)).items()
    blocks = [of_block(name, layout.size(leaf)) for name, (_, leaf) in spans]
    loss, share = torch.cat([squares.new_zeros(2, 0), *blocks], 1)
    own = ((end.means - start.means) / size).square()
    means, samples = Slopes(own.sign(), loss, own, share), {}
    for name, rows in start.samples.items():
        if name in end.samples and end.samples[name].values.shape == rows.values.shape:
            own = ((end.samples[name].table - rows.table) / size).square().mean(0)
            loss, share = of_block(name, len(own))
            samples[name] = Slopes(own.sign(), loss, own, share)
    return Measurement(means, samples, typical)


def _shared(point: Iterate) -> dict[str, set[int]]:
    """The parameters that each block shares with the loss, or else its own."""
    parameters = point.problem.parameters
    everyone = point.problem.ranks.share(point.graph().reached())
    reached: dict[str, set[int]] = {}
    for name, numbers in (pair for own in everyone for pair in own.items()):
        reached[name] = reached.get(name, set()) | numbers
    by_loss = reached.pop("loss")
    by_loss = by_loss if parameters.decays is None else set(parameters.numbers.values())
    return {name: numbers & by_loss or numbers for name, numbers in reached.items()}


def _evaluated(point: Iterate) -> tuple[list[Relaxed], Tensor]:
    """This rank's rows, and its part of the gradient of the closure's own loss."""
    parts, gradient = [], torch.zeros_like(point.position)
    for piece in point.batch.pieces:
        graph = point.problem.graph(piece)
        assert graph.outputs.relaxed is not None
        parts.append(graph.outputs.relaxed)
        gradient.add_(graph.last_gradient(graph.outputs.own_loss), alpha=piece.weight)
    return parts, gradient
