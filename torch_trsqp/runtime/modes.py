"""Switches of torch that a step turns off: short float32 products, and fused code.

TF32 rounds at 1e-3 and bfloat16 at 1e-2, which the ratio test and the projections would take for
float32. Compiled code and fused attention are fast, but have no second derivative.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

_SHORT = "tf32", "bf16"


def whole_float32(device: torch.device) -> ExitStack:
    """torch has an older set of switches, and from 2.9 a newer one. Both move together.

    Reading an older switch raises while the two disagree, as `cudnn.flags` does in a closure.
    """
    backends: Any = torch.backends
    cuda, stack = device.type == "cuda", ExitStack()
    switches = []
    if hasattr(backends, "fp32_precision"):
        switches = [backends.mkldnn.matmul, backends.cuda.matmul]
        switches += [backends.cudnn.conv, backends.cudnn.rnn] if cuda else []
    before = [switch.fp32_precision for switch in switches]
    moved: list[tuple[Any, str]] = []
    stack.callback(_put_back, moved)  # last, since the older switches also set the newer ones
    if (matmul := _read(torch.get_float32_matmul_precision)) not in (None, "highest"):
        stack.callback(torch.set_float32_matmul_precision, matmul)
        torch.set_float32_matmul_precision("highest")
    if cuda and _read(partial(getattr, backends.cudnn, "allow_tf32")):
        stack.callback(setattr, backends.cudnn, "allow_tf32", True)
        backends.cudnn.allow_tf32 = False
    for switch in switches:
        if switch.fp32_precision in _SHORT:
            switch.fp32_precision = "ieee"
    now = [switch.fp32_precision for switch in switches]
    moved += [(s, old) for s, old, new in zip(switches, before, now, strict=True) if old != new]
    return stack


def _read(older_switch: Callable[[], Any]) -> Any:
    """None if the program has set the newer switches against it."""
    try:
        return older_switch()
    except RuntimeError:
        return None


def _put_back(moved: list[tuple[Any, str]]) -> None:
    """A switch shows an inherited value as its own, so each inherits if that gives its value."""
    for switch, value in moved:
        switch.fp32_precision = "none"
        if switch.fp32_precision != value:
            switch.fp32_precision = value


def without_fusion() -> ExitStack:
    stack = ExitStack()
    stack.enter_context(sdpa_kernel(SDPBackend.MATH))
    stack.enter_context(torch.compiler.set_stance("force_eager"))
    return stack


def for_a_step(device: torch.device, fused: bool) -> ExitStack:
    stack = ExitStack() if fused else without_fusion()
    stack.enter_context(torch.enable_grad())
    stack.enter_context(whole_float32(device))
    if torch.is_autocast_enabled(device.type):  # it is for the closure, not the linear algebra
        stack.enter_context(torch.autocast(device.type, enabled=False))
    return stack
