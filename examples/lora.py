"""Fine-tuning DistilGPT2 with LoRA on Python's manual, within a KL budget from where it started.

It needs the `examples` extra, and downloads the model (350 MB).
"""

import argparse
import tempfile
from pydoc_data.topics import topics
from typing import Any

import torch
from peft import LoraConfig, PeftModel, get_peft_model
from torch import Tensor
from torch.nn.functional import kl_div
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainingArguments, set_seed

from torch_trsqp import Expectation
from torch_trsqp.transformers import ConstrainedTrainer

MODEL, BUDGET = "distilbert/distilgpt2", 0.1  # nats a token
CONTEXT, HELD_OUT = 48, 128  # tokens a passage, and passages
Passages = list[dict[str, Tensor]]


def load(name: str = MODEL) -> tuple[PeftModel, Passages, Passages]:
    """The model with its adapters, and the passages to train on and to test on."""
    paragraphs = dict.fromkeys(own for topic in topics.values() for own in topic.split("\n\n"))
    text = " ".join(" ".join(paragraphs).split())
    tokens = torch.tensor(AutoTokenizer.from_pretrained(name)(text, verbose=False).input_ids)
    rows = tokens.unfold(0, CONTEXT, CONTEXT)
    passages = [{"input_ids": row, "labels": row} for row in rows[torch.randperm(len(rows))]]
    # Dropout would add a divergence of its own, which the finished model does not have.
    model = AutoModelForCausalLM.from_pretrained(name, attn_pdrop=0, embd_pdrop=0, resid_pdrop=0)
    adapters = LoraConfig(r=8, target_modules=["c_attn", "c_proj", "c_fc"], fan_in_fan_out=True)
    return get_peft_model(model, adapters), passages[HELD_OUT:], passages[:HELD_OUT]


def divergence(model: PeftModel, inputs: dict[str, Tensor], outputs: Any) -> Tensor:
    """KL(model ‖ pretrained model), as a mean over the tokens."""
    with torch.no_grad(), model.disable_adapter():
        before = model(input_ids=inputs["input_ids"]).logits.log_softmax(-1)
    now = outputs.logits.log_softmax(-1)
    return kl_div(before, now, log_target=True, reduction="none").sum(-1).mean()


def budget(model: PeftModel, inputs: dict[str, Tensor], outputs: Any) -> dict[str, Expectation]:
    return {"kl": Expectation(divergence(model, inputs, outputs) - BUDGET)}


@torch.no_grad()
def measure(model: PeftModel, passages: Passages) -> list[float]:
    """The loss and the divergence."""
    figures = []
    for rows in torch.stack([own["input_ids"] for own in passages]).to(model.device).split(8):
        outputs = model.eval()(input_ids=rows, labels=rows)
        figures.append([outputs.loss, divergence(model, {"input_ids": rows}, outputs)])
    return torch.tensor(figures).mean(0).tolist()


def arguments(folder: str, steps: int, device: str, **more: Any) -> TrainingArguments:
    sizes = {"max_steps": steps, "per_device_train_batch_size": 4, "logging_steps": 20}
    return TrainingArguments(folder, use_cpu=device == "cpu", save_strategy="no", **sizes | more)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL, help="a GPT-2, by name or folder")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    set_seed(0)
    model, train, test = load(args.model)
    print(f"held-out loss before: {measure(model, test)[0]:.3f}")
    with tempfile.TemporaryDirectory() as folder:
        settings = arguments(folder, args.steps, args.device)
        ConstrainedTrainer(model, settings, train_dataset=train, inequalities=budget).train()
    loss, kl = measure(model, test)
    print(f"held-out loss after: {loss:.3f}\nheld-out KL: {kl:.4f} of {BUDGET}")
