"""One call of the function given to `per_point`, and direct tests of what it has promised."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from ..linalg.rounding import epsilon
from ..runtime.device import rows_of, to_host
from ..runtime.internals import is_batch_norm, is_out_of_memory
from ..runtime.replay import Draws
from .fused_layers import in_full_precision

PointFunction = Callable[..., Any]  # of the model, and tensors with one row a point
CLEARLY = 100  # times what a slight move of the points does to the rows, which includes rounding

UNREPEATABLE = (
    "The function given to per_point changes between calls: the same points and weights gave other "
    "rows. A step compares such calls, so keep its state fixed, and draw from torch's generator."
)
CHANGED = (
    "The function given to per_point has changed by the time it is called again, as when it closes "
    "over a loop variable. Bind the variable, as in lambda model, z, k=k: ..."
)
_COUPLED = (
    "The rows given to per_point are coupled: one depends on other points than its own, or on "
    "their number. {}, or call the function without per_point."
)
_UNCOUPLE = "Compute any mean, range or count of the points beforehand"


class CoupledRowsError(ValueError):
    pass


def check_rows(tensors: Sequence[object], count: int, subject: str) -> None:
    shapes = [tuple(t.shape) if isinstance(t, Tensor) else type(t).__name__ for t in tensors]
    if not shapes or any(shape[:1] != (count,) for shape in shapes):
        raise ValueError(f"{subject} one or more tensors with one row a point, but got {shapes}.")


def run(fn: PointFunction, model: nn.Module, *tensors: Tensor) -> Tensor:
    """One checked call of the user's function."""
    # Views, so that a function that calls requires_grad_() leaves the user's points alone.
    with in_full_precision(model, tensors[0]):
        result = fn(model, *(tensor.view_as(tensor) for tensor in tensors))
    parts = result if isinstance(result, (tuple, list)) else [result]
    check_rows(parts, len(tensors[0]), "The function given to per_point must return")
    if isinstance(result, Tensor):
        return result
    return torch.cat([part.flatten(1) if part.dim() > 1 else part[:, None] for part in parts], 1)


class Evaluation:
    """The `rows` that `runner` gives, and all that it takes to compute them again."""

    def __init__(
        self, fn: PointFunction, model: nn.Module, tensors: Sequence[Tensor], runner: Any = run
    ) -> None:
        self._function, self._model, self.tensors = fn, model, tensors
        self.draws, self._grad = Draws(tensors[0].device), torch.is_grad_enabled()
        kind = self._kind = tensors[0].device.type
        self._autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        self.rows: Tensor = runner(fn, model, *tensors)

    def again(self, tensors: Sequence[Tensor] | None = None) -> Tensor:
        """With the same random draws and modes, at the same points or at as many others."""
        casting = torch.autocast(self._kind, self._autocast) if self._autocast else nullcontext()
        with self.draws.replayed(), torch.set_grad_enabled(self._grad), casting:
            return run(self._function, self._model, *(tensors or self.tensors))

    def detached(self) -> "Evaluation":
        """One that does not hold on to the graph."""
        other = copy.copy(self)
        other.rows = self.rows.detach()
        return other

    def has_changed(self) -> bool:
        """Whether it is now another function. One that differs at every call gets a warning."""
        if not _gap(now := self.again(), self.rows):
            return False
        if _gap(self.again(), now):
            warnings.warn(UNREPEATABLE, stacklevel=2)
            return False
        return _gap(now, self.rows) > self._noise(now)

    def require_unchanged(self) -> None:
        if self.has_changed():
            raise ValueError(CHANGED)

    def require_uncoupled(self, elsewhere: Tensor | None = None) -> None:
        """`elsewhere` has the rows that these points gave among others."""
        rows = self.again()
        gaps = [_gap(*rows_of([other, rows], kept)) for other, kept in self._among_copies()]
        gap = max([*gaps, 0.0 if elsewhere is None else _gap(elsewhere, rows)])
        if gap and gap > self._noise(rows):
            training = any(is_batch_norm(own) and own.training for own in self._model.modules())
            remedy = "Put BatchNorm in eval mode" if training else _UNCOUPLE
            raise CoupledRowsError(_COUPLED.format(remedy))

    def _among_copies(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The rows once one point has replaced all others, or every second; and those that stay."""
        points = torch.arange(len(self.tensors[0]), device="cpu")
        for kept in points == len(points) // 3, points % 2 == 0:
            index = points.where(kept, len(points) // 3)
            if (rows := self._tried(rows_of(self.tensors, index))) is not None:
                yield rows, kept.nonzero()[:, 0]

    def _noise(self, rows: Tensor) -> float:
        """A gap that proves nothing. Near a solution, rounding is large beside the rows."""
        moved = [t * (1 - epsilon(t) ** 0.75) if t.is_floating_point() else t for t in self.tensors]
        other = self._tried(moved)
        return 0.0 if other is None else CLEARLY * _gap(other.where(other.isfinite(), rows), rows)

    def _tried(self, tensors: Sequence[Tensor]) -> Tensor | None:
        """None if the function refuses these points, which are not the user's."""
        try:
            rows = self.again(tensors)
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            if is_out_of_memory(error):
                raise
            return None
        return rows if rows.shape == self.rows.shape else None


@torch.no_grad()
def _gap(found: Tensor, expected: Tensor) -> float:
    """The largest where `expected` is finite, or zero if that is within its rounding."""
    if found.shape != expected.shape:
        return torch.inf
    if not (expected.numel() and (expected.is_floating_point() or expected.is_complex())):
        return 0.0
    gaps = (found - expected).abs().nan_to_num(torch.inf).where(expected.isfinite(), 0)
    gap, size = to_host(gaps.max(), expected.abs().nan_to_num(0, 0).max())
    return gap if gap > epsilon(gaps) ** 0.5 * size else 0.0
