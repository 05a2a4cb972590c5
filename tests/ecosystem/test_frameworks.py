"""Lightning, Fabric and Accelerate."""

from functools import partial

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP

from ..support import Run, flat, orthonormal_rows, unit_rows


class Module(lightning.LightningModule):
    def __init__(self, run, automatic=False):
        super().__init__()
        self.closure, self.model, self.automatic_optimization = run.closure, run.model, automatic
        self.data, self.announced = batches(run), 0

    def training_step(self, batch):
        if self.automatic_optimization:
            return self.closure(batch)[0]
        self.optimizers().step(closure=lambda: self.closure(batch))
        return None

    def on_before_optimizer_step(self, optimizer):
        self.announced += 1

    def configure_optimizers(self):
        return TRSQP(self.parameters(), seed=1)

    def fit(self, folder, epochs=1, resume=None, **options):
        quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
        options = dict.fromkeys(quiet, False) | options | {"default_root_dir": folder}
        accelerator = next(self.parameters()).device.type
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator=accelerator, devices=1, **options
        )
        trainer.fit(self, self.data, ckpt_path=resume)
        return trainer


def batches(run):
    return torch.utils.data.DataLoader(
        list(zip(*(t.split(40) for t in run.data), strict=True)), batch_size=None
    )


def plain_loop(epochs):
    run = Run("exact", seed=1)
    for batch in list(batches(run)) * epochs:
        run.optimizer.step(lambda batch=batch: run.closure(batch))
    return flat(run.model).cpu()


def test_lightning_matches_the_plain_loop_and_resumes(tmp_path):
    first, second = Module(Run("exact")), Module(Run("exact"))
    first.fit(tmp_path, 2).save_checkpoint(tmp_path / "two.ckpt")
    assert torch.equal(flat(first).cpu(), plain_loop(2))
    second.fit(tmp_path, 4, resume=tmp_path / "two.ckpt")
    assert torch.equal(flat(second).cpu(), plain_loop(4))


def test_lightnings_hook_and_monitor_see_each_step_once(tmp_path):
    module = Module(Run("exact"))
    monitor = LearningRateMonitor("step", log_weight_decay=True)
    module.fit(tmp_path, logger=CSVLogger(tmp_path), callbacks=[monitor], log_every_n_steps=1)
    assert module.announced == len(monitor.lrs["lr-TRSQP"]) == 5
    assert monitor.last_weight_decay_values == {"lr-TRSQP-weight_decay": 0}


def test_lightnings_automatic_optimization_is_shown_the_lines_to_change(tmp_path):
    with pytest.raises(RuntimeError, match="(?s)automatic_optimization = False.*batches=parts"):
        Module(Run("exact"), automatic=True).fit(tmp_path)


def orthogonal_module(regime, as_function):
    run = Run(regime, torch.float32)
    torch.set_default_dtype(torch.float32)

    def constraints():
        return orthonormal_rows(run.model[-1 if regime == "exact" else 3])

    def closure(batch):
        assert torch.is_autocast_enabled(batch[0].device.type)
        return mse_loss(
            run.model(batch[0]), batch[1]
        ), constraints if as_function else constraints()

    run.closure = closure
    return Module(run), constraints


@pytest.mark.filterwarnings("error:Autocast")
@pytest.mark.parametrize("regime", ["exact", "network"])
def test_orthogonality_as_a_function_holds_under_lightnings_bf16(regime, tmp_path):
    module, constraints = orthogonal_module(regime, as_function=True)
    module.fit(tmp_path, 3, precision="bf16-mixed")
    assert constraints().abs().max() < 1e-5


def test_constraints_that_autocast_has_spoilt_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="Return a function in their place"):
        orthogonal_module("exact", as_function=False)[0].fit(tmp_path, precision="bf16-mixed")


def tiny_loss_in_float16(run, batch):
    outputs = run.model(batch[0])
    assert outputs.dtype == torch.float16 or not torch.is_autocast_enabled(outputs.device.type)
    return 1e-7 * mse_loss(outputs.float(), batch[1]), lambda: unit_rows(run.model[1])


