"""Finding out what the constraints that change are, and withdrawing that when it no longer holds.

A change, or a new constraint under noise, makes a guess. The next step confirms or corrects it, by
comparing its own closure with a `Witness` of the last one.
"""

import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..curvature.kronecker import is_network
from ..duals.arrangement import relaxes_means
from ..duals.estimator import KalmanEstimator
from ..duals.recognition import Signs
from ..duals.roles import FIXED, MEAN, POINTS, SAMPLES, TARGET, Role, RoleFindings, RoleRecord
from ..duals.slopes import nudge_size
from ..duals.witness import Testimony, Witness
from ..formulation.review import Reformulation
from ..formulation.scaling import FIRST_REVIEW, Scaling, is_layered
from ..problem import layout
from ..problem.batch import Batch
from ..problem.declarations import Expectation, PerSample
from ..problem.history import LONGEST_GAP, PATIENCE, ConstraintRecord
from ..problem.layout import Slots
from ..runtime.change import Change
from ..solvers.base import Iteration

MOSTLY_SHORT = 16  # more batches with a row missing than with all, which is no longer chance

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


def reconcile(iteration: Iteration, batch: Batch, layouts: list[Slots]) -> Reformulation | None:
    """A layout that all chunks and ranks can share, if there is one."""
    state, problem = iteration.state, iteration.problem
    earlier, whole = state.formulation.roles, list(map(layout.with_means, layouts))
    found, learnt = RoleFindings(earlier, problem.ranks), dict[str, object]()
    if resized := layout.resized(whole):
        pieces = (
            Signs(partial(problem.graph, piece)).of_samples(resized) for piece in batch.pieces
        )
        found.adopt({name: role for piece in pieces for name, role in piece.items()})
        if not (reason := " ".join(found.lines())):
            return None
    else:
        slots, old = layout.union(layouts), state.constraints.slots
        everywhere = set.intersection(*(set(layout.spans(own)) for own in whole))
        lacking = [n for n in layout.spans(layout.with_means(slots)) if n not in everywhere]
        found.roles = dict.fromkeys(lacking, Role(MEAN)) | found.roles
        known = state.estimator.holding_open(old, slots, layouts, problem.parameters.position)
        if slots == old and known.kept(slots) == state.estimator.kept(slots):
            return None
        reason = "Some chunks or ranks lack some constraints, which count as absent there."
        learnt = {"constraints": ConstraintRecord(slots), "estimator": known}
    formulation = replace(state.formulation, roles=RoleRecord(found.roles, earlier.short))
    return Reformulation(formulation, Change.LAYOUT, reason, learnt)


def review_roles(iteration: Iteration) -> Reformulation | None:
    """After the step's first call has been compared with the last step's end."""
    point, before = iteration.start, iteration.before
    slots, roles = point.values.slots, before.formulation.roles
    held = not layout.spans(slots).keys().isdisjoint(roles.by_name)
    changed = slots != before.constraints.slots or iteration.comparison.rows is not None
    pending = roles.witness or roles.short or point.short or before.estimator.rows is not None
    return _RoleReview(iteration).run() if held or changed or pending else None


def leave_witness(iteration: Iteration, step: Tensor | None) -> None:
    """At the end of `step`, of the guesses and of relaxed blocks that may have stopped changing."""
    state, point, problem = iteration.state, iteration.point, iteration.problem
    roles = state.formulation.roles
    if point is None or not roles.by_name:
        return
    relaxed = layout.tags(point.values.slots).keys() - layout.spans(point.values.slots).keys()
    guesses = [name for name, role in roles.by_name.items() if not role.confirmed]
    regular = problem.verify or point.batch.whole
    due = [n for n, role in roles.by_name.items() if n in relaxed and (regular or role.steady)]
    names = guesses + list(filter(_RoleReview(iteration).may_become_exact, due)) if due else guesses
    if not ((guesses or due) and any(problem.ranks.share(bool(names)))):
        return
    with problem.parameters.moved(torch.zeros_like(point.position) if step is None else step):
        end = problem.parameters.read()
    witness = Witness.of(point, names, end, nudge_size(point) if guesses else 0.0)
    state.formulation = replace(state.formulation, roles=replace(roles, witness=witness))


