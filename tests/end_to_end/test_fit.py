"""`fit` and TensorBoard."""

import io
import sys

import pandas as pd
import pytest
import torch

from torch_trsqp import TRSQP, Status, fit, log_step

from ..support import Run, flat, saddle, variable


def test_fit_is_only_a_loop_around_step(capsys):
    run, expected = Run("sampler"), flat(Run("sampler").advance(7).model)
    table = pd.DataFrame(fit(run.optimizer, run.closure, steps=7))
    assert torch.equal(flat(run.model), expected)
    assert table["step"].tolist() == list(range(1, 8)) and table["loss"].dtype == float
    assert capsys.readouterr() == ("", "")


def test_fit_stops_on_convergence_and_warns_of_any_other_final_status():
    x = variable(0.5, 0.5)
    assert fit(TRSQP([x]), lambda: saddle(x))[-1].status is Status.CONVERGED
    with pytest.warns(UserWarning, match="infeasible"):
        assert fit(TRSQP([x]), lambda: (x.sum(), x @ x + 1))[-1].status is Status.INFEASIBLE


def test_a_loop_that_sets_the_remaining_budget_takes_the_steps_of_fit():
    by_fit, own, untold = (Run("own loop") for _ in range(3))
    fit(by_fit.optimizer, by_fit.closure, steps=12)
    for step in range(12):
        own.optimizer.remaining = 1 - step / 12
        own.advance(1)
    own.optimizer.remaining = 50
    with pytest.raises(ValueError, match="remaining must be above 0 and below 1"):
        own.advance(1)
    assert torch.equal(flat(own.model), flat(by_fit.model))
    assert not torch.equal(flat(own.model), flat(untold.advance(12).model))


def test_fit_stops_on_the_callback_and_the_clock(clock):
    run = Run("own loop")
    assert len(fit(run.optimizer, run.closure, callback=lambda report: report.step == 3)) == 3
    assert len(fit(run.optimizer, run.closure, seconds=4)) == 4
    assert fit(run.optimizer, run.closure, steps=0) == []
    with pytest.raises(ValueError, match="seconds"):
        fit(run.optimizer, run.closure, seconds=-1)


def test_ctrl_c_returns_the_history_so_far():
    run = Run("exact")

    def closure():
        if run.optimizer.report and run.optimizer.report.step == 4:
            raise KeyboardInterrupt
        return run.closure()

    assert len(fit(run.optimizer, closure)) == 4


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_shows_on_a_terminal(progress, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    run = Run("sampler")
    fit(run.optimizer, run.closure, steps=2, progress=progress)
    shown = [
        f"{word}=" in sys.stderr.getvalue()
        for word in ("loss", "violation", "radius", "batch_size")
    ]
    assert shown == [progress] * 4


def test_tensorboard_events_hold_the_reports_and_the_named_constraints(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from torch.utils.tensorboard import SummaryWriter

    x = variable(2.0, 3.0)
    optimizer = TRSQP([x])

    def closure():
        return x @ x, {"first": x[0] - 1}, [2 - x[1]]

    with SummaryWriter(tmp_path) as writer:
        optimizer.step(closure)
        log_step(writer, optimizer)
        history = [optimizer.report, *fit(optimizer, closure, writer=writer)]
    events = EventAccumulator(str(tmp_path)).Reload()

    def read(tag):
        return [event.value for event in events.Scalars(tag)]

    for name in ("loss", "violation", "kkt", "radius", "accepted", "corrected", "closure_calls"):
        assert read(name) == pytest.approx([float(getattr(report, name)) for report in history])
    (text,) = events.Tensors("events/text_summary")
    assert (text.step, *text.tensor_proto.string_val) == (1, history[0].events[0].encode())
    assert read("violation/equalities/first")[0] == 1 and read("violation/inequalities/0")[0] == 0
    assert read("multiplier/equalities/first")[-1] == pytest.approx(-2)
    assert read("multiplier/inequalities/0")[-1] == pytest.approx(4)
