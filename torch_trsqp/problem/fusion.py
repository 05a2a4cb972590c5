"""Compiled code and fused attention, which are fast but have no second derivative."""

from contextlib import ExitStack
from dataclasses import dataclass

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

# What torch says when it cannot differentiate such code again, or keep its graph.
_COMPLAINTS = "donated buffers", "double backward", "derivative for"
_COMPILERS = "torch._dynamo", "torch._inductor"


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
    if isinstance(error, FusedError) or type(error).__module__.startswith(_COMPILERS):
        return True
    return isinstance(error, RuntimeError) and any(text in str(error) for text in _COMPLAINTS)


def switched_off() -> ExitStack:
    stack = ExitStack()
    stack.enter_context(sdpa_kernel(SDPBackend.MATH))
    stack.enter_context(torch.compiler.set_stance("force_eager"))
    return stack
