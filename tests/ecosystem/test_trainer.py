"""`ConstrainedTrainer` on a tiny GPT-2. This file is also a program for two ranks."""

import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from accelerate.state import AcceleratorState, GradientState, PartialState
from peft import LoraConfig, get_peft_model
from transformers import GPT2Config, GPT2LMHeadModel, TrainingArguments

from examples.lora import divergence, measure
from tests.ranks import finish, launch
from tests.support import close, flat, long
from torch_trsqp import TRSQP, Expectation
from torch_trsqp.transformers import ConstrainedTrainer

BUDGET, PLACE = 0.02, {"use_cpu": True}
COUNTING = (torch.arange(12) + torch.arange(64)[:, None] % 16) % 16
CHECKPOINTING = next(
    name
    for name in ("activation_checkpointing", "gradient_checkpointing")
    if name in TrainingArguments.__dataclass_fields__
)


@pytest.fixture(autouse=True)
def fresh_accelerator(device, monkeypatch):
    """It is for `Trainer` to put things on the device."""
    monkeypatch.setitem(PLACE, "use_cpu", device.type == "cpu")
    with torch.device("cpu"):
        yield
    for state in AcceleratorState, PartialState, GradientState:
        state._reset_state()


def first_adapter(model):
    return next(own for name, own in model.named_parameters() if "lora_A" in name)


def orthonormal(model, *_):
    weight = first_adapter(model)
    return lambda: weight @ weight.T - torch.eye(len(weight), device=weight.device)


def budget(model, inputs, outputs):
    return {"kl": Expectation(divergence(model, inputs, outputs) - BUDGET)}


def trainer(folder, steps=6, size=8, dropout=0.0, ragged=False, given=None, **arguments):
    torch.manual_seed(0)
    drops = dict.fromkeys(("attn_pdrop", "embd_pdrop", "resid_pdrop"), 0.0)
    sizes = {"vocab_size": 16, "n_positions": 12, "n_embd": 32, "n_layer": 1, "n_head": 2}
    base = GPT2LMHeadModel(GPT2Config(**sizes, **drops, bos_token_id=0, eos_token_id=0))
    adapters = LoraConfig(
        r=4, target_modules="all-linear", lora_dropout=dropout, fan_in_fan_out=True
    )
    data = [
        {"input_ids": row, "labels": row.masked_fill(ragged & (torch.arange(12) > 2 + n % 9), -100)}
        for n, row in enumerate(COUNTING)
    ]
    quiet = {"disable_tqdm": True, "save_strategy": "no", "dataloader_pin_memory": False}
    arguments = quiet | {"max_steps": steps, "per_device_train_batch_size": size} | arguments
    settings = TrainingArguments(folder, **PLACE | arguments)
    given = {"equalities": orthonormal, "inequalities": budget} | (given or {})
    return ConstrainedTrainer(
        get_peft_model(base, adapters), settings, None, data, data[:8], **given
    )


def trained(folder, resume=None, **arguments):
    own = trainer(folder, **arguments)
    own.train(resume_from_checkpoint=resume)
    return flat(own.model).cpu()


@pytest.mark.filterwarnings("error:ConstrainedTrainer")
@pytest.mark.parametrize("precision", ["bf16", *long("float32", "fp16")])
def test_it_learns_within_its_constraints_and_logs_them(precision, tmp_path, device):
    if (precision, device.type) == ("fp16", "cpu"):
        pytest.skip("Accelerate ignores fp16 on the CPU")
    torch.set_default_dtype(torch.float32)
    arguments = {} if precision == "float32" else {precision: True}
    arguments |= {
        "eval_strategy": "steps",
        "eval_steps": 40,
        "logging_steps": 40,
        "warmup_steps": 2,
    }
    own = trainer(tmp_path, 80, **arguments)
    start = measure(own.model, own.train_dataset)[0]
    own.train()
    loss, kl = measure(own.model, own.train_dataset)
    assert loss < start - 0.1 and kl == pytest.approx(BUDGET, rel=0.25)
    assert orthonormal(own.model)().abs().max() < 1e-5
    first, _, last, _, _ = own.state.log_history
    assert last["estimate/inequalities/kl"] == own.trsqp.report.estimates["inequalities/kl"][0]
    assert last["multiplier/inequalities/kl"] == own.trsqp.multipliers[1]["kl"] > 0
    assert last["radius"] < first["radius"] / 5 and "learning_rate" not in last
    assert last["loss"] < start and "multiplier/equalities" in last
    assert own.accelerator.sync_gradients


def test_accumulated_batches_of_unequal_lengths_give_the_steps_of_one(tmp_path):
    whole = trained(tmp_path, ragged=True)
    close(trained(tmp_path, size=2, ragged=True, gradient_accumulation_steps=4), whole, 1e-4)
    assert (whole - flat(trainer(tmp_path).model).cpu()).abs().max() > 1e-2


@pytest.mark.long
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpoints_change_nothing(reentrant, tmp_path):
    options = {CHECKPOINTING: True, f"{CHECKPOINTING}_kwargs": {"use_reentrant": reentrant}}
    close(trained(tmp_path, **options), trained(tmp_path), 1e-4)


@pytest.mark.long
def test_a_loss_without_the_models_own_count_of_items_is_accumulated_as_a_mean(tmp_path):
    losses = []
    for parts in 1, 4:
        own = trainer(tmp_path, 1, 8 // parts, gradient_accumulation_steps=parts)
        own.model_accepts_loss_kwargs = False
        losses.append(own.train().training_loss)
    assert losses[0] == pytest.approx(losses[1])


def resumed_and_unbroken(folder):
    options = {"steps": 7, "size": 4, "gradient_accumulation_steps": 2, "dropout": 0.1}
    unbroken = trained(folder, save_strategy="steps", save_steps=3, **options)
    return trained(folder, str(folder / "checkpoint-3"), **options), unbroken


def test_a_resumed_run_is_the_unbroken_one(tmp_path):
    assert torch.equal(*resumed_and_unbroken(tmp_path))


@pytest.mark.long
def test_two_processes_take_the_steps_of_one_and_resume(tmp_path):
    if not PLACE["use_cpu"]:
        pytest.skip("the ranks run on the CPU")
    first, second = launch(__name__, tmp_path)
    assert torch.equal(first["weights"], second["weights"]) and torch.equal(*first["resumed"])
    close(first["weights"], trained(tmp_path, ragged=True), 1e-4)


def test_arguments_that_do_not_apply_are_named_once(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trained(tmp_path, steps=2, learning_rate=1e-3, max_grad_norm=0.5)
    (message,) = (str(own.message) for own in caught if "learning_rate" in str(own.message))
    assert "use learning_rate, max_grad_norm." in message


def test_options_reach_the_optimizer_and_another_optimizer_is_refused(tmp_path):
    own = trainer(tmp_path, given={"trsqp": {"weight_decay": 0.5}})
    assert own.trsqp.defaults["weight_decay"] == 0.5
    weight = torch.ones(1, requires_grad=True)
    for optimizer, options in (torch.optim.SGD([weight]), None), (TRSQP([weight]), {"order": 1}):
        with pytest.raises(ValueError, match="either options in `trsqp`"):
            trainer(tmp_path, given={"optimizers": (optimizer, None), "trsqp": options})
    with pytest.raises(TypeError, match="functions of"):
        trainer(tmp_path, given={"inequalities": {"kl": budget}})


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo")
    folder = Path(sys.argv[1])
    weights = trained(folder, size=2, ragged=True, gradient_accumulation_steps=2)
    finish({"weights": weights, "resumed": resumed_and_unbroken(folder)})
