"""Keeping a variable on its side of a zero at which the errors are not finite.

A long step could cross such a pole and be accepted. It would never come back, uphill.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..problem.domain import may_be_the_weights
from ..runtime.cleanup import Cleanup

FEW_ENTRIES = 32  # a variable with more is a field, whose entries cross zero all the time


class Poles:
    """One step's. A zero is tried only once a trial point lies beyond it."""

    def __init__(self, variables: Sequence[Tensor], errors: Callable[[], list[Tensor]]) -> None:
        self._variables = [own for own in variables if own.numel() <= FEW_ENTRIES]
        self._starts = [variable.detach().clone() for variable in self._variables]
        self._errors, self._found = errors, dict[tuple[int, ...], bool]()

    def are_crossed(self) -> bool:
        for number, (variable, start) in enumerate(zip(self._variables, self._starts, strict=True)):
            for place in (variable.detach() * start < 0).nonzero().tolist():
                if (key := (number, *place)) not in self._found:
                    self._found[key] = self._has_pole(number, tuple(place))
                if self._found[key]:
                    return True
        return False

    def _has_pole(self, number: int, place: tuple[int, ...]) -> bool:
        """With the other variables where the step began, since they may have left their domain."""
        trial = [variable.detach().clone() for variable in self._variables]
        with Cleanup(partial(self._write, trial)), torch.enable_grad():
            self._write(self._starts)
            self._variables[number].data[place] = 0
            try:
                return not all(part.isfinite().all() for part in self._errors())
            except Exception as error:
                if not may_be_the_weights(error, fused=False):
                    raise
                return True

    def _write(self, values: list[Tensor]) -> None:
        for variable, own in zip(self._variables, values, strict=True):
            variable.data.copy_(own)
