"""Beginning a step again, once it has shown that the problem should be posed in another way."""

from collections.abc import Callable

from ..problem.iterate import CHANGED_SHAPE
from ..state import State

MOST_ATTEMPTS = 32  # narrowing a smoothing takes ten. More mean that no two calls are alike.


class RestartError(Exception):
    """Nothing of the step is kept, except what `amend` does to the state that it began with."""

    def __init__(self, amend: Callable[[State], None]) -> None:
        self._amend = amend

    def amended(self, start: State, attempts: int) -> State:
        if attempts > MOST_ATTEMPTS:
            raise ValueError(CHANGED_SHAPE) from None
        state = start.copy()
        self._amend(state)
        return state
