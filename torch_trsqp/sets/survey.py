"""Which of a problem's constraints are simple sets, and whether that is still so."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

from torch import Tensor

from ..autodiff.graph_facts import inspect_graph, is_curved
from ..autodiff.kinks import CONIC, PIECEWISE, FreshSlacks, Kink, Slacks
from ..autodiff.parameters import Subset, as_real
from ..linalg.entries import numbered
from ..linalg.rounding import MANY_ROUNDINGS, fixed_generator, irregular, random_normal
from ..problem import layout
from ..problem.iterate import Iterate
from ..problem.layout import Contents
from ..problem.problem import Place
from ..runtime.device import to_host
from .base import SimpleSet
from .frames import as_frames
from .intersection import Intersection
from .recognition import Recogniser

PIECES = 4  # in which a block is signed, so that the check adds little to a step's peak memory
Result = TypeVar("Result")
Call = tuple[dict[str, Tensor], list[Kink]]  # the blocks, flat and by name, and the kinks
Signatures = dict[str, tuple[float, float]]  # of each block's values at some random weights


def survey(point: Iterate, names: Collection[str]) -> tuple[Signatures, Intersection | None]:
    """The blocks among these that are simple, and their sets."""
    parameters, ranks = point.problem.parameters, point.problem.ranks
    blocks = dict(point.graph().outputs.constraints) if names else {}
    curved = {
        name: _possible_frames(point, name, blocks[name])
        for name in names
        if is_curved(blocks[name], parameters, layout.is_inequality(name))
    }
    names = [name for name in names if name not in curved or curved[name] is not None]
    if not any(ranks.share(bool(names))):
        return {}, None
    drawn = _drawn(point)
    slacks = FreshSlacks(drawn, PIECEWISE + CONIC)
    at_drawn, slacks.rehearsed = _call(point, drawn, slacks), True
    facts = {name: inspect_graph([block], parameters) for name, block in at_drawn[0].items()}
    signatures = {name: _signature(at_drawn[0][name]) for name in names if name in facts}
    reached = {name: facts[name].reached for name in blocks if name in facts}
    subset = parameters.subset({n for name in names for n in reached.get(name, ())})
    kinked = any(facts[name].may_be_kinked for name in signatures)
    at_zero = _call(point, 0 * drawn, slacks if kinked else None)
    at_drawn = _call(point, drawn, slacks) if kinked else at_drawn
    found = _recognised(point, subset, drawn, (at_zero, at_drawn), signatures, curved)
    del at_zero, at_drawn  # the intersection needs the room
    signatures = {name: signatures[name] for name in found}
    everyone = ranks.share(signatures)
    agreed = {name for name in found if all(own.get(name) == signatures[name] for own in everyone)}
    simple = _separate(agreed, set(curved), reached)
    if not (kept := [name for name in found if name in simple]):
        return {}, None
    sets = [own for name in kept for own in found[name]]
    return {name: signatures[name] for name in kept}, Intersection.of(sets, subset.support, drawn)


def _recognised(
    point: Iterate,
    subset: Subset,
    drawn: Tensor,
    calls: tuple[Call, Call],
    names: Collection[str],
    curved: dict[str, Tensor | None],
) -> dict[str, Sequence[SimpleSet]]:
    """From the `calls` at zero, and at the position that was `drawn`."""
    if not names or _outline(calls[0]) != _outline(calls[1]):
        return {}
    weights = subset.support.take(point.problem.parameters.unscaled(drawn))
    (at_zero, kinks), (at_drawn, twins), found = *calls, {}
    pairs = list(zip(kinks, twins, strict=True))
    recogniser = Recogniser(subset, weights, pairs, point.constraint_precision)
    for name in names:
        span = layout.full_spans(point.values.slots)[name][0]
        owners = numbered(span.start, span.stop, drawn)
        if name in at_zero and len(at_zero[name]) == len(owners):
            values = at_zero[name], at_drawn[name]
            if (parameter := curved.get(name)) is not None:
                found[name] = recogniser.frames(values, owners, parameter)
            else:
                found[name] = recogniser.sets(values, owners, not layout.is_inequality(name))
    return {name: sets for name, sets in found.items() if sets}


def _separate(simple: set[str], curved: set[str], reached: dict[str, set[int]]) -> set[str]:
    """Those that share no parameter with a block that is met by other means.

    Alternating projections need convex sets, so a `curved` one must share none at all.
    """

    def touches(name: str, others: set[str]) -> bool:
        return any(reached[name] & reached[other] for other in others - {name})

    simple = simple - {name for name in simple & curved if touches(name, set(reached))}
    while shared := {name for name in simple if touches(name, reached.keys() - simple)}:
        simple -= shared
    return simple


def _possible_frames(point: Iterate, name: str, block: Tensor) -> Tensor | None:
    """The one parameter of an equality, if that has as many rows as a Gram matrix of it."""
    parameters, leaf = point.problem.parameters, layout.full_spans(point.values.slots)[name][1]
    reached = [parameters.tensors[number] for number in inspect_graph([block], parameters).reached]
    alone = len(reached) == 1 and not (layout.is_inequality(name) or reached[0].is_complex())
    return reached[0] if alone and as_frames(reached[0].detach(), layout.size(leaf)) else None


def have_changed(point: Iterate, signatures: Signatures) -> bool:
    """A constraint can change and keep its values at the weights, as a mask on ties does."""

    def signed(contents: Contents) -> Signatures:
        return {name: _signature(block) for name, block in contents.blocks if name in signatures}

    now = _at(point, point.problem.parameters.standing_at(_drawn(point)), None, signed) or {}
    rounding = MANY_ROUNDINGS * point.constraint_precision
    changed = any(
        name not in now or abs(now[name][0] - old) > rounding * size
        for name, (old, size) in signatures.items()
    )
    return any(point.problem.ranks.share(changed))


def _drawn(point: Iterate) -> Tensor:
    """A position at which the user's weights are standard normal, and always the same."""
    generator = fixed_generator(point.position)
    return point.problem.parameters.scaled_(random_normal(point.position, generator), -1)


def _call(point: Iterate, position: Tensor, slacks: Slacks | None) -> Call:
    """It is empty outside the closure's domain."""

    def copied(contents: Contents) -> Call:
        # Copies, since any of these may be a view of the weights.
        blocks = {name: as_real(block).flatten().clone() for name, block in contents.blocks}
        return blocks, [kink._replace(argument=kink.argument.clone()) for kink in contents.kinks]

    return _at(point, point.problem.parameters.standing_at(position), slacks, copied) or ({}, [])


def _at(
    point: Iterate, place: Place, slacks: Slacks | None, read: Callable[[Contents], Result]
) -> Result | None:
    """What is `read` of a call in that `place`, or None if that is outside the closure's domain."""
    problem, piece = point.problem, (point.batch.for_constraints() or point.batch).pieces[0]
    result, inside = problem.probed(lambda: read(problem.call(piece, slacks).contents), place)
    return result if inside else None


def _outline(call: Call) -> tuple[dict[str, int], list[str]]:
    return {name: len(block) for name, block in call[0].items()}, [kink.key for kink in call[1]]


def _signature(block: Tensor) -> tuple[float, float]:
    rows = as_real(block.detach()).flatten()
    pieces = (piece.nan_to_num(0.0, 0.0, 0.0) for piece in rows.chunk(PIECES))
    sums = to_host(*(total for own in pieces for total in (irregular(own) @ own, own.norm())))
    return sum(sums[::2]), math.hypot(*sums[1::2])