def assert_has_learnt(run):
    inputs, targets = run.data
    assert mse_loss(run.model.to(inputs.device)(inputs), targets) < 0.7 * targets.var()


def test_lightning_trains_in_parts_under_fp16_and_leaves_the_scaler_to_others(tmp_path, device):
    class InParts(Module):
        def training_step(self, batch):
            parts = zip(*(own.chunk(2) for own in batch), strict=True)
            self.optimizers().step(closure=partial(tiny_loss_in_float16, run), batches=parts)

    run, scaler = Run("network", torch.float32), torch.amp.GradScaler(device.type)
    plugin, module = MixedPrecision("16-mixed", device.type, scaler), InParts(run)
    module.fit(tmp_path, 10, plugins=[plugin])
    assert_has_learnt(run)
    assert plugin.scaler is scaler and module.announced == 50


def test_fabric_trains_under_fp16(device):
    run, scaler = Run("network", torch.float32), torch.amp.GradScaler(device.type)
    plugin = lightning.fabric.plugins.MixedPrecision("16-mixed", device.type, scaler)
    fabric = lightning.Fabric(accelerator=device.type, devices=1, plugins=[plugin])
    model, optimizer = fabric.setup(run.model, run.optimizer)
    for inputs, targets in list(batches(run)) * 10:
        optimizer.step(lambda: 1e-7 * mse_loss(model(inputs).float(), targets))
    assert_has_learnt(run)


def test_fabric_trains_in_bf16_resumes_and_keeps_its_own_guard(tmp_path, device):
    run = Run("network", torch.float32)
    fabric = lightning.Fabric(accelerator=device.type, devices=1, precision="bf16-mixed")
    model, optimizer = fabric.setup(run.model, run.optimizer)

    def closure():
        return mse_loss(model(run.data[0]).float(), run.data[1]), unit_rows(run.model[1])

    first = optimizer.step(closure)
    fabric.save(tmp_path / "state", {"optimizer": optimizer})
    assert [optimizer.step(closure) for _ in range(10)][-1] < first
    fabric.load(tmp_path / "state", {"optimizer": optimizer})
    assert optimizer.report.step == 1 and unit_rows(run.model[1]).abs().max() < 1e-5
    with pytest.raises(RuntimeError, match="fabric.backward"):
        closure()[0].backward()


@pytest.fixture
def accelerator(device):
    yield lambda **options: Accelerator(cpu=device.type == "cpu", **options)
    AcceleratorState._reset_state(True)
    GradientState._reset_state()


def test_accelerate_prepares_the_optimizer(accelerator):
    run = Run("exact", seed=1)
    run.model, optimizer, loader = accelerator().prepare(run.model, run.optimizer, batches(run))
    for batch in list(loader) * 2:
        optimizer.step(lambda batch=batch: run.closure(batch))
    assert torch.equal(flat(run.model).cpu(), plain_loop(2))


def test_accelerates_accumulation_is_refused_only_for_the_optimizer_that_it_wraps(accelerator):
    run = Run("exact")
    optimizer = accelerator(gradient_accumulation_steps=2).prepare(run.optimizer)
    with pytest.raises(RuntimeError, match="gradient_accumulation_steps=1.*batches=parts"):
        optimizer.step(run.closure)
    assert Run("exact").advance(1).optimizer.report.step == 1


def test_accelerate_trains_under_fp16(accelerator, device):
    own, run = accelerator(), Run("network", torch.float32)
    own.scaler = torch.amp.GradScaler(device.type)  # as mixed_precision="fp16" does on a GPU
    optimizer = own.prepare(run.optimizer)
    for batch in list(batches(run)) * 10:
        with torch.autocast(device.type, torch.float16):
            optimizer.step(partial(tiny_loss_in_float16, run, batch))
    assert_has_learnt(run)
