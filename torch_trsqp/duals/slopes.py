"""How steep the loss and each relaxed row are. Their ratio is the natural size of a multiplier.

One call at nudged weights gives the loss's gradient, and every row's response to a random
direction, whose mean square is that of the row's gradient. Only the weights that a row shares with
the loss count, since nothing competes for the others.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..acceptance.probe import USUAL_WEIGHT
from ..linalg.rounding import quotient
from ..problem import layout
from ..problem.accumulation import GradientSum
from ..problem.iterate import Iterate
from ..problem.relaxed import Relaxed, pool_relaxed, portion_of
from ..runtime import shards
from ..runtime.device import to_array

NUDGE = 0.01  # of a typical weight: far above rounding, and under the length of a step
MEMORY = 8  # measurements, which give a slope to within about a quarter
LONGEST_INTERVAL, INTERVAL_SHARE = 32, 0.35  # steps between them, and the share of those so far


@dataclass(frozen=True)
class Slopes:
    """For each row, the mean squares of the `loss`'s gradient and its `own`, on shared weights.

    Those are a `share` of all the weights.
    """

    count: np.ndarray
    loss: np.ndarray
    own: np.ndarray
    share: np.ndarray

    @classmethod
    def unknown(cls, rows: int) -> "Slopes":
        return cls(*np.zeros((4, rows)))

    def including(self, new: "Slopes") -> "Slopes":
        count = self.count + new.count
        weight = new.count / count.clip(1, MEMORY)
        loss, own = toward(self.loss, new.loss, weight), toward(self.own, new.own, weight)
        return Slopes(count, loss, own, np.where(new.count, new.share, self.share))

    @cached_property
    def scale(self) -> np.ndarray:
        """The multiplier at which a row pulls as hard as the loss. Any will do if that is flat."""
        return np.sqrt(quotient((self.loss + (self.loss == 0)) * (self.own > 0), self.own))


def toward(mean: np.ndarray, new: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
    return mean + weight * (new - mean)


class Measurement(NamedTuple):
    means: Slopes
    samples: dict[str, Slopes]  # of each column
    gradient: float  # the norm of the loss's


def interval(steps: int) -> int:
    """Slopes change fastest while a network is young."""
    return min(max(int(INTERVAL_SHARE * steps), 1), LONGEST_INTERVAL)


def typical_weight(point: Iterate) -> float:
    return point.problem.parameters.typical_size() or USUAL_WEIGHT


def nudge_size(point: Iterate) -> float:
    return max(NUDGE, point.precision**0.5) * typical_weight(point)


def random_signs(like: Tensor, generator: torch.Generator) -> Tensor:
    """One for each weight."""
    return (
        torch.empty_like(like).bernoulli_(generator=shards.own_generator(generator)).mul_(2).sub_(1)
    )


def measure(point: Iterate, generator: torch.Generator) -> Measurement | None:
    """None if the nudge leaves the closure's domain."""
    problem, parameters, start = point.problem, point.problem.parameters, point.relaxed
    assert start is not None
    size, shared = nudge_size(point), _shared(point)
    nudge = random_signs(point.position, generator).mul_(size)
    moving = set[int]().union(*shared.values())
    for number, piece in enumerate(parameters.split(nudge)):
        piece.mul_(number in moving)
    nudge = nudge if parameters.rates is None else parameters.rates.times(nudge)
    place = parameters.standing_at(nudge.add_(point.position))
    (parts, total), inside = problem.probed(lambda: _evaluated(point), place)
    end, ranks = parts[0], problem.ranks
    if len(parts) > 1 or ranks.size > 1:
        own = portion_of(parts, [piece.weight for piece in point.batch.pieces], ranks)
        end = pool_relaxed(ranks.share(own), ranks.index, point.position.device)
    gradient = problem.parameters.for_steps(total.pooled(defined=inside), point.position)
    norms = to_array(parameters.norms(gradient))
    if not np.isfinite(norms).all():
        return None
    lengths = np.array([shape.numel() for shape in parameters.whole_shapes])

    def of_block(name: str, response: np.ndarray) -> np.ndarray:
        numbers, own = sorted(shared.get(name, ())), np.nan_to_num(response / size, posinf=0) ** 2
        loss = norms[numbers] @ norms[numbers] or norms @ norms
        share = lengths[numbers].sum() / lengths.sum() or 1.0
        return np.stack(np.broadcast_arrays(own > 0, loss, own, share))

    responses, samples = to_array((end.means - start.means).abs()), {}
    spans = layout.spans(layout.of_means(point.values.slots))
    blocks = [of_block(name, responses[span]) for name, (span, _) in spans.items()]
    for name, rows in start.samples.items():
        if name in end.samples and end.samples[name].values.shape == rows.values.shape:
            response = (end.samples[name].table - rows.table).norm(dim=0) / len(rows.values) ** 0.5
            samples[name] = Slopes(*of_block(name, to_array(response)))
    return Measurement(
        Slopes(*np.hstack([np.zeros((4, 0)), *blocks])), samples, float(np.linalg.norm(norms))
    )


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


def _evaluated(point: Iterate) -> tuple[list[Relaxed], GradientSum]:
    """This rank's rows, and its part of the gradient of the closure's own loss."""
    problem, parts = point.problem, []
    total = GradientSum(problem.parameters, problem.ranks)
    for piece in point.batch.pieces:
        graph = problem.graph(piece)
        assert graph.outputs.relaxed is not None
        parts.append(graph.outputs.relaxed)
        total.add(graph, piece.weight, graph.outputs.own_loss)
        del graph  # before the next is made
    return parts, total
