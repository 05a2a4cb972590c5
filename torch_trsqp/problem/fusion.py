"""Compiled code and fused attention, which are fast but have no second derivative."""

from contextlib import ExitStack
from dataclasses import dataclass

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..internals import blames_fusion


class FusedError(Exception):
    """A second derivative was asked of a graph with fused operations."""


@dataclass(frozen=True)
class Fusion:
    """So many steps had to be repeated without it, and it stays off until the step `off_until`."""

    failures: int = 0
    off_until: int = 0

    def allowed(self, step: int) -> bool:
        return step >= self.off_until

    def after_failure(self, step: int) -> "Fusion":
        """The pause doubles, so that repeated steps become rare."""
        return Fusion(self.failures + 1, step + 2**self.failures)


def is_to_blame(error: Exception) -> bool:
    """Whether the step may succeed without fusion. Any other error is the user's to see."""
    return isinstance(error, FusedError) or blames_fusion(error)


def switched_off() -> ExitStack:
    stack = ExitStack()
    stack.enter_context(sdpa_kernel(SDPBackend.MATH))
    stack.enter_context(torch.compiler.set_stance("force_eager"))
    return stack
