"""`fit`, TensorBoard, Lightning and Accelerate."""

import io
import sys
import time

import pandas as pd
import pytest
import torch

from torch_trsqp import TRSQP, Status, fit, log_step

from .support import Run, flat, saddle, unit_rows, variable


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


def test_fit_stops_on_the_callback_and_the_clock(monkeypatch):
    run = Run("own loop")
    assert len(fit(run.optimizer, run.closure, callback=lambda report: report.step == 3)) == 3
    monkeypatch.setattr(time, "monotonic", lambda: run.optimizer.report.step)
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

    for name in ("loss", "violation", "kkt", "radius", "accepted", "corrected"):
        assert read(name) == pytest.approx([float(getattr(report, name)) for report in history])
    assert read("violation/equalities/first")[0] == 1 and read("violation/inequalities/0")[0] == 0
    assert read("multiplier/equalities/first")[-1] == pytest.approx(-2)
    assert read("multiplier/inequalities/0")[-1] == pytest.approx(4)


def lightning_fit(tmp_path, epochs, automatic=False, resume=None):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.automatic_optimization = run.model, automatic

        def training_step(self, batch):
            if automatic:
                return run.closure(batch)[0]
            self.optimizers().step(closure=lambda: run.closure(batch))
            return None

        def configure_optimizers(self):
            return TRSQP(self.parameters(), seed=1)

    run = Run("exact")
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(
        max_epochs=epochs,
        accelerator=run.data[0].device.type,
        devices=1,
        default_root_dir=tmp_path,
        **quiet,
    )
    trainer.fit(Module(), batches(run), ckpt_path=resume)
    return trainer, run.model


def batches(run):
    return torch.utils.data.DataLoader(
        list(zip(*(t.split(40) for t in run.data), strict=True)), batch_size=None
    )


def plain_loop(epochs):
    run = Run("exact", seed=1)
    for batch in list(batches(run)) * epochs:
        run.optimizer.step(lambda batch=batch: run.closure(batch))
    return flat(run.model)


def test_lightning_matches_the_plain_loop_and_resumes(tmp_path):
    trainer, model = lightning_fit(tmp_path, 2)
    assert torch.equal(flat(model).cpu(), plain_loop(2).cpu())
    trainer.save_checkpoint(tmp_path / "two.ckpt")
    _, model = lightning_fit(tmp_path, 4, resume=tmp_path / "two.ckpt")
    assert torch.equal(flat(model).cpu(), plain_loop(4).cpu())


def test_lightnings_automatic_optimization_is_shown_the_lines_to_change(tmp_path):
    with pytest.raises(RuntimeError, match="self.automatic_optimization = False"):
        lightning_fit(tmp_path, 1, automatic=True)


def test_accelerate_prepares_the_optimizer(device):
    from accelerate import Accelerator

    run = Run("exact", seed=1)
    run.model, optimizer, loader = Accelerator(cpu=device.type == "cpu").prepare(
        run.model, run.optimizer, batches(run)
    )
    for batch in list(loader) * 2:
        optimizer.step(lambda batch=batch: run.closure(batch))
    assert torch.equal(flat(run.model), plain_loop(2))
    assert unit_rows(run.model[-1]).abs().max() < 1e-11
