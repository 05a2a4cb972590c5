"""Examining a model once: which terms can be evaluated point by point, and where it has poles."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..autodiff.point_jacobian import FEW_SHARED_WEIGHTS
from ..runtime.internals import is_out_of_memory
from ..subsampling.adoption import PROBED_POINTS
from .residuals import Points, Tables

# The weights are moved for the comparison. Trained ones would leave only rounding to compare.
STRETCH, SHIFT = 1.25, 0.01


@dataclass(frozen=True)
class Poles:
    """The variables, and the places in them, at whose zero the errors are not finite.

    A long step could cross such a pole and be accepted. It would never come back, uphill.
    """

    entries: tuple[tuple[Tensor, tuple[int, ...]], ...] = ()

    @classmethod
    def among(cls, variables: Sequence[Tensor], is_finite: Callable[[], bool]) -> "Poles":
        few = [variable for variable in variables if variable.numel() <= FEW_SHARED_WEIGHTS]
        if not (few and is_finite()):
            return cls()
        entries = [(variable, place) for variable in few for place in np.ndindex(variable.shape)]
        return cls(tuple(entry for entry in entries if not _finite_at_zero(*entry, is_finite)))

    def fence(self) -> Callable[[Tensor], Tensor]:
        """Makes errors NaN, which rejects a step, if an entry has changed its sign from now."""
        if not self.entries:
            return lambda errors: errors
        signs = self._values().sign()
        return lambda errors: errors.where((self._values() * signs > 0).all(), math.nan)

    def _values(self) -> Tensor:
        return torch.stack([variable.detach()[place] for variable, place in self.entries])


def _finite_at_zero(tensor: Tensor, place: tuple[int, ...], is_finite: Callable[[], bool]) -> bool:
    entry = tensor.detach()[place]
    saved = entry.clone()
    try:
        entry.zero_()
        return is_finite()
    finally:
        entry.copy_(saved)


class LossTerm(NamedTuple):
    number: int | None  # a condition's, or None for all the equations
    name: str
    widths: tuple[int, ...]  # the columns of each of its entries in DeepXDE's list of losses
    pointwise: bool  # some of its points alone give the errors that DeepXDE finds on all


def side_by_side(errors: Tensor | Sequence[Tensor]) -> Tensor:
    parts = [errors] if isinstance(errors, Tensor) else errors
    columns = [part.reshape(len(part) if part.dim() else 1, -1) for part in parts]
    return columns[0] if len(columns) == 1 else torch.cat(columns, 1)


def examine(
    net: nn.Module, data: Any, variables: Sequence[Tensor], points: Points, tables: Tables
) -> tuple[list[LossTerm], Poles]:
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

    def is_finite() -> bool:
        return all(part.isfinite().all() for number in names for part in points.whole(number))

    with _at_other_weights(net), torch.enable_grad():
        terms = [_examined(number, name, points, tables) for number, name in names.items()]
        return terms, Poles.among(variables, is_finite)


def _examined(number: int | None, name: str, points: Points, tables: Tables) -> LossTerm:
    errors = [side_by_side(part.detach()) for part in points.whole(number)]
    found = _on_some_points(points, number, tables)
    if found is not None and _agree(found[1], side_by_side(errors), found[0]):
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
        "not one of DeepXDE's usual conditions, or its rows depend on other points than their own.",
        stacklevel=2,
    )
    return LossTerm(number, name, tuple(part.shape[1] for part in errors), False)


def _on_some_points(
    points: Points, number: int | None, tables: Tables
) -> tuple[Tensor, Tensor] | None:
    """Some places among the term's points, and its errors there."""
    try:
        if (residual := points.residual(number, tables)) is None:
            return None
        count = len(residual.tensors[0])
        spacing = max(2, count // PROBED_POINTS)
        places = torch.arange(count - 1, -1, -spacing, device=points.rows.device)
        errors = residual.function(*(tensor[places] for tensor in residual.tensors))
        return places, side_by_side(errors).detach()
    except (RuntimeError, ValueError, IndexError, AttributeError) as error:
        if is_out_of_memory(error):
            raise
        return None  # it ran on all the points, so it needs them


def _agree(found: Tensor, expected: Tensor, places: Tensor) -> bool:
    if len(found) != len(places) or len(expected) <= places[0]:
        return False
    if found.shape[1] not in (1, expected.shape[1]):
        return False
    tolerance = torch.finfo(expected.dtype).eps ** 0.5 * expected.nan_to_num(0, 0, 0).abs().max()
    found = found.to(expected).expand(-1, expected.shape[1])
    return torch.allclose(found, expected[places], 0, tolerance.item(), equal_nan=True)


@contextmanager
def _at_other_weights(net: nn.Module) -> Iterator[None]:
    """Also in eval mode, so that there are no random draws and the buffers stay."""
    modes = {module: module.training for module in net.modules()}
    saved = {weight: weight.detach().clone() for weight in net.parameters()}
    try:
        net.eval()
        for weight in saved:
            weight.detach().mul_(STRETCH).add_(SHIFT)
        yield
    finally:
        for weight, values in saved.items():
            weight.detach().copy_(values)
        for module, mode in modes.items():
            module.training = mode
