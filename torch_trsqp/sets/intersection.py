"""All the simple sets of a problem, and the projection on their intersection."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.operators import Support, Vector
from ..linalg.rounding import FEW_ROUNDINGS, epsilon, largest
from ..runtime.device import to_host
from .base import SimpleSet
from .bounds import Bounds, box_of
from .chains import Chains
from .frames import Frames
from .groups import GroupNorms
from .spectra import Spectra
from .sums import Sums

MOST_SWEEPS = 256  # only a far start takes them all, and then a near point serves as well
ROUGHLY = 0.03  # of a noisy step: a sweep that moves its end less is the last


@dataclass(frozen=True)
class Intersection:
    """Of sets on the weights in a `support`. Unless they `overlap`, each is projected on once."""

    support: Support
    overlap: bool = False
    bounds: tuple[Bounds, ...] = ()
    sums: tuple[Sums, ...] = ()
    chains: tuple[Chains, ...] = ()
    spectra: tuple[Spectra, ...] = ()
    groups: tuple[GroupNorms, ...] = ()
    frames: tuple[Frames, ...] = ()  # which share no weight with any other set
    one_sided: bool = False  # some weight has a bound on one side only

    @classmethod
    def of(cls, sets: list[SimpleSet], support: Support, like: Tensor) -> "Intersection":
        bounds = tuple(own for own in sets if isinstance(own, Bounds))
        chains = tuple(own for own in sets if isinstance(own, Chains))
        spectra = tuple(own for own in sets if isinstance(own, Spectra))
        groups = tuple(own for own in sets if isinstance(own, GroupNorms))
        frames = tuple(own for own in sets if isinstance(own, Frames))
        box = box_of(bounds, uses := like.new_zeros(support.width))
        sums = tuple(own.within(*box) for own in sets if isinstance(own, Sums))
        for own in (*sums, *chains, *(curved := (*spectra, *groups))):
            own.columns.put_(marks := torch.zeros_like(uses), own.restricted(like))
            uses += marks
        bounded = box[0].isfinite() | box[1].isfinite()
        overlap = uses.max() > 1 or any(own.columns.take(bounded).any() for own in curved)
        overlap = overlap or bool(bounds) and not all(own.commutes_with(*box) for own in chains)
        one_sided = bool((box[0].isfinite() ^ box[1].isfinite()).any())
        return cls(support, bool(overlap), bounds, sums, chains, spectra, groups, frames, one_sided)

    @cached_property
    def _coupling(self) -> tuple[SimpleSet, ...]:
        return *self.sums, *self.chains, *self.spectra, *self.groups

    def project_(self, vector: Tensor, multipliers: Vector = None, near: Vector = None) -> Tensor:
        """Where sets overlap, a step from a point that is `near` gets only roughly the nearest."""
        for frames in self.frames:
            frames.project_(vector)
        if not self.overlap:
            for own in *self._coupling, *self.bounds:
                own.project_(vector, multipliers, near)
            return vector
        normals = [torch.zeros_like(vector) for _ in self._coupling]
        self._settle(lambda: self._dykstra_(vector, normals), vector, near)
        for own, normal in zip(self._coupling, normals, strict=True):
            if multipliers is not None:
                own.project_(self._seen_by(own, vector).add_(normal), multipliers)
        for own in self.bounds:
            own.project_(vector, multipliers)
        # That may leave a violation, which plain alternating projections remove far sooner.
        self._settle(lambda: self._alternate_(vector), vector, None)
        return vector

    @staticmethod
    def _settle(sweep: Callable[[], Tensor], vector: Tensor, near: Vector) -> None:
        """Repeat a `sweep`, which returns how far it has moved the vector."""
        least = torch.inf
        for _ in range(MOST_SWEEPS):
            moved, size = to_host(sweep(), largest(vector))
            rounding = epsilon(vector) * size  # within a few of which it goes on while it gains
            if not moved > rounding / FEW_ROUNDINGS or least <= moved <= FEW_ROUNDINGS * rounding:
                return
            if near is not None and moved < ROUGHLY * largest(vector - near):
                return
            least = min(least, moved)

    def _dykstra_(self, vector: Tensor, normals: list[Tensor]) -> Tensor:
        """Subtract the coupling sets' normals, which Dykstra's (1983) method finds in turn."""
        changes = []
        for own, normal in zip(self._coupling, normals, strict=True):
            own.project_(nearest := (start := self._seen_by(own, vector).add_(normal)).clone())
            change = start.sub_(nearest).sub_(normal)
            normal += change
            vector -= change
            changes.append(largest(change))
        return torch.stack(changes).max()

    def _seen_by(self, own: SimpleSet, vector: Tensor) -> Tensor:
        """The bounds are left to the end, and every set sees what they will do."""
        seen = vector.clone()
        for bounds in () if isinstance(own, Sums) else self.bounds:
            bounds.project_(seen)
        return seen

    def _alternate_(self, vector: Tensor) -> Tensor:
        changes = []
        for own in self._coupling:
            start = vector.clone()
            own.project_(vector)
            for bounds in self.bounds:
                bounds.project_(vector)
            changes.append(largest(start.sub_(vector)))
        return torch.stack(changes).max()
