"""Solving an evolution equation one time window after another."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from .optimizer import LOGGER, TRSQP
from .options import number
from .pacing import Budget, Descent
from .piecewise import Piecewise, TimeWindow
from .report import Status
from .runtime.ranks import Ranks
from .training import Writer, log_step, summary

WindowMaker = Callable[[float, float, Piecewise | None], Sequence[Any]]

# As an ODE solver goes by its Newton iterations, the lengths go by the steps in which a window's
# residual falls to `SOLVED` of its peak. Tuned on a pendulum and on Kuramoto-Sivashinsky, whose
# final errors vary little over a factor of four in the length.
SOLVED, USUAL_STEPS, MOST_STEPS = 1e-3, 30, 90
MOST_CHANGE = 2.0  # of the length, from one window to the next
FIRST_WINDOWS = 8  # the first is so small a part of the span
FEWEST_STEPS = 40  # no window is made so short that its share of the time has fewer
SPARE_STEPS = 2 * FEWEST_STEPS  # windows that can each have so many have time to spare

_UNSOLVED = (
    "march did not solve the window from {:.4g} to {:.4g}, on which later ones rest, and had no "
    "time for shorter ones. Give more seconds, and check that the model scales its inputs to the "
    "window. {}"
)
_SLOW = "The residual has fallen only to {:.1e} of its peak."
_SHORT = "march ended at {:.4g}, short of {:.4g}. Beyond that its result is no solution."
_BAR = "{l_bar}{bar}| {elapsed}{postfix}"


def march(
    window: WindowMaker,
    span: tuple[float, float],
    *,
    seconds: float,
    progress: bool = True,
    writer: Writer | None = None,
    **options: Any,
) -> Piecewise:
    """Solve on one time window after another, and return the solution on all of them.

    It chooses the lengths, and halves a window that fails. After Ctrl-C it returns what it has.

    The first window is an eighth of the span, and each later one between half and twice the last.
    One that fails is kept, with a warning, only if there is no time for shorter ones. The logger
    `torch_trsqp` has these decisions. The result is a `Piecewise` module.

    Args:
        window: Called as `window(start, end, previous)`, with the solution so far or None. It
            returns a new model, its closure, and maybe a sampler. Draw points and read `previous`
            outside the closure. Weights shared with an earlier window are not trained again.
        span: The first time and the last.
        seconds: The budget, which the windows share. Early ones get more.
        progress: Whether to show a bar on a terminal.
        writer: For TensorBoard. The steps of all windows are counted together.
        **options: For each window's `TRSQP`.
    """
    if not (isinstance(span, Sequence) and len(span) == 2):
        raise TypeError(f"span must be a pair of times, as in (0.0, 1.0), not {span!r}.")
    first = number("The start of the span", span[0], above=-math.inf)
    last = number("The end of the span", span[1], above=first)
    budget = Budget(None, number("seconds", seconds))
    shown = progress and not Ranks(options.get("process_group"), torch.device("cpu")).index
    with tqdm(total=1.0, bar_format=_BAR, disable=None if shown else True) as bar:
        run = _March(window, (first, last), budget, options, _Display(bar, writer))
        with suppress(KeyboardInterrupt):
            run.go()
    if writer is not None:
        writer.flush()
    reached = run.windows[-1].end if run.windows else first
    if run.first_fault:
        warnings.warn(run.first_fault, stacklevel=2)
    if reached < last:
        warnings.warn(_SHORT.format(reached, last), stacklevel=2)
    return Piecewise(run.windows)


class _Display:
    """The bar and the log, in which the steps count on from one window to the next."""

    def __init__(self, bar: tqdm, writer: Writer | None) -> None:
        self._bar, self._writer, self._steps = bar, writer, 0

    def show(self, opt: TRSQP, window: TimeWindow, left: float) -> None:
        self._steps += 1
        place = f"t={window.start:.4g}..{window.end:.4g}"
        self._bar.set_postfix_str(f"{place}, {summary(window.report)}", refresh=False)
        self._bar.update(min(1.0, 1 - left) - self._bar.n)
        if self._writer is not None:
            log_step(self._writer, opt, self._steps)
            self._writer.add_scalar("window/start", window.start, self._steps)
            self._writer.add_scalar("window/end", window.end, self._steps)


class _March:
    """`windows` has those that are done, and the one in hand once it is worth keeping."""

    def __init__(
        self,
        make: WindowMaker,
        span: tuple[float, float],
        budget: Budget,
        options: dict[str, Any],
        display: _Display,
    ) -> None:
        self._make, self._span, self._budget = make, span, budget
        self._options, self._display = options, display
        self._left, self._step_cost = 1.0, 0.0  # both are shares of the budget
        self.windows: list[TimeWindow] = []
        self.first_fault: str | None = None

    def go(self) -> None:
        start, last = self._span
        length = (last - start) / FIRST_WINDOWS
        while start < last and self._left > 0:
            count, done = max(1, round((last - start) / length)), self.windows
            end = last if count == 1 else start + (last - start) / count
            steps, fault = self._solve(start, end, count)
            length = end - start
            if fault and self._affords(length / 2, start):
                LOGGER.info("The window from %.4g to %.4g has failed, and is halved.", start, end)
                self.windows, length = done, length / 2
                continue
            outcome = "is not solved" if fault else f"was solved in {steps} steps"
            LOGGER.info("The window from %.4g to %.4g %s.", start, end, outcome)
            if fault and not self.first_fault:
                self.first_fault = _UNSOLVED.format(start, end, fault)
            start, factor = end, min(MOST_CHANGE, max(1 / MOST_CHANGE, USUAL_STEPS / steps))
            if factor > 1 or self._affords(factor * length, start):
                length *= factor

    def _affords(self, length: float, start: float) -> bool:
        """Whether the time that is left would do for windows of this length from `start` on."""
        return self._left * length >= FEWEST_STEPS * self._step_cost * (self._span[1] - start)

    def _share(self, even: float, end: float) -> float:
        """A window's error spoils all after its `end`, so spare time goes to the early ones."""
        first, last = self._span
        spare = even >= SPARE_STEPS * self._step_cost
        return even * (1 + (last - end) / (last - first)) if spare else even

    def _solve(self, start: float, end: float, count: int) -> tuple[int, str | None]:
        """The first of `count` windows. Returns the steps until it was solved, and any fault."""
        done, before, descent, solved_in = self.windows, self._left, Descent(), 0
        model, closure, opt = self._posed(start, end)
        ranks = Ranks(self._options.get("process_group"), next(model.parameters()).device)
        while True:
            deadline = before - self._share(before / count, end)
            opt.remaining = min(1.0, max(self._left - deadline, 0) / (before - deadline)) or None
            opt.step(closure)
            assert (report := opt.report) is not None
            descent.add(report)
            self._left = self._budget.left(ranks)
            if descent.steps <= FEWEST_STEPS:
                self._step_cost = (before - self._left) / descent.steps
            if not solved_in and (descent.at_rest or descent.has_fallen(SOLVED)):
                solved_in = descent.steps
            window = TimeWindow(start, end, model, report)
            self._display.show(opt, window, self._left)
            failed = not solved_in and (descent.has_stalled() or descent.steps >= MOST_STEPS)
            # All later windows rest on this one, so while it gains it may take half of their time.
            over = self._left <= (deadline if solved_in or failed else deadline / 2)
            over |= report.status is not Status.RUNNING
            if solved_in or over or not done:
                self.windows = [*done, window]
            if over or failed and self._affords((end - start) / 2, start):
                break
        slow = None if solved_in else _SLOW.format(descent.residual / (descent.peak or 1))
        return solved_in or descent.steps, opt.diagnose(closure).fault or slow

    def _posed(self, start: float, end: float) -> tuple[nn.Module, Any, TRSQP]:
        """What the model shares with earlier windows stays as they left it."""
        previous = Piecewise(self.windows)
        parts = self._make(start, end, previous if self.windows else None)
        fits = isinstance(parts, (tuple, list)) and len(parts) in (2, 3)
        if not (fits and isinstance(parts[0], nn.Module) and callable(parts[1])):
            raise TypeError("window must return an nn.Module, its closure, and maybe a sampler.")
        model, closure, *sampler = parts
        earlier = set(previous.parameters())
        if not (own := [weight for weight in model.parameters() if weight not in earlier]):
            raise ValueError(
                "The window's model has no weights of its own, and training it would spoil the "
                "earlier windows. Make a new model in each call."
            )
        options = self._options | {"sampler": sampler[0]} if sampler else self._options
        return model, closure, TRSQP(own, **options)
