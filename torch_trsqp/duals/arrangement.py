"""Giving each call's constraints a steady layout, and setting apart those that are relaxed."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import torch
from torch import Tensor

from ..autodiff.parameters import as_real
from ..linalg.rounding import largest
from ..options import Options
from ..problem import layout
from ..problem.declarations import Declaration, Expectation, PerSample
from ..problem.layout import NONE, Layout, Slots
from ..problem.outputs import Outputs
from ..problem.relaxed import SampleRows
from .relaxation import Relaxation
from .roles import FIXED, MEAN, POINTS, SAMPLES, RoleRecord

_NO_STRICT = (
    "{} has a strict value, which {} cannot use: it would solve for the stand-in. Leave that "
    "option out, or the strict value."
)


def relaxes_means(options: Options, layered: bool, least_squares: bool) -> bool:
    """Whether expectations get multipliers of their own, rather than a place in the SQP step.

    A network must learn before it can be feasible. A small model or a Gauss-Newton step does better
    with the constraints' Jacobian, which it can afford.
    """
    first_order = options.hessian == "kronecker" or options.hessian == "auto" and not least_squares
    return options.solver == "projected" or options.solver == "auto" and layered and first_order


@dataclass(frozen=True)
class Arrangement:
    """One attempt's. `known` is the last step's layout, of which a call may lack what is `kept`."""

    known: Slots
    kept: Callable[[], Collection[str]]
    roles: RoleRecord
    relaxation: Relaxation
    options: Options
    layered: bool
    like: Tensor

    def __call__(self, outputs: Outputs) -> Outputs:
        if self.options.rules == "storm":
            self._refuse_strict(outputs, "rules='storm'")
            return outputs
        if not (self.roles.by_name or outputs.contents.declared or outputs.slots != self.known):
            return outputs
        walk = _Walk(outputs, self)
        pairs = zip_longest(self.known, outputs.slots, fillvalue=NONE)
        slots = [walk.merged(*pair, name) for pair, name in zip(pairs, layout.SLOT_NAMES)]  # noqa: B905
        while len(slots) > len(outputs.slots) and slots[-1] == NONE:
            slots.pop()
        outputs = replace(outputs, constraints=walk.exact, slots=tuple(slots), short=walk.short)
        outputs.contents.blocks = list(walk.blocks.items())  # which frees the summarised rows
        if not walk.relaxes:
            return outputs
        if walk.means and self.options.hessian not in ("auto", "kronecker", "diagonal"):
            self._refuse_strict(outputs, f"hessian={self.options.hessian!r}")
        return self.relaxation.added(outputs, walk.means, walk.samples, self.like)

    @cached_property
    def held_open(self) -> Collection[str]:
        """It reads the device, and few calls need it."""
        return self.kept()

    def treatment(self, name: str, declared: Declaration | None, outputs: Outputs) -> str | None:
        """`MEAN` or `SAMPLES` if the block is relaxed, and None if the solver gets it."""
        role = self.roles.by_name.get(name)
        kind = role.kind if role else None
        if isinstance(declared, PerSample):
            return None if kind in (FIXED, POINTS) else SAMPLES
        if declared is None and kind != MEAN:
            return SAMPLES if kind == SAMPLES else None
        strict = declared is not None and declared.strict is not None
        relaxed = strict or relaxes_means(self.options, self.layered, bool(outputs.squares))
        return MEAN if relaxed else None

    @staticmethod
    def _refuse_strict(outputs: Outputs, option: str) -> None:
        for name, declared in outputs.contents.declared.items():
            if isinstance(declared, Expectation) and declared.strict is not None:
                raise ValueError(_NO_STRICT.format(name, option))


class _Walk:
    """Down the known layout and a call's at once, sorting the blocks of their union."""

    def __init__(self, outputs: Outputs, arrangement: Arrangement) -> None:
        self._outputs, self._arrangement = outputs, arrangement
        self.blocks, self._declared = dict(outputs.constraints), outputs.contents.declared
        self.exact: list[tuple[str, Tensor]] = []
        self.means: dict[str, Tensor] = {}
        self.samples: dict[str, SampleRows] = {}
        self.short: tuple[str, ...] = ()
        self.relaxes = False

    def merged(self, known: Layout, given: Layout, name: str) -> Layout:
        declared = self._declared.get(name)
        treatment = self._arrangement.treatment(name, declared, self._outputs)
        absent = not layout.size(given)
        if treatment == SAMPLES or (absent and known[0] == "apart"):
            return self._set_apart(given, name)
        if known[0] == "mean":
            known, treatment = known[1], MEAN if absent else treatment
        if known[0] == "worst" and (known := known[1]) == given and treatment is None:
            self.blocks[name] = _worst_row(self.blocks[name], name)
            self.exact.append((name, self.blocks[name]))
            return "worst", given
        if layout.is_leaf(given) and known == given:
            return self._leaf(given, name, treatment)
        shorter = not absent and _is_short(given, known)
        if declared is not None and shorter:
            self.short += (name,)
        elif (absent or shorter) and self._is_kept(known, name, treatment):
            # Nothing tells which rows a short block lacks, so none can be used.
            given, self.short = NONE, self.short + (name,) * shorter
            if layout.is_leaf(known):
                return self._leaf(known, name, treatment, absent=True)
        if layout.is_leaf(given):
            return self._leaf(given, name, treatment)
        return self._container(known, given, name)

    def _is_kept(self, known: Layout, name: str, treatment: str | None) -> bool:
        if layout.is_leaf(known):
            return treatment == MEAN or name in self._arrangement.held_open
        return any(
            own[0] in ("mean", "apart") or self._is_kept(own, inner, self._treatment_of(inner))
            for key, own in layout.children(known).items()
            for inner in [layout.within(name, key)]
        )

    def _treatment_of(self, name: str) -> str | None:
        return self._arrangement.treatment(name, None, self._outputs)

    def _leaf(self, leaf: Layout, name: str, treatment: str | None, absent: bool = False) -> Layout:
        if not layout.size(leaf):
            return leaf
        like = self._arrangement.like
        dtype = like.dtype.to_complex() if leaf[0] == "complex" else like.dtype
        block = like.new_zeros(leaf[1], dtype=dtype) if absent else self.blocks[name]
        if treatment is None:
            self.exact.append((name, block))
            return leaf
        self.means[name], self.relaxes = block, True
        return "mean", leaf

    def _container(self, known: Layout, given: Layout, name: str) -> Layout:
        if given == NONE and not self._is_kept(known, name, None):
            return NONE
        kind = known[0] if given == NONE else given[0]
        old, new = layout.children(known if known[0] == kind else NONE), layout.children(given)
        children = {
            key: self.merged(old.get(key, NONE), new.get(key, NONE), layout.within(name, key))
            for key in old | new
        }
        # What is gone leaves no trace, but for a gap in a list.
        keys = [key for key, own in children.items() if key in new or own != NONE]
        keys = keys if kind == "dict" else list(range(max(keys, default=-1) + 1))
        return kind, tuple(keys), tuple(children[key] for key in keys)

    def _set_apart(self, given: Layout, name: str) -> Layout:
        self.relaxes, declared = True, self._declared.get(name)
        blocks = [self.blocks[leaf] for leaf, _ in layout.leaves(given, name)]
        if isinstance(declared, PerSample) and blocks:
            rows = as_real(blocks[0])
            self.samples[name] = SampleRows(rows, declared.index, 0, blocks[0].is_complex())
        elif layout.is_leaf(given) and blocks and blocks[0].dim():
            axis = min(self._arrangement.roles.by_name[name].axis, blocks[0].dim() - 1)
            rows = as_real(blocks[0].movedim(axis, 0) if axis else blocks[0])
            self.samples[name] = SampleRows(rows, None, axis, blocks[0].is_complex())
        elif blocks:
            rows = torch.cat([as_real(block).flatten() for block in blocks])
            self.samples[name] = SampleRows(rows, None)
        return "apart", name


def _worst_row(block: Tensor, name: str) -> Tensor:
    """It is never differentiated. A sum of no rows keeps the block's graph open to inspection."""
    rows = as_real(block)
    worst = rows.detach().amax() if layout.is_inequality(name) else largest(rows.detach())
    return worst + rows[:0].sum()


def _is_short(given: Layout, known: Layout) -> bool:
    if given[0] != known[0] or given[0] == "dict":
        return False
    length = layout.size if layout.is_leaf(given) else lambda own: len(own[1])
    return length(given) < length(known)
