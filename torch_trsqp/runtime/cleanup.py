"""Clean-ups that Ctrl-C cannot skip.

It can strike inside a `finally`, or just before a `with` block exits. So each clean-up is listed
before the change that it undoes, and stays listed until it has run to its end. A block's exit also
runs whatever the blocks inside it have left.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

Value = TypeVar("Value")


class _Listed(threading.local):
    def __init__(self) -> None:
        self.cleanups: list[Cleanup] = []


_LISTED = _Listed()


class Cleanup:
    """Runs `action` at the end of a `with` block. It must be harmless to run it twice."""

    def __init__(self, action: Callable[[], object]) -> None:
        self.action = action

    def __enter__(self) -> None:
        _LISTED.cleanups.append(self)

    def __exit__(self, *_: object) -> None:
        if self in _LISTED.cleanups:  # or a block around it has run it
            _run_from(_LISTED.cleanups.index(self))


def _run_from(depth: int) -> None:
    cleanups = _LISTED.cleanups
    while len(cleanups) > depth:
        try:
            cleanups[-1].action()
        except Exception:  # it would fail again, and keep the others from running
            cleanups.pop()
            raise
        cleanups.pop()


def cleanly(work: Callable[[], Value]) -> Value:
    """The result of `work`, whose clean-ups have all run however it ends."""
    depth = len(_LISTED.cleanups)
    try:
        return work()
    except BaseException:
        _run_from(depth)
        raise


@contextmanager
def exit_stack() -> Iterator[ExitStack]:
    """For other libraries' context managers."""
    stack = ExitStack()
    with Cleanup(stack.close):
        yield stack


@contextmanager
def setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    with Cleanup(partial(variable.set, variable.get())):
        variable.set(value)
        yield
