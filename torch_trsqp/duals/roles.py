"""What the constraints that change from step to step have been found to be."""

from collections.abc import Collection
from dataclasses import dataclass, field

from torch import Tensor

# The kinds of role, and how an event words each. A block without a role is exact.
TARGET, MEAN, SAMPLES, POINTS, FIXED = "target", "mean", "samples", "points", "fixed"
DESCRIPTIONS = {
    None: "Unchanged from step to step, and so exact",
    FIXED: "The same samples at every step, and so exact",
    TARGET: "A function of the weights with a moving target, and so exact",
    MEAN: "Estimated from the batch, and so to hold on average",
    SAMPLES: "A row for each sample, and so to hold for each",
    POINTS: "Fresh points of an equation, and so fitted each batch in its turn",
}


@dataclass(frozen=True)
class Role:
    """One block's. Until it is `confirmed`, it is a guess from one batch and the graph."""

    kind: str
    confirmed: bool = True
    axis: int = 0  # that of the samples
    steady: int = 0  # the steps in a row that have found it unchanged
    shift: Tensor | None = None  # its last change, while that may be its target's


@dataclass(frozen=True)
class Witness:
    """Blocks where the last step ended, and then after each nudge of this `size`, by name."""

    values: dict[str, Tensor]
    size: float


@dataclass(frozen=True)
class RoleRecord:
    """`short` counts the batches in which a block lacked rows, less those in which it did not."""

    by_name: dict[str, Role] = field(default_factory=dict)
    short: dict[str, int] = field(default_factory=dict)
    witness: Witness | None = None

    def named(self, *kinds: str) -> set[str]:
        return {name for name, role in self.by_name.items() if role.kind in kinds}

    def counting_short(self, names: Collection[str]) -> dict[str, int]:
        moves = {n: self.short.get(n, 0) + (1 if n in names else -1) for n in [*self.short, *names]}
        return {name: count for name, count in moves.items() if count}
