"""What Lightning, Fabric, Accelerate, Transformers and DeepXDE wrongly assume of this optimizer.

None of them is imported: one that the program has not imported is not in use.
"""

import gc
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import torch

from .cleanup import exit_stack
from .internals import precision_of

Closure = Callable[..., Any]

_FABRIC = "lightning.fabric.wrappers", "lightning_fabric.wrappers"
_WRAPPERS = "LightningOptimizer", "_FabricOptimizer"
NEAR_CALLERS = 16  # frames, within which lie a wrapper and all that torch puts between


@contextmanager
def adapted(closure: Closure) -> Iterator[Closure]:
    """Surround a step, which is to call the closure that this gives."""
    if (wrapper := _calling_wrapper()) is not None and wrapper.gradient_state.num_steps > 1:
        raise RuntimeError(
            "TRSQP cannot work with Accelerate's gradient accumulation, which skips step(closure) "
            "for most batches, so that they are never used. Pass gradient_accumulation_steps=1, "
            "and accumulate by opt.step(closure, batches=parts) on the optimizer that you made."
        )
    if getattr(closure, "__module__", None) == "deepxde.model":
        raise RuntimeError(
            "DeepXDE's model.compile cannot drive TRSQP: it adds the conditions to the loss and "
            "calls backward(). In its place, call torch_trsqp.deepxde.compile(model)."
        )
    with exit_stack() as stack:
        stack.enter_context(torch.inference_mode(False))
        # Under mixed precision a Fabric module refuses any backward pass but Fabric's own.
        for wrappers in filter(None, map(sys.modules.get, _FABRIC)):
            if (before := getattr(wrappers, "_in_fabric_backward", None)) is not None:
                stack.callback(setattr, wrappers, "_in_fabric_backward", before)
                vars(wrappers)["_in_fabric_backward"] = True
        yield _with_hooks_once(closure)


def _with_hooks_once(closure: Closure) -> Closure:
    """Lightning adds `on_before_optimizer_step` to the closure, expecting one call a step."""
    function = closure.func if isinstance(closure, partial) else None
    if getattr(function, "__name__", None) != "_wrap_closure":
        return closure
    assert isinstance(closure, partial)
    *others, plain = closure.args
    first = [lambda *batch: closure.func(*others, partial(plain, *batch))]
    return lambda *batch: (first.pop() if first else plain)(*batch)


def bypass_accelerates_scaler() -> None:
    """For `state_dict`, which `prepare` calls. The scaler would fail before it reached `step`."""
    if (wrapper := _calling_wrapper()) is not None:
        wrapper.scaler = None


class BypassesScalers:
    """Lightning and Fabric wrap an optimizer in a new class, derived from theirs and from its own.

    Their `16-mixed` would call the closure once and hand the gradients to a GradScaler. For this
    optimizer's steps it is made to do as `bf16-mixed` does, and other optimizers keep the scaler.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        wrapper: Any = cls.__bases__[0]
        if wrapper.__name__ not in _WRAPPERS:
            return

        def step(self: Any, *arguments: Any, **options: Any) -> Any:
            plugin = precision_of(self)
            with exit_stack() as stack:
                if (scaler := getattr(plugin, "scaler", None)) is not None:
                    stack.callback(setattr, plugin, "scaler", scaler)
                    plugin.scaler = None
                return wrapper.step(self, *arguments, **options)

        setattr(cls, "step", step)  # noqa: B010


def warn_of_a_greedy_cap(optimizer: object, least: float) -> None:
    """`GreedyLR` leaves no trace in the groups, and by default raises no rate beyond 1."""
    kind = getattr(sys.modules.get("transformers.optimization"), "GreedyLR", None)
    found: list[Any] = [own for own in gc.get_objects() if type(own) is kind] if kind else []
    if any(own.optimizer is optimizer and min(own.max_lrs) < least for own in found):
        warnings.warn(
            "The GreedyLR scheduler can lower the default lr but never raise it, since its max_lr "
            "is far below. Pass max_lr=opt.defaults['lr'], and a share of that as min_lr.",
            stacklevel=2,
        )


def _calling_wrapper() -> Any:
    """Accelerate's, if that is the caller. An optimizer is not told that it has been wrapped."""
    if "accelerate.optimizer" not in sys.modules:
        return None
    for frame, _ in islice(traceback.walk_stack(sys._getframe()), NEAR_CALLERS):
        if frame.f_globals.get("__name__") == "accelerate.optimizer" and "self" in frame.f_locals:
            return frame.f_locals["self"]
    return None
