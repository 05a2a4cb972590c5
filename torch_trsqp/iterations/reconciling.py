"""Bringing the state in line with the parameters as they are now."""

from dataclasses import asdict

from torch import Tensor

from ..checkpoint import restore
from ..problem.history import Endpoint
from ..problem.problem import Problem
from ..runtime.cache import Cache
from ..runtime.internals import tree_map_only
from ..state import State


def reconciled(state: State, problem: Problem, cache: Cache) -> State:
    position, before = problem.parameters.position, state.endpoint.position
    before = state.rows.violations if before is None else before
    if state.trainable != problem.parameters.signature:
        state.seed, state.trainable = problem.align_ranks(state.seed), problem.parameters.signature
        state.forget_weights()
        if state.rows.violations is not None:  # or else this very step has chosen the layout
            state.forget_constraints()
        state.forget_progress()
        cache.clear()
    elif before is not None and (before.device, before.dtype) != (position.device, position.dtype):
        if before.dtype != position.dtype:  # what was judged at the old precision is void
            state.endpoint, state.adaptive.subsampling = Endpoint(), None
            state.forget_problem()
            state.forget_progress()
        state = restore(tree_map_only(Tensor, lambda own: _like(own, position), asdict(state)))
        cache.clear()
    return state


def _like(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)
