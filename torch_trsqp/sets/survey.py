"""Which of a problem's constraints are simple sets, and whether that is still so."""

import math
from collections.abc import Callable, Collection
from typing import TypeVar

import torch
from torch import Tensor

from ..autodiff.graph_facts import inspect_graph, is_curved
from ..autodiff.kinks import CONIC, PIECEWISE, FreshSlacks, Kink, Slacks
from ..autodiff.parameters import as_real
from ..linalg.rounding import MANY_ROUNDINGS, fixed_generator, irregular, random_normal
from ..problem import layout
from ..problem.iterate import Iterate
from ..problem.layout import Contents
from ..problem.problem import Place
from ..runtime.device import to_host
from .base import SimpleSet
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
    names = [n for n in names if not is_curved(blocks[n], parameters, layout.is_inequality(n))]
    if not any(ranks.share(bool(names))):
        return {}, None
    drawn = _drawn(point)
    slacks = FreshSlacks(drawn, PIECEWISE + CONIC)
    plain, slacks.rehearsed = _call(point, drawn, slacks) or ({}, []), True
    facts = {name: inspect_graph([block], parameters) for name, block in plain[0].items()}
    reached = {name: facts[name].reached for name in blocks if name in facts}
    subset = parameters.subset({n for name in names for n in reached.get(name, ())})
    if any(facts[name].may_be_kinked for name in names if name in facts):
        calls = _call(point, 0 * drawn, slacks), _call(point, drawn, slacks)
    else:
        calls = _call(point, 0 * drawn, None), plain
    found: dict[str, list[SimpleSet]] = {}
    if calls[0] and calls[1] and plain[0] and _outline(calls[0]) == _outline(calls[1]):
        weights, kinks = parameters.unscaled(drawn), zip(calls[0][1], calls[1][1], strict=True)
        given = subset, subset.support.take(weights), list(kinks), point.constraint_precision
        recogniser, spans = Recogniser(*given), layout.full_spans(point.values.slots)
        for name in names:
            span, values = spans[name][0], calls[0][0].get(name)
            owners = torch.arange(span.start, span.stop, device=drawn.device)
            if values is not None and len(values) == len(owners):
                twins = values, calls[1][0][name]
                if sets := recogniser.sets(twins, owners, not layout.is_inequality(name)):
                    found[name] = list(sets)
    signatures = {name: _signature(plain[0][name]) for name in found}
    # Other constraints are met by other means, which must not move the same weights.
    everyone = ranks.share(signatures)
    simple = {name for name in found if all(own.get(name) == signatures[name] for own in everyone)}
    while shared := {n for n in simple for o in reached.keys() - simple if reached[n] & reached[o]}:
        simple -= shared
    if not simple:
        return {}, None
    kept = [name for name in found if name in simple]
    sets = [own for name in kept for own in found[name]]
    return {name: signatures[name] for name in kept}, Intersection.of(sets, subset.support, drawn)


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


def _call(point: Iterate, position: Tensor, slacks: Slacks | None) -> Call | None:
    def copied(contents: Contents) -> Call:
        # Copies, since any of these may be a view of the weights.
        blocks = {name: as_real(block).flatten().clone() for name, block in contents.blocks}
        return blocks, [kink._replace(argument=kink.argument.clone()) for kink in contents.kinks]

    return _at(point, point.problem.parameters.standing_at(position), slacks, copied)


def _at(
    point: Iterate, place: Place, slacks: Slacks | None, read: Callable[[Contents], Result]
) -> Result | None:
    """What is `read` of a call in that `place`, or None if that is outside the closure's domain."""
    problem, piece = point.problem, (point.batch.for_constraints() or point.batch).pieces[0]
    result, inside = problem.tried(lambda: read(problem.call(piece, slacks).contents), place)
    return result if inside else None


def _outline(call: Call) -> tuple[dict[str, int], list[str]]:
    return {name: len(block) for name, block in call[0].items()}, [kink.key for kink in call[1]]


def _signature(block: Tensor) -> tuple[float, float]:
    pieces = (
        own.nan_to_num(0.0, 0.0, 0.0) for own in as_real(block.detach()).flatten().chunk(PIECES)
    )
    sums = to_host(*(total for own in pieces for total in (irregular(own) @ own, own.norm())))
    return sum(sums[::2]), math.hypot(*sums[1::2])
