"""Marking a computation whose rows depend on one point each."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..runtime.cleanup import setting
from ..runtime.internals import version_of
from ..runtime.replay import Draws

CHUNK_POINTS = 16384  # bounds the graph that is held at once, yet fills a GPU
CPU_CHUNK = 512  # points: the activations of so many stay in a CPU's cache
_MARK = "_trsqp_recipe"
PointFunction = Callable[..., Any]  # of the model, and tensors with one row a point

# While a step that uses only some points calls the closure, this stands in for `evaluate`.
Evaluator = Callable[[PointFunction, nn.Module, tuple[Tensor, ...]], Tensor]
EVALUATOR: ContextVar[Evaluator | None] = ContextVar("evaluator", default=None)


@dataclass(frozen=True)
class Recipe:
    """How to compute the values again, a chunk at a time."""

    function: PointFunction
    model: nn.Module
    chunks: list[tuple[Tensor, ...]]
    draws: list[Draws]

    def run(self, *tensors: Tensor) -> Tensor:
        return run(self.function, self.model, tensors)


def run(fn: PointFunction, model: nn.Module, tensors: Sequence[Tensor]) -> Tensor:
    """One checked call of the user's function."""
    # Views, so that a function that calls requires_grad_() leaves the user's points alone.
    result = fn(model, *(tensor.view_as(tensor) for tensor in tensors))
    parts = result if isinstance(result, (tuple, list)) else [result]
    _check_rows(parts, len(tensors[0]), "The function given to per_point must return")
    if isinstance(result, Tensor):
        return result
    return torch.cat([part.flatten(1) if part.dim() > 1 else part[:, None] for part in parts], 1)


def per_point(fn: PointFunction, model: nn.Module, *tensors: Tensor) -> Tensor:
    """`fn(model, *tensors)`, with the promise that row i depends on point i alone.

    The promise lets one backward pass give the whole Jacobian. Hand the result straight to
    `MeanSquare` or a constraint slot, because a tensor computed from it is an ordinary one.
    If `fn` returns several tensors, they become the columns of one. In a step that uses only
    some of the points, the others are evaluated if the result is used in any other way.

    >>> model, points = nn.Linear(2, 1), torch.rand(5, 2)
    >>> per_point(lambda model, z: model(z) - z[:, :1], model, points).shape
    torch.Size([5, 1])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"per_point's model is a {type(model).__name__}. Pass an nn.Module, and put several "
            "networks in an nn.ModuleList."
        )
    sized = tensors and isinstance(tensors[0], Tensor) and tensors[0].dim()
    _check_rows(tensors, len(tensors[0]) if sized else -1, "per_point takes")
    evaluator = EVALUATOR.get() or evaluate
    with setting(EVALUATOR, None):  # a call inside `fn` is part of this one
        return evaluator(fn, model, tensors)


def evaluate(fn: PointFunction, model: nn.Module, tensors: tuple[Tensor, ...]) -> Tensor:
    """The values at all points, marked with their recipe."""
    chunks = list(zip(*(tensor.split(CHUNK_POINTS) for tensor in tensors), strict=True))
    recipe, pieces = Recipe(fn, model, chunks, []), []
    for chunk in chunks:
        recipe.draws.append(Draws(tensors[0].device))
        if len(chunks) == 1:
            pieces.append(recipe.run(*chunk))
        else:  # keep no activations: they are recomputed chunk by chunk when they are needed
            pieces.append(checkpoint(recipe.run, *chunk, use_reentrant=False))
    values = torch.cat(pieces)
    if not values.is_inference():
        setattr(values, _MARK, (recipe, version_of(values)))
    return values


def _check_rows(tensors: Sequence[object], count: int, subject: str) -> None:
    shapes = [tuple(t.shape) if isinstance(t, Tensor) else type(t).__name__ for t in tensors]
    if not shapes or any(shape[:1] != (count,) for shape in shapes):
        raise ValueError(f"{subject} one or more tensors with one row a point, but got {shapes}.")


def recipe_of(values: Tensor) -> Recipe | None:
    """The recipe, if `values` is a `per_point` result that has not been changed in place."""
    recipe, version = getattr(values, _MARK, (None, None))
    return recipe if recipe is not None and version == version_of(values) else None
