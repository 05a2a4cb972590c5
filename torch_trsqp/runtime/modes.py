"""Switches of torch that a step turns off: short float32 products, and fused code.

TF32 rounds at 1e-3 and bfloat16 at 1e-2, which the ratio test and the projections would take for
float32. Compiled code and fused attention are fast, but have no second derivative.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from .cleanup import Cleanup, exit_stack

_SHORT = "tf32", "bf16"


@contextmanager
def whole_float32(device: torch.device) -> Iterator[None]:
    moved: list[tuple[Any, str]] = []
    # The newer switches are put back last, since the older ones also set them.
    with Cleanup(partial(_put_back, moved)), exit_stack() as stack:
        _lengthen_products(device, stack, moved)
        yield


def _lengthen_products(
    device: torch.device, stack: ExitStack, moved: list[tuple[Any, str]]
) -> None:
    """torch has an older set of switches, and from 2.9 a newer one. Both move together.

    Reading an older switch raises while the two disagree, as `cudnn.flags` does in a closure.
    As after `cudnn.flags`, cuDNN's then no longer inherits `torch.backends.fp32_precision`.
    """
    backends: Any = torch.backends
    cuda, switches = device.type == "cuda", []
    if hasattr(backends, "fp32_precision"):
        switches = [backends.mkldnn.matmul, backends.cuda.matmul]
        switches += [backends.cudnn.conv, backends.cudnn.rnn] if cuda else []
    before = [switch.fp32_precision for switch in switches]
    if (matmul := _read(torch.get_float32_matmul_precision)) not in (None, "highest"):
        stack.callback(torch.set_float32_matmul_precision, matmul)
        torch.set_float32_matmul_precision("highest")
    if cuda and _read(partial(getattr, backends.cudnn, "allow_tf32")):
        stack.callback(setattr, backends.cudnn, "allow_tf32", True)
        backends.cudnn.allow_tf32 = False
    for switch, old in zip(switches, before, strict=True):
        if switch.fp32_precision in _SHORT:
            moved.append((switch, old))
            switch.fp32_precision = "ieee"
    now = [switch.fp32_precision for switch in switches]
    moved += [(s, old) for s, old, new in zip(switches, before, now, strict=True) if old != new]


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


@contextmanager
def without_fusion() -> Iterator[None]:
    with exit_stack() as stack:
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


@contextmanager
def for_a_step(device: torch.device, fused: bool) -> Iterator[None]:
    with exit_stack() as stack, whole_float32(device), nullcontext() if fused else without_fusion():
        stack.enter_context(torch.enable_grad())
        if torch.is_autocast_enabled(device.type):  # it is for the closure, not the linear algebra
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
