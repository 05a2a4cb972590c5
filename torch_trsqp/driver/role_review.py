"""Finding out what the constraints that change are, and withdrawing that when it no longer holds.

A change makes a guess. The next step confirms it, by comparing its own closure with a `Witness` of
the last one's at the same weights.
"""

import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..acceptance.probe import USUAL_WEIGHT
from ..autodiff.parameters import as_real
from ..curvature.kronecker import is_network
from ..duals import recognition
from ..duals.arrangement import relaxes_means
from ..duals.estimator import KalmanEstimator
from ..duals.roles import (
    DESCRIPTIONS,
    FIXED,
    MEAN,
    POINTS,
    SAMPLES,
    TARGET,
    Role,
    RoleRecord,
    Witness,
)
from ..duals.slopes import nudge_share, random_signs
from ..formulation.review import Reformulation
from ..formulation.scaling import Scaling, is_layered
from ..problem import layout
from ..problem.batch import Batch
from ..problem.declarations import Expectation, PerSample
from ..problem.graph import Graph
from ..problem.history import LONGEST_GAP, ConstraintRecord
from ..problem.iterate import Iterate
from ..problem.layout import Slots
from ..runtime.change import Change
from ..solvers.base import Iteration
from ..state import State

NUDGES = 4  # so that two batches cannot respond alike by chance
PATIENCE = 2 * LONGEST_GAP  # unchanged steps, after which a block no longer follows a batch
MOSTLY_SHORT = 16  # more batches with a row missing than with all, which is no longer chance
FEW_NAMES = 4  # an event counts the rest

_UNNAMED = (
    "{} lacks some rows in most batches, and nothing tells which. TRSQP now holds every batch's "
    "own estimates to the bound, which costs more of the loss. Return Expectation(rows, "
    "present=...) with all the rows, or a dict with a key for each."
)
_RESHAPED = (
    "{} is an Expectation whose shape changes with the batch, so its rows cannot be followed. "
    "Return all of them, with `present` for those that the batch has."
)
_DOUBT = (
    "TRSQP cannot be sure what {} is, and takes it for {}. Say so by returning PerSample(rows) if "
    "every sample's rows must hold, or Expectation(rows) if they must hold on average."
)
_MIXED = (
    "Only some rows of {} change with the batch, but all of them now hold just on average. Return "
    "the others apart, so that they are exact, or declare them all with Expectation(rows)."
)


