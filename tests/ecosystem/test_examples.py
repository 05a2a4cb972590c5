"""The examples run as they are written."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]
LONG = pytest.mark.long


@pytest.mark.parametrize(
    ("command", "bounds"),
    [
        ("digits.py", {"test accuracy:": (95, 100), "violation:": (0, 1e-5), "->": (1000, 1400)}),
        pytest.param("pinn_forward.py --steps 80", {"error:": (0, 1e-3)}, marks=LONG),
        pytest.param("pinn_inverse.py --steps 80", {"diffusivity:": (0.095, 0.105)}, marks=LONG),
        pytest.param("pinn_navier_stokes.py --steps 45", {"error:": (0, 1e-2)}, marks=LONG),
        pytest.param(
            "pinn_march.py --until 0.02 --seconds 300", {"residual:": (0, 0.1)}, marks=LONG
        ),
        pytest.param("pinn_continuation.py --seconds 120", {"line:": (-0.42, -0.2)}, marks=LONG),
        pytest.param(
            "mnist.py --offline --epochs 10",
            {"accuracy": (90, 100), "violation": (0, 1e-5)},
            marks=LONG,
        ),
        pytest.param(
            "finetune.py --offline --steps 2",
            {"step 1: loss": (0, 3), "violation": (0, 1e-5)},
            marks=LONG,
        ),
        # Rounding alone moves this gap between 0.02 and 0.04, as the seed does.
        pytest.param("fairness.py", {"data:": (0.01, 0.045), "accuracy:": (75, 100)}, marks=LONG),
        pytest.param(
            "sparsity.py",
            {"accuracy:": (90, 100), "pixels:": (0.25, 0.305), "units:": (0.25, 0.305)},
            marks=LONG,
        ),
        pytest.param(
            "kl_budget.py", {"data:": (0.01, 0.022), "mirrored digits:": (85, 100)}, marks=LONG
        ),
        ("with_lightning.py", {"violation:": (0, 1e-5)}),
        ("with_deepxde.py --iterations 30", {"diffusivity:": (0.095, 0.105)}),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
def test_an_example_prints_a_good_result(
    command, bounds, tmp_path, device, monkeypatch, capsys, request
):
    script, *options = command.split()
    if "--seconds" in options:
        request.getfixturevalue("clock")
    if script == "mnist.py":
        pytest.importorskip("torchvision")
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    options += [] if "deepxde" in script else ["--device", device.type]  # DeepXDE chooses its own
    monkeypatch.setattr(sys, "argv", [script, *options])
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    printed = capsys.readouterr().out
    for label, (low, high) in bounds.items():
        assert low <= float(re.findall(rf"{label} ([-+.e\d]+)", printed)[-1]) <= high
    assert len(list(tmp_path.glob("*.png"))) == script.startswith("pinn")


@LONG
def test_the_lora_example_keeps_its_budget_with_a_tiny_model(tmp_path, device, monkeypatch, capsys):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

    torch.set_default_dtype(torch.float32)
    words = Tokenizer(models.WordLevel({"?": 0, "the": 1, "a": 2, ".": 3}, unk_token="?"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(tmp_path)
    sizes = {"vocab_size": 4, "n_embd": 32, "n_layer": 1, "n_head": 2, "initializer_range": 0.2}
    GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)).save_pretrained(tmp_path)
    monkeypatch.setattr(sys, "argv", ["lora.py", f"--model={tmp_path}", f"--device={device.type}"])
    runpy.run_path(str(ROOT / "examples/lora.py"), run_name="__main__")
    before, after, kl = map(float, re.findall(r"held-out .*: ([.\d]+)", capsys.readouterr().out))
    assert after < before - 0.1 and kl == pytest.approx(0.1, rel=0.1)
