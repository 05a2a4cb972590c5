"""Giving each row of a fused layer's input its own view of the layer's weights.

Such a layer's backward sums over the rows inside one kernel. Through the views, the sum is a node
of its own, before which the points' gradients are still apart.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..runtime import internals

# For each function, the dimensions of its input that make one row, from its arguments.
ROW_DIMENSIONS: dict[Any, Callable[..., int]] = {
    getattr(functional, name): rule
    for names, rule in (
        (("layer_norm", "rms_norm"), lambda _, shape, *rest: len(shape)),
        (("embedding",), lambda *_: 0),
        (("group_norm", "batch_norm", "prelu"), lambda *_: 1),
        (("conv1d", "conv_transpose1d"), lambda *_: 2),
        (("conv2d", "conv_transpose2d"), lambda *_: 3),
        (("conv3d", "conv_transpose3d"), lambda *_: 4),
    )
    for name in names
}


class _Unfused(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return internals.unfused(func)(*args, **kwargs or {})


def in_full_precision(model: nn.Module, points: Tensor) -> AbstractContextManager[Any]:
    """CUDA's fused weight norm has only about seven digits, in float64 too."""
    double = points.is_cuda and points.dtype == torch.float64
    names = (name for name, _ in model.named_parameters()) if double else ()
    return _Unfused() if any(map(internals.is_normed_weight, names)) else nullcontext()


class ByRows(TorchFunctionMode):
    """Within it, fused layers use the views."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in ROW_DIMENSIONS or not args or kwargs.get("training") or kwargs.get("sparse"):
            return internals.unfused(func)(*args, **kwargs)
        rows, (rest, structure) = args[0], internals.tree_flatten((args[1:], kwargs))
        trained = [n for n, own in enumerate(rest) if isinstance(own, Tensor) and own.requires_grad]
        if not (trained and rows.dim() > ROW_DIMENSIONS[func](*args) and len(rows)):
            return func(*args, **kwargs)

        def of_row(row: Tensor, views: dict[int, Tensor]) -> Tensor:
            own = [views.get(number, argument) for number, argument in enumerate(rest)]
            others, options = internals.tree_unflatten(own, structure)
            return func(row[None], *others, **options)[0]

        views = {number: rest[number].expand(len(rows), *rest[number].shape) for number in trained}
        return torch.vmap(of_row)(rows, views)