class RoleReview:
    """One attempt's."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration, self._state, self._problem = iteration, iteration.state, iteration.problem
        self._earlier = self._state.formulation.roles
        self._roles = dict(self._earlier.by_name)

    def reconcile(self, batch: Batch, layouts: list[Slots]) -> Reformulation | None:
        """A layout that all chunks and ranks can share, if there is one."""
        state, problem = self._state, self._problem
        whole = list(map(layout.with_means, layouts))
        if resized := layout.resized(whole):
            graphs = map(problem.graph, batch.pieces)
            self._adopt({n: r for graph in graphs for n, r in _of_samples(graph, resized).items()})
            return self._reformulation() if self._roles != self._earlier.by_name else None
        slots, old = layout.union(layouts), state.constraints.slots
        everywhere = set.intersection(*(set(layout.spans(own)) for own in whole))
        for name in layout.spans(layout.with_means(slots)).keys() - everywhere:
            self._roles.setdefault(name, Role(MEAN))
        known = state.estimator.holding_open(old, slots, layouts, problem.parameters.position)
        if slots == old and known.kept(slots) == state.estimator.kept(slots):
            return None
        reason = "Some chunks or ranks lack some constraints, which count as absent there."
        learnt = {"constraints": ConstraintRecord(slots), "estimator": known}
        return self._reformulation()._replace(change=Change.LAYOUT, reason=reason, learnt=learnt)

    def review(self, point: Iterate, before: State) -> Reformulation | None:
        """`before` is the state as it was until it learnt what `point` shows to have changed."""
        state, old, slots = self._state, before.constraints.slots, point.values.slots
        marks = self._iteration.comparison.rows
        if old == slots and marks is None and self._is_idle(point):
            return None
        self._point, self._declared = point, point.contents.declared
        changed = [] if marks is None else layout.marked(slots, marks)
        self._follow_declarations()
        judged = self._hear_witness()
        self._after_comparison([name for name in changed if name not in judged], before.constraints)
        if old != slots:
            self._after_new_layout(old)
        short = self._count_short()
        roles = RoleRecord(self._roles, short)
        if self._relaxed(self._roles) != self._relaxed(self._earlier.by_name):
            return self._without_first_units(self._reformulation())._replace(
                learnt={"clock": state.clock}
            )
        self._iteration.events.extend(self._findings())
        state.formulation = replace(state.formulation, roles=roles)
        self._mark_estimated(before, marks)
        return None

    def _is_idle(self, point: Iterate) -> bool:
        """Whether there is nothing to judge, unless something has changed."""
        roles = self._earlier
        held = not layout.spans(point.values.slots).keys().isdisjoint(roles.by_name)
        return not (
            held
            or roles.witness
            or roles.short
            or point.short
            or self._state.estimator.rows is not None
        )

    def testify(self, point: Iterate, step: Tensor | None) -> None:
        """Leave a witness, at the end of `step`, of the blocks that the next one should judge."""
        state, parameters = self._state, self._problem.parameters
        roles, self._point = state.formulation.roles, point
        relaxed = layout.tags(point.values.slots).keys() - layout.spans(point.values.slots).keys()
        regular = self._problem.verify or point.batch.whole
        names = [
            name
            for name, role in roles.by_name.items()
            if not role.confirmed
            or (name in relaxed and (regular or role.steady) and self._may_become_exact(name))
        ]
        if not any(self._problem.ranks.share(bool(names))):
            return
        with parameters.moved(torch.zeros_like(point.position) if step is None else step):
            end = parameters.read()
        doubts = not all(role.confirmed for role in roles.by_name.values())
        size = doubts * nudge_share(point) * (parameters.typical_size() or USUAL_WEIGHT)
        witness = Witness(self._evidence(names, end, size), size)
        state.formulation = replace(state.formulation, roles=replace(roles, witness=witness))

    def _evidence(self, names: Collection[str], position: Tensor, size: float) -> dict[str, Tensor]:
        """This rank's blocks at `position`, and after nudges unless their `size` is zero."""
        problem, generator = self._problem, torch.Generator(position.device).manual_seed(0)

        def blocks() -> dict[str, Tensor]:
            given = problem.call(self._point.batch.pieces[0]).constraints
            return {n: as_real(b.detach()).to(position, copy=True) for n, b in given if n in names}

        seen = []
        for number in range(1 + NUDGES * (size > 0)):
            place = position + size * random_signs(position, generator) if number else position
            seen.append(problem.tried(blocks, problem.parameters.standing_at(place))[0])
        alike = [n for n, first in seen[0].items() if all(_fits(own.get(n), first) for own in seen)]
        return {name: torch.stack([own[name] for own in seen]) for name in alike}

    @cached_property
    def _graph(self) -> Graph:
        return self._point.graph()

    @cached_property
    def _blocks(self) -> dict[str, Tensor]:
        """Those that this rank's first piece has."""
        return {n: own for n, own in self._graph.outputs.contents.blocks if own.requires_grad}

    def _adopt(self, local: dict[str, Role | None]) -> set[str]:
        """Take, for each name, the finding of the first rank that has one."""
        portable = {n: r and replace(r, shift=None) for n, r in local.items()}
        found = {n: r for own in self._problem.ranks.share(portable)[::-1] for n, r in own.items()}
        for name, role in found.items():
            if role is None:
                self._roles.pop(name, None)
            else:
                self._roles[name] = replace(role, shift=getattr(local.get(name), "shift", None))
        return set(found)

    def _follow_declarations(self) -> None:
        per_sample = {
            n: Role(SAMPLES) for n, d in self._declared.items() if isinstance(d, PerSample)
        }
        new = {n: r for n, r in per_sample.items() if n not in self._roles}
        if self._problem.ranks.size > 1 or new:
            self._adopt(dict(new))

    def _hear_witness(self) -> set[str]:
        witness, position = self._earlier.witness, self._point.position
        if witness is None or self._iteration.comparison.moved:
            return set()
        now = self._evidence(witness.values, position, witness.size)
        unheard = {n: Role(r.kind, axis=r.axis) for n, r in self._roles.items() if not r.confirmed}
        pairs = {n: (old, now[n]) for n, old in witness.values.items() if _fits(now.get(n), old)}
        found = {
            n: self._judged(n, *pair) for n, pair in pairs.items() if all(map(torch.any, pair))
        }
        self._roles |= unheard
        return self._adopt(found)

    def _judged(self, name: str, before: Tensor, now: Tensor) -> Role | None:
        role, precision = self._earlier.by_name[name], self._point.precision
        shift = (now[0] - before[0]).nan_to_num(0.0, 0.0, 0.0)
        changed = shift.abs() > precision**0.75 * before[0].nan_to_num(0.0, 0.0, 0.0).abs().max()
        if role.confirmed:
            return replace(role, steady=0) if changed.any() else self._unchanged(name, role)
        same_jacobian = recognition.has_same_jacobian(before, now, precision)
        if same_jacobian and not changed.any():
            return None
        if same_jacobian and (name in self._point.contents.computed or _continues(role, shift)):
            return Role(TARGET, shift=shift.flatten())
        first, second = map(recognition.responses, (before, now))
        unrelated = recognition.unrelated_axes(first, second, precision)
        block = self._blocks.get(name)
        if block is None:
            return replace(role, confirmed=True)
        samples, axis, doubtful = recognition.classify(block, self._graph, unrelated)
        if doubtful:
            taken = "a row for each sample" if samples else "means over the batch"
            warnings.warn(_DOUBT.format(name, taken), stacklevel=2)
        elif not samples and self._relaxes and (~changed & (now[0] != 0)).any():
            warnings.warn(_MIXED.format(name), stacklevel=2)
        return Role(self._kind(samples), axis=axis)

    def _unchanged(self, name: str, role: Role) -> Role | None:
        patient = role.steady < PATIENCE and not self._point.batch.whole
        if patient or not self._may_become_exact(name):
            return replace(role, steady=role.steady + 1 if patient else 0)
        return (
            Role(FIXED) if isinstance(self._point.contents.declared.get(name), PerSample) else None
        )

    def _may_become_exact(self, name: str) -> bool:
        """Each chunk and rank has samples of its own, and a network's rows would be slow."""
        point, parameters, role = self._point, self._problem.parameters, self._roles.get(name)
        declared = point.contents.declared.get(name)
        if role is None or role.kind != SAMPLES:
            return not isinstance(declared, Expectation) or name in layout.spans(point.values.slots)
        alone = len(point.batch.pieces) == self._problem.ranks.size == 1
        grown = point.batch.whole and layout.is_inequality(name)
        if alone and not (is_layered if grown else is_network)(parameters):
            return True
        return declared is None and not self._shows_data(name)

    def _shows_data(self, name: str) -> bool:
        if (block := self._blocks.get(name)) is None:
            return False
        shares = recognition.shares_with_the_loss(block, self._graph)
        return (
            shares or recognition.reads_data(block, self._graph) or recognition.is_by_sample(block)
        )

    def _after_comparison(self, changed: list[str], last: ConstraintRecord) -> None:
        """For the blocks that the solver holds, whose values it left at the last step's end."""
        slots, values = self._point.values.slots, self._point.values.constraints
        spans, suspects = layout.spans(slots), []
        ends = None if last.values is None else layout.moved(last.slots, slots, last.values)
        shifts = {} if ends is None else {n: (values - ends)[spans[n][0]] for n in changed}
        for name, shift in shifts.items():
            role, declared = self._roles.get(name), self._declared.get(name)
            if isinstance(declared, Expectation):
                self._roles[name] = Role(MEAN)
            elif declared is not None or (role and role.kind == POINTS):
                self._roles[name] = Role(self._kind(samples=True))
            elif role is None:
                suspects.append(name)
            elif role.kind != TARGET:
                self._roles[name] = replace(role, steady=0)
            elif _continues(role, shift) or name in self._point.contents.computed:
                self._roles[name] = Role(TARGET, not self._problem.verify, shift=shift)
            else:  # noise turns back at once, and a schedule seldom does
                self._roles[name] = Role(MEAN, confirmed=False)
        if suspects:
            self._adopt({name: self._guess(name, shifts[name]) for name in suspects})
        quiet = [n for n, r in self._roles.items() if n in spans and n not in changed]
        if quiet := [n for n in quiet if self._roles[n].confirmed and self._roles[n].kind != FIXED]:
            present = layout.marked(slots, values != 0)
            there = [n for n in quiet if n in present or self._roles[n].kind == TARGET]
            self._adopt({name: self._unchanged(name, self._roles[name]) for name in there})

    def _guess(self, name: str, shift: Tensor | None) -> Role:
        """A function is presumed to be of the weights, unless it reads data and has always changed."""
        block = self._blocks.get(name)
        if block is None:
            return Role(MEAN, confirmed=False)
        early = self._state.clock.step <= 1 and self._shows_data(name)
        if name in self._point.contents.computed and not early:
            return Role(TARGET, confirmed=False, shift=shift)
        samples, axis, _ = recognition.classify(block, self._graph)
        samples |= self._fits_points and recognition.is_by_sample(block)
        return Role(self._kind(samples), confirmed=False, axis=axis, shift=shift)

    def _after_new_layout(self, old: Slots) -> None:
        """One batch cannot tell, and meeting a noisy row exactly could throw the weights far."""
        point, state, slots = self._point, self._state, self._point.values.slots
        whole = [layout.with_means(own) for own in (old, slots)]
        known = layout.spans(whole[0]).keys() | self._earlier.by_name
        new = [name for name in layout.spans(slots) if name not in known]
        found: dict[str, Role | None] = {}
        if state.clock.noisy and old:
            plain = [name for name in new if name not in point.contents.computed]
            plain = [name for name in plain if not self._relaxes or self._shows_data(name)]
            found = {n: Role(MEAN) if n in self._declared else self._guess(n, None) for n in plain}
        elif self._presumes_noise():
            found = {n: self._guess(n, None) for n in new if self._is_presumed(n)}
        if self._problem.ranks.size > 1:
            found |= self._split_over_ranks(new)
        if self._iteration.batch_changes and (resized := layout.resized(whole)):
            found |= _of_samples(self._graph, resized)
        if self._adopt(found) and not state.clock.step:
            state.clock = state.clock.after_change()

    def _presumes_noise(self) -> bool:
        """As a network's first step does of the loss."""
        point, first = self._point, not self._state.clock.step
        suits = point.values.residuals is None and not point.batch.whole
        return first and suits and is_network(self._problem.parameters)

    def _is_presumed(self, name: str) -> bool:
        if (block := self._blocks.get(name)) is None:
            return False
        plain = name not in self._point.contents.computed
        shares = recognition.shares_with_the_loss(block, self._graph)
        return shares or (plain and recognition.reads_data(block, self._graph))

    def _split_over_ranks(self, names: list[str]) -> dict[str, Role | None]:
        """The blocks in which each rank has rows for samples of its own. Their mean means nothing."""
        candidates = _of_samples(self._graph, names)
        local = {name: as_real(self._blocks[name].detach()).cpu()[None] for name in candidates}
        first, second, *_ = self._problem.ranks.share(local)
        unrelated = partial(recognition.unrelated_axes, precision=self._point.precision)
        both = [name for name in local if _fits(first.get(name), second.get(name))]
        differ = [name for name in both if not torch.equal(first[name], second[name])]
        return {n: candidates[n] for n in differ if unrelated(first[n], second[n])}

    def _count_short(self) -> dict[str, int]:
        names = self._point.short
        short = self._earlier.counting_short(names)
        if reshaped := [n for n in names if n in self._declared and n in self._earlier.short]:
            raise ValueError(_RESHAPED.format(reshaped[0]))
        for name in names:
            if name in self._declared:  # so that a second time soon after shows
                short[name] = -MOSTLY_SHORT
            elif name in self._blocks and _of_samples(self._graph, [name]):
                self._roles[name] = Role(SAMPLES)
            elif short.get(name, 0) >= MOSTLY_SHORT:
                warnings.warn(_UNNAMED.format(name), stacklevel=2)
                self._roles[name] = Role(SAMPLES)
        return short

    @property
    def _fits_points(self) -> bool:
        """Gauss-Newton steps fit the many points of an equation well."""
        ill_conditioned = self._state.method_choice.ill_conditioned
        return ill_conditioned and self._point.values.residuals is not None

    def _kind(self, samples: bool) -> str:
        return MEAN if not samples else POINTS if self._fits_points else SAMPLES

    @cached_property
    def _relaxes(self) -> bool:
        layered = is_layered(self._problem.parameters)
        least_squares = self._point.values.residuals is not None
        return relaxes_means(self._iteration.options, layered, least_squares)

    def _relaxed(self, roles: dict[str, Role]) -> dict[str, tuple[str, int]]:
        """What an `Arrangement` makes of these roles, beyond the declarations."""
        kinds = (SAMPLES, MEAN) if self._relaxes else (SAMPLES,)
        return {
            name: (role.kind, role.axis)
            for name, role in roles.items()
            if (role.kind in (FIXED, POINTS) if name in self._declared else role.kind in kinds)
        }

    def _findings(self) -> list[str]:
        old, lines = self._earlier.by_name, dict[tuple[str | None, bool], list[str]]()
        for name in old | self._roles:
            before, role = old.get(name), self._roles.get(name)
            now = (role.kind, role.confirmed) if role else (None, True)
            same = before and before.kind == now[0] and (before.confirmed or not now[1])
            if not same:
                lines.setdefault(now, []).append(name)
        return [
            f"{DESCRIPTIONS[kind]}{'' if confirmed else ', it seems'}: {listed(names)}."
            for (kind, confirmed), names in lines.items()
        ]

    def _reformulation(self) -> Reformulation:
        roles = RoleRecord(self._roles, self._earlier.short)
        formulation = replace(self._state.formulation, roles=roles)
        return Reformulation(formulation, Change(0), " ".join(self._findings()))

    def _without_first_units(self, new: Reformulation) -> Reformulation:
        """Those came of one batch's curvature, which is blind to the samples that it lacked."""
        if self._state.formulation.scaling.changed or self._state.clock.step != 1:
            return new
        formulation = replace(new.formulation, scaling=Scaling())
        return new._replace(formulation=formulation, change=Change.FORMULATION)

    def _mark_estimated(self, before: State, marks: Tensor | None) -> None:
        """Tell the SQP step which of its rows come from the batch."""
        state, slots, like = self._state, self._point.values.slots, self._point.position
        names = state.formulation.roles.named(MEAN, POINTS) & layout.spans(slots).keys()
        if not (names and self._iteration.noisy):
            state.estimator = KalmanEstimator()
            return
        old, known = before.constraints.slots, before.estimator
        changed = (
            layout.added(old, slots, like) if old != slots else torch.zeros_like(like[:1]).bool()
        )
        known = known if old == slots else known.rearranged(old, slots)
        changed = changed if marks is None else changed | marks
        state.estimator = known.marking(changed, layout.selected(slots, names, like))


def listed(names: list[str]) -> str:
    rest = len(names) - FEW_NAMES
    return ", ".join(names[:FEW_NAMES]) + f" and {rest} more" * (rest > 0)


def _of_samples(graph: Graph, names: Collection[str]) -> dict[str, Role | None]:
    """By the graph alone, for blocks whose shape or values have shown that they follow the batch."""
    contents, found = graph.outputs.contents, dict[str, Role | None]()
    for name, block in contents.blocks:
        if name in names and name not in contents.declared and block.requires_grad:
            samples, axis, _ = recognition.classify(block, graph)
            found |= (
                {name: Role(SAMPLES, axis=axis)}
                if samples or recognition.is_by_sample(block)
                else {}
            )
    return found


def _continues(role: Role, shift: Tensor) -> bool:
    last = role.shift
    return last is not None and last.numel() == shift.numel() and bool(last @ shift.flatten() > 0)


def _fits(one: Tensor | None, other: Tensor | None) -> bool:
    return one is not None and other is not None and one.shape == other.shape
