"""A training loop, with its progress bar and TensorBoard logging."""

import warnings
from collections.abc import Callable
from typing import Any, Protocol

from tqdm.auto import tqdm

from .autodiff.parameters import as_real
from .continuation import Continuation, Ramp
from .linalg.rounding import largest
from .optimizer import TRSQP
from .pacing import Budget
from .problem import layout
from .report import ALARMING, QUIET, Status, StepReport, complaint
from .runtime.device import to_host
from .runtime.frameworks import Closure

MOST_LOGGED_ROWS = 64  # of one constraint, since each has a chart of its own


class Writer(Protocol):
    """The part of `torch.utils.tensorboard.SummaryWriter` that is used."""

    def add_scalar(self, tag: str, scalar_value: float, global_step: int, /) -> Any: ...

    def flush(self) -> Any: ...


def log_step(writer: Writer, opt: TRSQP, step: int | None = None) -> None:
    """Write the last report's numbers, and each named constraint's violation and multiplier.

    A constraint with several entries is logged by its largest in magnitude. One from the batch
    also has each row's running estimate. The events go under the tag `events`, if the writer has
    `add_text`. They are all written at `step`, which by default is the report's.

    The tags are the report's fields, and `violation/NAME`, `multiplier/NAME` and `estimate/NAME`,
    with a NAME like "equalities/unit rows". The first 64 rows of several have `estimate/NAME/ROW`.
    """
    opt = getattr(opt, "optimizer", opt)  # as wrapped by Lightning or Accelerate
    report, (last, relaxed) = opt.report, opt._state.reported_multipliers(opt._parameters())
    if report is None:
        raise ValueError("There is no step to log yet. Call log_step after opt.step.")
    step = report.step if step is None else step
    for name, value in vars(report).items():
        if isinstance(value, (int, float)):
            writer.add_scalar(name, float(value), step)
    if report.events and hasattr(writer, "add_text"):
        writer.add_text("events", "\n\n".join(report.events), step)
    kept = opt._state.constraints
    assert kept.violations is not None and last.multipliers is not None
    violations = layout.named(kept.slots, kept.violations)
    scalars = {f"violation/{name}": largest(rows) for name, rows in violations}
    multipliers, tags = dict(layout.named(last.slots, last.multipliers)), layout.tags(last.slots)
    for name, rows in relaxed.items():
        multipliers[tags[name]] = as_real(rows).flatten()
    for name, rows in multipliers.items():
        scalars[f"multiplier/{name}"] = rows[rows.abs().argmax()[None]][0]
    for name, estimates in report.estimates.items():
        if f"violation/{name}" not in scalars:
            worst = max(estimates if layout.is_inequality(name) else map(abs, estimates))
            writer.add_scalar(f"violation/{name}", max(worst, 0.0), step)
        for row, value in enumerate(estimates[:MOST_LOGGED_ROWS]):
            suffix = f"/{row}" if len(estimates) > 1 else ""
            writer.add_scalar(f"estimate/{name}{suffix}", value, step)
    for tag, value in zip(scalars, to_host(*scalars.values()) if scalars else [], strict=True):
        writer.add_scalar(tag, value, step)


def fit(
    opt: TRSQP,
    closure: Closure,
    *,
    steps: int | None = None,
    seconds: float | None = None,
    progress: bool = True,
    writer: Writer | None = None,
    callback: Callable[[StepReport], object] | None = None,
    continuation: Ramp | None = None,
) -> list[StepReport]:
    """Call `opt.step(closure)` until a final status or the end of a budget. Returns the reports.

    Ctrl-C stops it too. Give a network a budget, since it rarely converges. Under noise the steps
    then shorten, so that the run ends at rest. It warns of a final status other than "converged",
    and if `opt.diagnose` finds that a differential equation is not solved.

    Args:
        opt: The optimizer.
        closure: As for `TRSQP.step`.
        steps: The most steps.
        seconds: The most time.
        progress: Whether to show a bar on a terminal.
        writer: For TensorBoard, as in `log_step`.
        callback: Sees each report, and stops the loop by returning a true value.
        continuation: Called between steps with s, from 0 for an easy problem to 1 for the real one.
            The easy one gets at most a fifth of the budget. Strides start at 1/8 and grow to 1/4.
            If the residual stalls for 25 steps, the weights go back and the stride is halved. A run
            that ends short of 1 warns, and leaves the problem at the s that it names.
    """
    budget, inner = Budget(steps, seconds), getattr(opt, "optimizer", opt)
    ranks, history, before = inner._ranks(), list[StepReport](), inner.report
    path = None if continuation is None else Continuation(inner, continuation)
    stop = False
    quiet = None if progress and not ranks.index else True  # None is quiet unless on a terminal
    with tqdm(total=steps, unit="step", disable=quiet) as bar:
        try:
            while (left := budget.left(ranks, len(history), stop)) > 0:
                inner.remaining = left if budget.limited else None
                opt.step(closure)
                report = opt.report
                assert report is not None
                history.append(report)
                place = "" if path is None else f"s={path.s:.3g}, "
                bar.set_postfix_str(place + summary(report), refresh=False)
                bar.update()
                if writer is not None:
                    log_step(writer, opt)
                    if path is not None:
                        writer.add_scalar("continuation", path.s, report.step)
                with ranks.together():
                    going = report.status is Status.RUNNING
                    stop = bool(callback and callback(report))
                    stop = stop or not (path.after_step(report, left) if path else going)
            fault = final_fault(inner, closure if history else None, path)
        except KeyboardInterrupt:
            fault = final_fault(inner, None, path)
        finally:
            inner.remaining = None
    if writer is not None:
        writer.flush()
    if (latest := opt.report) and latest is not (history[-1] if history else before):
        history.append(latest)  # Ctrl-C came just after its step
    if history and (status := history[-1].status) not in QUIET:
        standing = len(history) == 1 and before is not None and before.status is status
        if standing or status not in ALARMING:
            warnings.warn(f"fit stopped as {complaint(history[-1])}", stacklevel=2)
    if fault:
        warnings.warn(fault, stacklevel=2)
    return history


def final_fault(opt: TRSQP, closure: Closure | None, path: Continuation | None) -> str | None:
    """Why a run that ends here has not solved its problem. Without a `closure`, none is called."""
    if path is not None and path.complaint:
        return path.complaint
    last = opt.report
    if closure is None or last is None or last.rows is None or last.status in ALARMING:
        return None
    return opt.diagnose(closure).fault


def summary(report: StepReport) -> str:
    text = f"loss={report.loss:.4g}, violation={report.violation:.1e}, radius={report.radius:.1e}"
    return text if report.batch_size is None else f"{text}, batch_size={report.batch_size}"
