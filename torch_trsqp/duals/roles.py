"""What the constraints that change from step to step have been found to be."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor

from ..report import listed
from ..runtime.ranks import Ranks
from .witness import Witness

# The kinds of role, and how an event words each. A block without a role is exact.
TARGET, MEAN, SAMPLES, POINTS, FIXED = "target", "mean", "samples", "points", "fixed"
_DESCRIPTIONS = {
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

    def is_continued_by(self, shift: Tensor) -> bool:
        last = self.shift
        return last is not None and last.shape == shift.shape and bool(last @ shift > 0)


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


class RoleFindings:
    """The `roles` as one step revises them."""

    def __init__(self, earlier: RoleRecord, ranks: Ranks) -> None:
        self._earlier, self._ranks, self.roles = earlier.by_name, ranks, dict(earlier.by_name)

    def adopt(self, local: Mapping[str, Role | None]) -> set[str]:
        """Take, for each name, the finding of the first rank that has one. None makes it exact."""
        portable = {name: role and replace(role, shift=None) for name, role in local.items()}
        found = {n: role for own in self._ranks.share(portable)[::-1] for n, role in own.items()}
        for name, role in found.items():
            if role is None:
                self.roles.pop(name, None)
            else:
                self.roles[name] = replace(role, shift=getattr(local.get(name), "shift", None))
        return set(found)

    def lines(self) -> list[str]:
        """An event for each kind of change."""
        groups: dict[tuple[str | None, bool], list[str]] = {}
        for name in self._earlier | self.roles:
            old, role = self._earlier.get(name), self.roles.get(name)
            kind, confirmed = (role.kind, role.confirmed) if role else (None, True)
            if not (old and old.kind == kind and old.confirmed >= confirmed):
                groups.setdefault((kind, confirmed), []).append(name)
        return [
            f"{_DESCRIPTIONS[kind]}{'' if confirmed else ', it seems'}: {listed(names)}."
            for (kind, confirmed), names in groups.items()
        ]