class _RoleReview:
    def __init__(self, iteration: Iteration) -> None:
        self._iteration, self._state, self._point = iteration, iteration.state, iteration.start
        self._earlier, self._problem = self._state.formulation.roles, iteration.problem
        self._found = RoleFindings(self._earlier, self._problem.ranks)
        self._roles, self._slots = self._found.roles, self._point.values.slots
        self._signs = Signs(self._point.graph)
        self._least_squares = self._point.values.residuals is not None
        layered = is_layered(self._problem.parameters)
        self._relaxes = relaxes_means(iteration.options, layered, self._least_squares)

    def run(self) -> Reformulation | None:
        iteration, state, marks = self._iteration, self._state, self._iteration.comparison.rows
        for name, kind in self._point.declared.items():
            if kind is PerSample:
                self._roles.setdefault(name, Role(SAMPLES))
        judged = self._hear_witness()
        changed = [] if marks is None else layout.marked(self._slots, marks)
        # A worst row says too little. If its set changes again, there will be all the rows.
        changed = [name for name in changed if name not in layout.summaries(self._slots)]
        self._after_changes([name for name in changed if name not in judged])
        old = iteration.before.constraints.slots
        compared = [name for name in layout.spans(self._slots) if name in layout.spans(old)]
        self._after_calm([name for name in compared if name not in changed])
        if old != self._slots:
            self._after_new_layout(old)
        roles = RoleRecord(self._roles, self._count_short())
        if self._relaxed(self._roles) == self._relaxed(self._earlier.by_name):
            iteration.events.extend(self._found.lines())
            state.formulation = replace(state.formulation, roles=roles)
            state.estimator = self._estimator()
            return None
        formulation, change = replace(state.formulation, roles=roles), Change(0)
        if 0 < state.clock.step < FIRST_REVIEW and formulation.scaling.changed == 0:
            # Those units came of one batch's curvature, which is blind to the samples it lacked.
            formulation, change = replace(formulation, scaling=Scaling()), Change.FORMULATION
        reason = " ".join(self._found.lines())
        return Reformulation(formulation, change, reason, {"clock": state.clock})

    def _hear_witness(self) -> set[str]:
        """A guess of which this batch says nothing stands."""
        iteration, point, witness = self._iteration, self._point, self._earlier.witness
        there = iteration.before.endpoint.position if iteration.comparison.moved else point.position
        if witness is None or there is None:
            return set()
        verdicts = {n: self._judged(n, own) for n, own in witness.heard(point, there).items()}
        self._roles |= {
            n: Role(r.kind, axis=r.axis) for n, r in self._roles.items() if not r.confirmed
        }
        return self._found.adopt(verdicts)

    def _judged(self, name: str, testimony: Testimony) -> Role | None:
        role, changed = self._earlier.by_name[name], testimony.changed().any()
        if role.confirmed:
            return replace(role, steady=0) if changed else self._unchanged(name, role)
        if testimony.has_same_jacobian():
            if not changed:  # though it may have changed once
                return None if role.shift is None else Role(TARGET, steady=1, shift=role.shift)
            if name in self._point.computed or role.is_continued_by(testimony.shift):
                return Role(TARGET, shift=testimony.shift)
        samples, axis, doubtful = self._signs.classify(name, testimony.unrelated_axes())
        if doubtful:
            taken = "a row for each sample" if samples else "means over the batch"
            warnings.warn(_DOUBT.format(name, taken), stacklevel=2)
        elif self._relaxes and not samples and testimony.is_mixed():
            warnings.warn(_MIXED.format(name), stacklevel=2)
        return Role(self._kind(samples), axis=axis)

    def _after_changes(self, names: list[str]) -> None:
        """For blocks that the solver holds, whose values it left at the last step's end."""
        last, point, suspects = self._iteration.before.constraints, self._point, {}
        if not self._iteration.batch_changes:  # one change makes a new problem, and shows no batch
            names = [name for name in names if name in point.declared]
        if not names or last.values is None:
            return
        shifts = point.values.constraints - layout.moved(last.slots, self._slots, last.values)
        for name in names:
            role, declared = self._roles.get(name), point.declared.get(name)
            shift = shifts[layout.spans(self._slots)[name][0]]
            if declared or (role and role.kind == POINTS):
                self._roles[name] = Role(self._kind(samples=declared is not Expectation))
            elif role is None:
                suspects[name] = self._guess(name, shift)
            elif role.kind != TARGET:
                self._roles[name] = replace(role, steady=0)
            elif 0 < role.steady < LONGEST_GAP and self._signs.shows_data(name):
                samples, axis, _ = self._signs.classify(name)  # each batch serves several steps
                self._roles[name] = Role(self._kind(samples), axis=axis)
            elif role.is_continued_by(shift):
                self._roles[name] = Role(TARGET, shift=shift)
            elif name in point.computed:  # it may have begun to read the batch
                self._roles[name] = Role(TARGET, confirmed=not self._problem.verify, shift=shift)
            else:  # noise soon turns back, and a schedule seldom does
                self._roles[name] = Role(MEAN, confirmed=False)
        self._found.adopt(suspects)

    def _after_calm(self, names: list[str]) -> None:
        """A block that is absent from the batch has had no chance to change."""
        roles = {
            n: r for n in names if (r := self._roles.get(n)) and r.confirmed and r.kind != FIXED
        }
        if roles:
            present = layout.marked(self._slots, self._point.values.constraints != 0)
            there = {n: role for n, role in roles.items() if n in present or role.kind == TARGET}
            self._found.adopt({name: self._unchanged(name, role) for name, role in there.items()})

    def _unchanged(self, name: str, role: Role) -> Role | None:
        if role.steady < PATIENCE and not self._point.batch.whole:
            return replace(role, steady=role.steady + 1)
        if not self.may_become_exact(name):
            return replace(role, steady=0)
        return Role(FIXED) if self._point.declared.get(name) is PerSample else None

    def may_become_exact(self, name: str) -> bool:
        """Each chunk and rank has samples of its own, and a network's many rows would be slow."""
        point, declared = self._point, self._point.declared.get(name)
        if self._roles[name].kind != SAMPLES:
            return declared is None or name in layout.spans(self._slots)
        alone = len(point.batch.pieces) == self._problem.ranks.size == 1
        is_slow = is_layered if point.batch.whole and layout.is_inequality(name) else is_network
        fast = alone and not is_slow(self._problem.parameters)
        return fast or (declared is None and not self._signs.shows_data(name))

    def _guess(self, name: str, shift: Tensor | None = None) -> Role:
        """A function is taken to be of the weights, unless it shows data and changes at once.

        So is a simple set that does neither.
        """
        early, shows_data = self._state.clock.step <= 1, partial(self._signs.shows_data, name)
        function = name in self._point.computed and not (early and shows_data())
        if function or (name in self._state.formulation.simple and not (early or shows_data())):
            return Role(TARGET, confirmed=False, shift=shift)
        samples, axis, _ = self._signs.classify(name)
        samples |= self._kind(samples=True) == POINTS and bool(self._signs.by_graph(name))
        return Role(self._kind(samples), confirmed=False, axis=axis, shift=shift)

    def _after_new_layout(self, old: Slots) -> None:
        """One batch cannot tell, and meeting a noisy row exactly could throw the weights far."""
        point, state, signs = self._point, self._state, self._signs
        whole = [layout.with_means(own) for own in (old, self._slots)]
        known = layout.tags(old).keys() | self._earlier.by_name
        new = [name for name in layout.spans(self._slots) if name not in known]
        plain, presumed = [name for name in new if name not in point.computed], []
        first = not (state.clock.step or self._least_squares or point.batch.whole)
        if state.clock.noisy and old:
            presumed = [name for name in plain if not self._relaxes or signs.shows_data(name)]
        elif first and is_network(self._problem.parameters):  # as it presumes noise in the loss
            presumed = [n for n in new if signs.shares(n) or n in plain and signs.reads_data(n)]
        found = {n: Role(MEAN) if n in point.declared else self._guess(n) for n in presumed}
        if self._problem.ranks.size > 1:
            found |= signs.split_over(self._problem.ranks, new, point.precision)
        if self._iteration.batch_changes and (resized := layout.resized(whole)):
            found |= signs.of_samples(resized)
        if self._found.adopt(found) and not state.clock.step:
            state.clock = state.clock.after_change()

    def _count_short(self) -> dict[str, int]:
        names, declared = self._point.short, self._point.declared
        short = self._earlier.counting_short(names)
        for name in names:
            if name in declared and name in self._earlier.short:
                raise ValueError(_RESHAPED.format(name))
            if name in declared:  # once may be a new constraint, but not twice in so many steps
                short[name] = MOSTLY_SHORT
            elif short.get(name, 0) >= MOSTLY_SHORT:
                warnings.warn(_UNNAMED.format(name), stacklevel=2)
                self._roles[name] = Role(SAMPLES)
                del short[name]
        if names:  # one that was taken for means may have rows of samples after all
            self._found.adopt(self._signs.of_samples(names))
        return short

    def _kind(self, samples: bool) -> str:
        """Gauss-Newton steps fit the many points of an equation well, each batch in its turn."""
        fitted = self._least_squares and self._state.method_choice.ill_conditioned
        return MEAN if not samples else POINTS if fitted else SAMPLES

    def _relaxed(self, roles: dict[str, Role]) -> dict[str, tuple[str, int]]:
        """The roles that change what an `Arrangement` does."""
        kinds, declared = (SAMPLES, MEAN) if self._relaxes else (SAMPLES,), self._point.declared
        return {
            name: (role.kind, role.axis)
            for name, role in roles.items()
            if role.kind in ((FIXED, POINTS) if name in declared else kinds)
        }

    def _estimator(self) -> KalmanEstimator:
        """With the marks on those of the SQP step's rows that come from the batch."""
        iteration, slots, like = self._iteration, self._slots, self._point.position
        names = self._state.formulation.roles.named(MEAN, POINTS) & layout.spans(slots).keys()
        if not (names and iteration.noisy):
            return KalmanEstimator()
        old, known = iteration.before.constraints.slots, iteration.before.estimator
        changed, marks = layout.added(old, slots, like), iteration.comparison.rows
        known = known if old == slots else known.rearranged(old, slots)
        changed = changed if marks is None else changed | marks
        return known.marking(changed, layout.selected(slots, names, like))
