"""Going on without waiting for the device, as a processor does at a branch.

A branch that has long gone one way is taken on trust and checked at the next wait. If it was
wrong, the step is repeated. A loop runs as many rounds as it lately needed before the first is
looked at. Neither changes a result, so a checkpoint can do without what is learnt here.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import torch
from torch import Tensor

from .memory import AHEAD_BYTES, rows_within
from .transfer import QUEUE, Queue, Readout

Item = TypeVar("Item")

# Equal outcomes in a row that earn trust, the factor on that after a miss, and the most.
TRUSTED, WARINESS, WARIEST = 2, 4, 256
RECENT = 3  # runs of a loop. The longest of them sets how many rounds the next one runs ahead.


class WrongGuessError(BaseException):
    """Not an `Exception`, so that nothing between here and the step takes it for a fault."""


@dataclass
class _Branch:
    name: str
    outcome: Any = None
    streak: int = 0

    def note(self, outcome: Any) -> None:
        self.streak = self.streak + 1 if outcome == self.outcome else 1
        self.outcome = outcome


class Forecast:
    """How each branch and loop has gone. Each is known by its name and its turn in the step."""

    def __init__(self) -> None:
        self._branches: dict[tuple[str, int], _Branch] = {}
        self._needed: dict[str, int] = defaultdict(lambda: TRUSTED)
        self._rounds: dict[tuple[str, int], list[int]] = defaultdict(list)
        self._turns: Counter[str] = Counter()
        self._unchecked: list[tuple[_Branch, Any, Callable[[], Any]]] = []
        self._missed = False  # then the next attempt makes no guess

    @contextmanager
    def running(self, device: torch.device | None) -> Iterator[None]:
        """Surround one attempt at a step. Without a `device` there is no waiting to be saved."""
        queue = Queue(device, self._check) if device else None
        tokens = _FORECAST.set(self if queue else None), QUEUE.set(queue)
        self._turns.clear()
        try:
            try:
                yield
            except Exception:
                self._settle(queue)  # a wrong guess may be the cause
                raise
            self._settle(queue)
            self._missed = False
        finally:
            self._unchecked = []
            _FORECAST.reset(tokens[0])
            QUEUE.reset(tokens[1])

    def _settle(self, queue: Queue | None) -> None:
        if queue is not None and self._unchecked:
            queue.deliver()

    def _check(self) -> None:
        unchecked, self._unchecked = self._unchecked, []
        for branch, guessed, decide in unchecked:
            branch.note(decide())
            if branch.outcome != guessed:
                self._needed[branch.name] = min(WARINESS * self._needed[branch.name], WARIEST)
                self._missed = True
                raise WrongGuessError

    def _key(self, name: str) -> tuple[str, int]:
        self._turns[name] += 1
        return name, self._turns[name]

    def guess(self, name: str, decide: Callable[[], Item], only_true: bool = False) -> Item:
        branch = self._branches.setdefault(self._key(name), _Branch(name))
        trusted = branch.streak >= self._needed[name] and not self._missed
        if trusted and (branch.outcome or not only_true):
            self._unchecked.append((branch, branch.outcome, decide))
        else:
            branch.note(decide())
        return branch.outcome

    def ahead(self, name: str, rounds: Iterator[Item], most: int) -> Iterator[Item]:
        recent = self._rounds[self._key(name)]
        depth, recent[:] = max(recent, default=1), [*recent, 0][-RECENT:]
        while block := list(islice(rounds, max(1, min(depth, most)))):
            for item in block:
                recent[-1] += 1
                yield item
            depth = max(2, recent[-1] // 2)


_FORECAST: ContextVar[Forecast | None] = ContextVar("forecast", default=None)


def guess(name: str, decide: Callable[[], Item]) -> Item:
    """What `decide` gives. It may look only at readouts that exist already, and changes nothing."""
    forecast = _FORECAST.get()
    return decide() if forecast is None else forecast.guess(name, decide)


def hope(name: str, decide: Callable[[], bool]) -> bool:
    """The same, where the host must wait anyway if that is false, and so gains by no such guess."""
    forecast = _FORECAST.get()
    return decide() if forecast is None else forecast.guess(name, decide, only_true=True)


def holds(name: str, condition: Tensor) -> bool:
    """`bool(condition)`, for one that seldom changes from step to step."""
    if _FORECAST.get() is None:
        return bool(condition)
    readout = Readout(condition)
    return guess(name, lambda: bool(readout.tensor))


def ahead(name: str, rounds: Iterator[Item], like: Tensor) -> Iterator[Item]:
    """The `rounds` of a loop, some of which may be run in vain. Each holds a vector `like` this."""
    forecast = _FORECAST.get()
    if forecast is None:
        return rounds
    return forecast.ahead(name, rounds, rows_within(AHEAD_BYTES, len(like), like))


def is_running() -> bool:
    return _FORECAST.get() is not None


def harmless(step: Tensor) -> Tensor:
    """A step that nobody has looked at may be NaN, which can trip an assertion on the device."""
    return step.nan_to_num(0.0, 0.0, 0.0) if is_running() else step
