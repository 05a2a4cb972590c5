"""Finding what has changed since the last step, and telling the parts of the state."""

import math
from dataclasses import replace
from operator import gt

import torch
from torch import Tensor

from ..linalg.rounding import TINY, epsilon, irregular, largest
from ..problem.iterate import Iterate
from ..problem.layout import added, moved
from ..problem.pooling import Values
from ..problem.problem import Problem
from ..problem.repeatability import REORDERING, REPEATS, Difference, Scatter
from ..problem.sweep import values_on
from ..runtime import shards
from ..runtime.change import Change
from ..runtime.device import Readout, to_host
from ..runtime.internals import tree_map_only
from ..sampling import RowSampler
from ..solvers.base import Comparison
from ..state import State, restore


def reconciled(state: State, problem: Problem, events: list[str]) -> State:
    """A copy of the state that suits the parameters as they are now."""
    state, position = state.copy(), problem.parameters.position
    earlier = state.endpoint.position
    earlier = state.constraints.violations if earlier is None else earlier
    if state.trainable != problem.parameters.trainable:
        if state.trainable is not None:
            events.append("Other parameters are trainable, so what was learnt of them is dropped.")
        state.seed = _align_ranks(problem, state.seed)
        state.trainable = problem.parameters.trainable
        # Without violations, the layout is one that an earlier attempt at this step has chosen.
        laid_out = state.constraints.violations is None
        state.announce(Change.PARAMETERS if laid_out else Change.PARAMETERS | Change.LAYOUT)
    elif earlier is not None and earlier.dtype != position.dtype:
        events.append(f"The weights are now {position.dtype}, so the radius starts afresh.")
        state.announce(Change.PRECISION | Change.PROBLEM)
    if earlier is None or (earlier.device, earlier.dtype) == (position.device, position.dtype):
        return state

    def converted(tensor: Tensor) -> Tensor:
        return tensor.to(position) if tensor.is_floating_point() else tensor.to(position.device)

    return restore(tree_map_only(Tensor, converted, state.as_plain()))


def _align_ranks(problem: Problem, seed: int) -> int:
    """Start every rank from the first one's weights and order of rows. Returns its seed."""
    ranks, parameters, sampler = problem.ranks, problem.parameters, problem.sampler
    if ranks.size == 1:
        return seed
    order = sampler.state_dict() if isinstance(sampler, RowSampler) else None
    sizes = [shape.numel() for shape in parameters.whole_shapes]
    shared = ranks.share((sizes, seed, order))
    if any(theirs != sizes for theirs, _, _ in shared):
        raise ValueError("The ranks have different parameters. Build the same model on each.")
    _, seed, order = shared[0]
    if isinstance(sampler, RowSampler):
        sampler.load_state_dict(order)
    if not shards.active():
        own = parameters.position
        parameters.stand_at(ranks.total(torch.zeros_like(own) if ranks.index else own))
    return seed


def detect_changes(point: Iterate, state: State, events: list[str]) -> Comparison:
    """Check the step's first call, compare it with the last step's end, and tell the parts."""
    scale, now = state.row_norms, point.values
    last = state.constraints.values_nearest(now.slots, now.constraints)
    change, old = Change(0), state.constraints.slots
    if old != now.slots:
        change, scale = Change.LAYOUT, None
        if last is not None:  # new constraints count as unchanged
            last = now.constraints.where(added(old, now.slots, last), moved(old, now.slots, last))
            events.append("The constraints have other names or shapes.")
    if not state.endpoint.comparable:
        point.checked()
        state.announce(change)
        return Comparison(same=False)
    comparison, was_noisy = _compare(point, state, last, scale), state.clock.noisy
    if comparison.same and state.progress.signature and _has_other_derivatives(point, state):
        comparison = comparison._replace(same=False, changed=True)
    if comparison.changed:
        state.clock = state.clock.after_change(state.progress.ended)
    elif state.clock.step == state.clock.noisy_until:
        events.append("The values have stopped changing, so there is no more noise.")
        state.announce(Change.SETTLED)
    if comparison.same and not change:
        state.scatter = replace(state.scatter, jitter=0.0)  # the last step's call has repeated
        return comparison
    change |= Change.WEIGHTS if comparison.moved else Change.BATCH
    noisy = state.clock.noisy or point.batch.partial  # also if earlier batches happened to agree
    if state.progress.ended or not noisy:
        change |= Change.PROBLEM
        what = "The weights were moved" if comparison.moved else "The problem has changed"
        events.append(f"{what} since the last step, so the radius starts afresh.")
    elif not (was_noisy or point.batch.partial):
        events.append("The values change from step to step, which is taken for noise.")
    if not noisy:
        state.scales = state.scales.widened(point.loss, point.position_norm)
    state.announce(change)
    return comparison._replace(same=False, new_problem=Change.PROBLEM in change)


