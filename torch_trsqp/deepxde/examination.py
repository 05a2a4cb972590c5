"""Examining a model, at its own weights: which terms can be evaluated point by point."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..autodiff.per_point import PROBED_POINTS
from ..runtime.cleanup import Cleanup
from ..runtime.internals import is_batch_norm, is_out_of_memory
from .residuals import Points, Residual


class LossTerm(NamedTuple):
    number: int | None  # a condition's, or None for all the equations
    name: str
    widths: tuple[int, ...]  # the columns of each of its entries in DeepXDE's list of losses
    pointwise: bool  # some of its points alone give the errors that DeepXDE finds on all


def side_by_side(errors: Tensor | Sequence[Tensor]) -> Tensor:
    parts = [errors] if isinstance(errors, Tensor) else errors
    columns = [part.reshape(len(part) if part.dim() else 1, -1) for part in parts]
    return columns[0] if len(columns) == 1 else torch.cat(columns, 1)


def examine(net: nn.Module, data: Any, points: Points) -> list[LossTerm]:
    """The terms are in the order of DeepXDE's losses."""
    names: dict[int | None, str] = {None: "the equation"} if data.pde is not None else {}
    names |= {n: f"condition {n} ({type(bc).__name__})" for n, bc in enumerate(data.bcs)}
    counts = {None: len(points.inputs) - points.starts[-1]} | dict(enumerate(data.num_bcs))
    for number, name in names.items():
        if not counts[number]:
            raise ValueError(
                f"No training point falls to {name}. Check its on_boundary function, and "
                "num_domain, num_boundary and num_initial."
            )

    modes = {module: module.training for module in net.modules()}

    def restore_modes() -> None:
        for module, mode in modes.items():
            module.training = mode

    with Cleanup(restore_modes), torch.enable_grad():
        net.train()  # as DeepXDE does before each step
        coupling = any(is_batch_norm(module) and module.training for module in modes)
        net.eval()  # so that there are no random draws, and the buffers stay
        size = points.applied(lambda _, y: y.detach().abs().max(), points.rows)
        return [_examined(*term, points, size, coupling) for term in names.items()]


def _examined(
    number: int | None, name: str, points: Points, size: Tensor, coupling: bool
) -> LossTerm:
    """`size` is that of the outputs, whose rounding may be all that is left of the errors."""
    errors = [side_by_side(part.detach()) for part in points.whole(number)]
    found = None if coupling else _on_some_points(points, number)
    if found is not None and _agree(*found, side_by_side(errors), size):
        one_entry = len(errors) == 1  # whose constant values DeepXDE may have broadcast
        widths = [found[1].shape[1]] if one_entry else [part.shape[1] for part in errors]
        return LossTerm(number, name, tuple(widths), True)
    for count, width in (part.shape for part in errors):
        if width > 1 and width in (count, len(points.inputs)):
            raise ValueError(
                f"The errors of {name} have the shape {(count, width)}, so a column has been "
                "broadcast against a flat array. Use x[:, 0:1] for x[:, 0], and shape (N, 1) for "
                "values."
            )
    warnings.warn(
        f"Steps are slowed by {name}, which must be evaluated on all the training points: it is "
        "not one of DeepXDE's usual conditions, or its rows depend on other points than their own, "
        "as they do through BatchNorm unless you call net.train(), then that layer's eval(), and "
        "then compile.",
        stacklevel=2,
    )
    return LossTerm(number, name, tuple(part.shape[1] for part in errors), False)


def _on_some_points(points: Points, number: int | None) -> tuple[Tensor, Tensor] | None:
    """Some places among the term's points, and its errors there."""
    try:
        if (residual := points.residual(number)) is None:
            return None
        count = len(residual.tensors[0])
        spacing = max(2, count // PROBED_POINTS)
        places = torch.arange(count - 1, -1, -spacing, device=points.rows.device)
        return places, _beside_a_nan(residual, places)
    except (RuntimeError, ValueError, IndexError, AttributeError) as error:
        if is_out_of_memory(error):
            raise
        return None  # it ran on all the points, so it needs them


def _beside_a_nan(residual: Residual, places: Tensor) -> Tensor:
    """One more point, of NaN, spoils each row that depends on it, even by a factor of zero."""
    first, *others = (tensor[torch.cat([places, places[:1]])] for tensor in residual.tensors)
    first[-1] = torch.nan
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # it may refuse a NaN
        return side_by_side(residual.function(first, *others)).detach()[:-1]
    return side_by_side(residual.function(*(own[:-1] for own in (first, *others)))).detach()


def _agree(places: Tensor, found: Tensor, expected: Tensor, size: Tensor) -> bool:
    if len(found) != len(places) or len(expected) <= places[0]:
        return False
    if found.shape[1] not in (1, expected.shape[1]):
        return False
    size = size + expected.nan_to_num(0, 0, 0).abs().max()
    tolerance = torch.finfo(expected.dtype).eps ** 0.5 * size.nan_to_num(0, 0, 0).item()
    found = found.to(expected).expand(-1, expected.shape[1])
    return torch.allclose(found, expected[places], 0, tolerance, equal_nan=True)
