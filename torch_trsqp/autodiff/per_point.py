"""Marking a computation whose rows depend on one point each."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..runtime.cleanup import setting
from ..runtime.device import rows_of
from ..runtime.internals import refuses_checkpoints, version_of
from .evaluation import Evaluation, PointFunction, check_rows, run

CHUNK_POINTS = 16384  # bounds the graph that is held at once, yet fills a GPU
CPU_CHUNK = 512  # points: the activations of so many stay in a CPU's cache
PROBED_POINTS = 32  # enough to show a coupling or a poor conditioning, and cheap
_MARK = "_trsqp_recipe"

# While a step that uses only some points calls the closure, this stands in for `evaluate`.
Evaluator = Callable[[PointFunction, nn.Module, tuple[Tensor, ...]], Tensor]
EVALUATOR: ContextVar[Evaluator | None] = ContextVar("evaluator", default=None)


class Recipe(NamedTuple):
    """How the values were computed. The `probe` is the only chunk, or a few points of all."""

    chunks: list[Evaluation]
    probe: Evaluation


def per_point(fn: PointFunction, model: nn.Module, *tensors: Tensor) -> Tensor:
    """`fn(model, *tensors)`, with the promise that row i depends on point i alone.

    The promise lets two backward passes give the whole Jacobian. Hand the result straight to
    `MeanSquare` or a constraint slot, because a tensor computed from it is an ordinary one.
    If `fn` returns several tensors, they become the columns of one. In a step that uses only
    some of the points, the others are evaluated if the result is used in any other way.

    Use it for any term of over about a hundred rows. It may use `torch.autograd.grad`,
    `torch.func`, masks, hooks, parametrizations and trainable tensors outside the model.

    - `fn` may be called on any part of the points. So pass all that has a row a point in `tensors`,
      draw no random numbers, and put several networks in one `nn.ModuleList`.
    - Coupled rows, as from BatchNorm in training mode or a mean over the points, are an error.
    - With complex weights, or a hook that clips gradients, it warns and uses plain autograd.
    - A parametrization is differentiated for each drawn row, so `orthogonal` is slow. So are cuDNN
      RNNs, and a scripted model unless it runs under `torch.jit.optimized_execution(False)`.
    - Over 16,384 points are evaluated in chunks and recomputed, so `fn` must not change meanwhile:
      bind a loop's variable, as in `lambda model, z, k=k: ...`.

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
    check_rows(tensors, len(tensors[0]) if sized else -1, "per_point takes")
    evaluator = EVALUATOR.get() or evaluate
    with setting(EVALUATOR, None):  # a call inside `fn` is part of this one
        return evaluator(fn, model, tensors)


def evaluate(fn: PointFunction, model: nn.Module, tensors: tuple[Tensor, ...]) -> Tensor:
    """The values at all points, marked with their recipe."""
    if len(tensors[0]) > CHUNK_POINTS:
        values, recipe = _in_chunks(fn, model, tensors)
    else:
        whole = Evaluation(fn, model, tensors)
        values, recipe = whole.rows.clone(), Recipe([whole], whole)
    if not values.is_inference():
        setattr(values, _MARK, (recipe, version_of(values)))
    return values


def _in_chunks(
    fn: PointFunction, model: nn.Module, tensors: tuple[Tensor, ...]
) -> tuple[Tensor, Recipe]:
    """Keep no activations, and compute them again when they are needed.

    That would be silently wrong for a function that couples the points, or changes meanwhile.
    """
    parts = zip(*(tensor.split(CHUNK_POINTS) for tensor in tensors), strict=True)
    chunks = [_checkpointed(fn, model, part) for part in parts]
    values, points = torch.cat([chunk.rows for chunk in chunks]), spread_over(len(tensors[0]))
    random = chunks[0].draws.were_used()
    with chunks[0].draws.replayed():
        probe = Evaluation(fn, model, rows_of(tensors, points))
    probe.require_uncoupled(None if random else rows_of([values], points)[0])
    if values.requires_grad:
        check_once = cache(probe.require_unchanged)
        values.register_hook(lambda _: check_once())
    return values, Recipe(chunks, probe)


def _checkpointed(fn: PointFunction, model: nn.Module, tensors: tuple[Tensor, ...]) -> Evaluation:
    try:
        return Evaluation(fn, model, tensors, partial(checkpoint, run, use_reentrant=False))
    except RuntimeError as error:
        if not refuses_checkpoints(error):
            raise
    return Evaluation(fn, model, tensors)


def spread_over(count: int) -> Tensor:
    """The places of `PROBED_POINTS` among so many."""
    return torch.arange(PROBED_POINTS, device="cpu") * count // PROBED_POINTS


def recipe_of(values: Tensor) -> Recipe | None:
    """The recipe, if `values` is a `per_point` result that has not been changed in place."""
    recipe, version = getattr(values, _MARK, (None, None))
    return recipe if recipe is not None and version == version_of(values) else None