def signature(point: Iterate) -> tuple[float, ...]:
    """Of ∇f, of Gᵀu and of the Lagrangian's Hessian times v: the product with v, and the norm.

    Two problems can agree in their values, as all planes through the origin do there.
    """
    u, v = map(irregular, (point.values.constraints, point.position))
    of_constraints = point.constraint_jacobian.apply_transpose(u) if len(u) else 0 * v
    vectors = point.gradient, of_constraints, point.hessian(u)(v)
    return tuple(to_host(*(v @ vector for vector in vectors), *map(Tensor.norm, vectors)))


def _has_other_derivatives(point: Iterate, state: State) -> bool:
    old, new = state.progress.signature, signature(point)
    sizes = [old[3] + old[5] * point.position_norm, *old[4:]] * 2  # a gradient's terms may cancel
    allowed = min(REORDERING * point.precision, point.precision**0.5)
    return any(abs(a - b) > allowed * size for a, b, size in zip(old, new, sizes, strict=True))


class _Gap:
    """How `values` differ from an earlier `loss` and `constraints`. It is read when first used."""

    def __init__(
        self, values: Values, loss: float | None, constraints: Tensor | None, scale: Tensor | None
    ) -> None:
        self._loss, self.rows = loss, values.constraints
        if constraints is None or constraints.shape != self.rows.shape:
            constraints = self.rows
        if constraints is self.rows or (self.rows.is_cpu and self.rows.equal(constraints)):
            self.rows = self.rows[:0]  # as most often, and quickly
        else:
            size = constraints.abs() if scale is None else constraints.abs() + scale
            self.rows = ((values.constraints - constraints).abs() / size).nan_to_num(0.0)
        self._readout = Readout(values.loss, largest(self.rows))

    def difference(self) -> Difference:
        """A loss that the last step did not measure is taken to have changed, as others did."""
        now, rows = self._readout.numbers
        if self._loss is None or not math.isfinite(now):
            return math.inf, rows
        return abs(now - self._loss) / max(abs(self._loss), TINY), rows


def _compare(point: Iterate, state: State, last: Tensor | None, scale: Tensor | None) -> Comparison:
    """Changing batches show for free: at unchanged weights the loss is not what it was."""
    problem, endpoint, precision = point.problem, state.endpoint, epsilon(point.position)
    unmoved = Readout(endpoint.is_at(point.position))
    gap = _Gap(point.values, endpoint.loss, last, scale)
    point.checked()  # only now, so that one wait for the device serves all three
    if was_moved := not unmoved.numbers[0]:
        if endpoint.position is None:  # nothing tells the user's move from a change of the problem
            return Comparison(same=False, moved=True, changed=True)
        values = values_on(problem, point.batch, problem.parameters.standing_at(endpoint.position))
        gap = _Gap(values, endpoint.loss, last, scale)

    def repeat() -> Difference:
        again = values_on(problem, point.batch)
        return _Gap(again, point.loss, point.values.constraints, scale).difference()

    fall = max(1.0, state.scales.first_loss / max(abs(endpoint.loss or 0.0), TINY))
    expected = point.batch.partial or (state.clock.noisy and not problem.verify)
    if state.scatter.may_explain(gap.difference(), precision, fall, expected):
        state.scatter = state.scatter.measured(repeat, precision, fall)
    elif state.scatter.loss and (was_moved or state.scatter.is_outdated_by(gap.difference())):
        state.scatter = Scatter(jitter=state.scatter.jitter)
        return _compare(point, state, last, scale)
    limits = state.scatter.limits(precision)
    in_loss, in_rows = map(gt, gap.difference(), limits)
    # A young network's loss can be that close on two batches, and a Newton step would be dear.
    if endpoint.checksum is not None and state.clock.step == 1 and not in_loss:
        in_loss = gap.difference()[0] > 0 and not any(repeat()[0] for _ in range(REPEATS))
    changed, marks = in_loss or in_rows, gap.rows > limits[1] if in_rows else None
    return Comparison(not (was_moved or changed), was_moved, changed, marks)
