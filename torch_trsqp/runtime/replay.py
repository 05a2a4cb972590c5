"""Repeating a closure call: the same random draws, and buffers that advance only once."""

import random
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.hooks import RemovableHandle

from . import shards
from .cleanup import Cleanup
from .internals import buffers_of, copy_each_, global_forward_hooks


class Draws:
    """A snapshot of the global generators of torch, Python and (if it is imported) NumPy."""

    def __init__(self, device: torch.device) -> None:
        numpy = sys.modules.get("numpy.random")
        self._device = device
        self._states: list[tuple[Any, Any]] = [
            (torch.set_rng_state, torch.get_rng_state()),
            (random.setstate, random.getstate()),
        ]
        if numpy is not None:
            self._states.append((numpy.set_state, numpy.get_state(legacy=False)))
        if device.type != "cpu":
            module = torch.get_device_module(device)
            state = module.get_rng_state(device)
            self._states.append((lambda saved: module.set_rng_state(saved, device), state))

    def restore(self) -> None:
        for set_state, state in self._states:
            set_state(state)

    def were_used(self) -> bool:
        """Whether any generator has moved on since the snapshot."""
        pairs = zip(self._states, Draws(self._device)._states, strict=True)
        return not all(_equal(then, now) for (_, then), (_, now) in pairs)

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """Draw from this snapshot, and leave the generators as they were."""
        with Cleanup(Draws(self._device).restore):
            self.restore()
            yield


# Compiled code is guarded on the keys of the global hooks, so a new key would compile it again.
_HOOK_KEY = -1


class Modules:
    """The modules that a closure calls in one step, found by a forward hook.

    Every call sees the buffers as the step found them, and the step leaves them as the first
    call did.
    """

    def __init__(self, expected: Iterable[nn.Module] = ()) -> None:
        self._seen: dict[int, nn.Module] = {}
        self._slots: list[tuple[nn.Module, str, Tensor | None]] = []
        self._initial: dict[int, Tensor] = {}
        self._advanced: list[tuple[nn.Module, str, Tensor | None, Tensor | None]] | None = None
        self._synchronised: list[tuple[DistributedDataParallel, bool]] = []
        self._sharded: list[nn.Module] = []
        self._hooks: list[RemovableHandle] = []
        for module in expected:
            self._notice(module)

    def with_buffers(self) -> list[nn.Module]:
        return [module for module, _, _ in self._slots]

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Surround one call of the closure."""
        if self._advanced is not None:
            # Copies, because the first call's graph may hold on to the buffers themselves.
            copies = dict(zip(self._initial, _copies(list(self._initial.values())), strict=True))
            for module, name, buffer in self._slots:
                buffers_of(module)[name] = copies.get(id(buffer))
        with Cleanup(self._stop_watching):
            _WATCHERS.append(self)
            for module in self._sharded:
                self._hook(module)
            global_forward_hooks()[_HOOK_KEY] = _before_forward
            yield
        if self._advanced is None:
            # A scripted module's buffers lack `get`.
            slots = [(m, name, dict(buffers_of(m).items()).get(name)) for m, name, _ in self._slots]
            kept = iter(_copies([now for *_, now in slots if now is not None]))
            self._advanced = [(*slot, None if slot[2] is None else next(kept)) for slot in slots]

    def _hook(self, sharded: Any) -> None:
        """FSDP would keep a root's gathered weights, for the constraints and for the next call."""
        self._hooks.append(sharded.register_forward_hook(lambda module, *_: module.reshard()))

    def _stop_watching(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()
        if self in _WATCHERS:
            _WATCHERS.remove(self)
        if not _WATCHERS:  # a closure may step another optimizer
            global_forward_hooks().pop(_HOOK_KEY, None)

    def _notice(self, module: nn.Module) -> None:
        if id(module) in self._seen:
            return
        self._seen[id(module)] = module
        if isinstance(module, DistributedDataParallel):
            # Its collectives would hang if another rank left the closure by an exception.
            self._synchronised.append((module, module.require_backward_grad_sync))
            module.require_backward_grad_sync = module.require_forward_param_sync = False
        for name, buffer in buffers_of(module).items():
            self._slots.append((module, name, buffer))
            if buffer is not None and id(buffer) not in self._initial:
                self._initial[id(buffer)] = buffer.detach().clone()
        if shards.active() and hasattr(module, "reshard"):
            self._sharded.append(module)
            self._hook(module)
        if isinstance(module, torch.jit.ScriptModule):  # no hook fires inside it
            for child in module.children():
                self._notice(child)

    def finish(self, keep: bool) -> None:
        """Leave the buffers as the first call did if `keep`, or else as the step found them."""
        slots = [(*slot, self._initial.get(id(slot[2]))) for slot in self._slots]
        if keep:
            slots += self._advanced or []
        writes = {}
        for module, name, buffer, value in slots:
            buffers_of(module)[name] = buffer
            if buffer is not None and value is not None and _writable(buffer, value):
                writes[id(buffer)] = buffer.data, value
        _copy_by_dtype(writes.values())
        for wrapper, flag in self._synchronised:
            wrapper.require_backward_grad_sync = flag


_WATCHERS: list[Modules] = []


def _before_forward(module: nn.Module, _inputs: object) -> None:
    if not torch.compiler.is_compiling():
        for watcher in _WATCHERS:
            watcher._notice(module)


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return all(_equal(one[key], other[key]) for key in one)
    same = one == other
    return bool(same.all() if hasattr(same, "all") else same)


def _copy_by_dtype(pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Into the first of each pair, with one kernel for each dtype."""
    groups = defaultdict(list)
    for pair in pairs:
        groups[pair[0].dtype].append(pair)
    for group in groups.values():
        copy_each_(*zip(*group, strict=True))


def _copies(tensors: list[Tensor]) -> list[Tensor]:
    dense = {n: own for n, own in enumerate(tensors) if own.layout == torch.strided}
    copies = {n: torch.empty_like(own) for n, own in dense.items()}
    with torch.no_grad():
        _copy_by_dtype(zip(copies.values(), dense.values(), strict=True))
        return [copies[n] if n in dense else own.clone() for n, own in enumerate(tensors)]


def _writable(buffer: Tensor, value: Tensor) -> bool:
    """False for a sparse, resized or expanded buffer, none of which is updated in place."""
    dense = buffer.layout == torch.strided
    return dense and buffer.shape == value.shape and 0 not in buffer.stride()


def allow_hooks_on_compiled_modules() -> None:
    """Silence torch.compile's warning that a global hook also fires for its wrapper."""
    pattern = r"Using `torch.compile\(module\)` when there are global hooks"
    if not any(entry[1] and entry[1].pattern == pattern for entry in warnings.filters):
        warnings.filterwarnings("ignore", message=pattern)
