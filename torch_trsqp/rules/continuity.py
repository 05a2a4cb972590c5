"""Relating a step to the last one: are these the same weights, and is this the same problem?"""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..batches.pooling import Values
from ..capacity import Capacity
from ..linalg.host import epsilon, to_host
from ..options import Options
from ..problem.point import Point
from ..problem.problem import Problem
from ..records import rebuild
from ..sampling import RowSampler
from ..state import Context, State

LONGEST_GAP = 10  # changes that come this few steps apart are noise, not a new problem


def begin_step(
    problem: Problem, options: Options, state: State, longest_step: float, cache: dict[str, Any]
) -> Context:
    """Bring the state in line with the parameters as they are now."""
    parameters = problem.parameters
    position = parameters.position
    if state.signature != parameters.signature:
        _align_ranks(problem, state)
        state.signature, state.shift = parameters.signature, None
        for group in ("weights", "constraints", "progress"):
            state.forget(group)
        cache.clear()
    elif state.position is not None and not _alike(state.position, position):
        if state.position.dtype != position.dtype:  # what was judged at the old precision is void
            state.forget("progress")
            state.radius, state.tangential_radius, state.loss = None, torch.inf, None
            state.subsampling = None
        moved = tree_map_only(Tensor, lambda tensor: _like(tensor, position), asdict(state))
        vars(state).update(vars(rebuild(State, moved)))
        cache.clear()
    return Context(problem, options, state, longest_step, cache)


def _alike(first: Tensor, second: Tensor) -> bool:
    return (first.device, first.dtype) == (second.device, second.dtype)


def _like(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)


def _align_ranks(problem: Problem, state: State) -> None:
    """Start every rank from the first one's weights, seed and order of rows."""
    ranks, parameters, sampler = problem.ranks, problem.parameters, problem.sampler
    if ranks.size == 1:
        return
    order = sampler.state_dict() if isinstance(sampler, RowSampler) else None
    shared = ranks.share((parameters.spans, state.seed, order))
    if any(spans != parameters.spans for spans, _, _ in shared):
        raise ValueError("The ranks have different parameters. Build the same model on each.")
    _, state.seed, order = shared[0]
    if isinstance(sampler, RowSampler):
        sampler.load_state_dict(order)
    parameters.stand_at(ranks.from_first(parameters.position))


def observe(point: Point, context: Context) -> bool:
    """Compare `point` with what the last step left, and say whether it is known to be the same.

    Changing batches show for free: at unchanged weights the loss is not what it was.
    """
    state, values = context.state, point.values
    reshaped = state.slots != values.slots
    if reshaped:
        state.slots = values.slots
        state.forget("constraints")
    if state.position is None or state.loss is None:
        return False

    loss_changed, rows, rows_changed, moved = _compare(values, point, state)
    if moved:  # by the user, so the comparison is made where the last step ended
        values, state.last_step = point.problem.values(point.batch, state.position), None
        loss_changed, rows, rows_changed, _ = _compare(values, point, state)

    changed = loss_changed or rows_changed
    if changed:
        gap, state.last_change = state.step - state.last_change, state.step
        if gap <= LONGEST_GAP:
            state.noisy_until = state.step + 2 * gap + 1
    if state.step >= state.noisy_until:
        state.noisy_rows = state.filtered = None
    elif rows_changed:
        state.noisy_rows = rows if state.noisy_rows is None else rows | state.noisy_rows

    same = not (changed or moved or reshaped)
    if not same:
        if state.status != "running" or state.step >= state.noisy_until:
            state.radius, state.tangential_radius = None, torch.inf
            state.merits, state.capacity = (), Capacity()
        if state.status != "running":
            state.noise_radius = None
        state.forget("progress")
        context.cache.clear()
    return same


def _compare(values: Values, point: Point, state: State) -> tuple[bool, Tensor, bool, bool]:
    """Whether the loss differs, which rows do and whether any does, and whether the weights do."""
    assert state.loss is not None and state.position is not None
    rounding = 64 * epsilon(point.position)
    differs = ~((values.loss - state.loss).abs() <= rounding * abs(state.loss))
    rows = torch.zeros_like(values.constraints, dtype=torch.bool)
    if state.constraints is not None and state.constraints.shape == rows.shape:
        size = state.constraints.abs() + (0 if state.row_scale is None else state.row_scale)
        rows = (values.constraints - state.constraints).abs() > rounding * size
    flags = to_host(differs, rows.any(), point.position.ne(state.position).any())
    return bool(flags[0]), rows, bool(flags[1]), bool(flags[2])


def is_noisy(point: Point, state: State) -> bool:
    """Whether the next step is expected to see another problem than this one."""
    sampled = point.batch.size is not None and not point.batch.whole
    return sampled or state.step < state.noisy_until
