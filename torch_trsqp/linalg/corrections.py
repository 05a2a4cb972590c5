"""The loop of second-order corrections, and its Anderson acceleration."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from ..runtime import shards
from ..runtime.device import BLOCK_BYTES, rows_within
from .rounding import epsilon, nonzero

RIDGE = 0.4  # the power of ε that regularises the changes, which are often nearly dependent
Measured = TypeVar("Measured")


def corrections(
    step: Tensor,
    measured: Measured,
    measure: Callable[[Tensor], Measured],
    correct: Callable[[Tensor, Measured], Tensor | None],
    most: int,
) -> Iterator[tuple[Tensor, Measured]]:
    """A step with what was `measured` at its end, and then at `most` so many corrected ones.

    Each costs a call of `measure`, and is made only if the caller asks for it. `correct` gives
    the next step, or None if it has none.
    """
    yield step, measured
    for _ in range(most):
        if (following := correct(step, measured)) is None:
            return
        step, measured = following, measure(following)
        yield step, measured


class Anderson:
    """Speeds up x ← x + update(x) by mixing the last few iterates (Walker and Ni, 2011)."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._history: list[tuple[Tensor, Tensor]] = []

    def advance(self, point: Tensor, update: Tensor) -> Tensor:
        image, history = point + update, self._history
        depth = min(self._depth, rows_within(BLOCK_BYTES, 2 * shards.length(point), point))
        self._history = [*history, (image, update)][-depth:] if depth else []
        if not history:
            return image
        weights = self._weights(update, torch.stack([earlier for _, earlier in history]))
        return image + weights @ torch.stack([earlier for earlier, _ in history]).sub_(image)

    @staticmethod
    def _weights(update: Tensor, earlier: Tensor) -> Tensor:
        """Of the `earlier` updates, which this overwrites, in the mixture that is shortest."""
        changes = torch.sub(update, earlier, out=earlier)
        kernel, products = shards.total(changes @ changes.T), shards.total(changes @ update)
        norms = nonzero(kernel.diagonal().sqrt())
        kernel = kernel / norms.outer(norms)
        kernel.diagonal().add_(epsilon(update) ** RIDGE)
        return torch.linalg.solve_ex(kernel, products / norms).result / norms
