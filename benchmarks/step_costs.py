"""A network's step beside AdamW's, from random weights. It is meant for a GPU."""

import time
from collections.abc import Callable
from statistics import fmean, median
from typing import Any, NamedTuple

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import GPT2Config, GPT2LMHeadModel

from examples import lora
from torch_trsqp import TRSQP

from . import deep_tasks, harness
from .formats import Table
from .records import Record

UNTIMED, TIMED = 24, 48  # the first steps are all probed


class Job(NamedTuple):
    """`closure` is TRSQP's, and `loss` is AdamW's."""

    model: nn.Module
    closure: Callable[[], Any]
    loss: Callable[[], Tensor]
    next_batch: Callable[[], object]


def with_norms(task: deep_tasks.Task) -> Job:
    batches, batch = task.batches(0), []

    def next_batch() -> None:
        batch[:] = next(batches)

    def loss() -> Tensor:
        return task.loss(*batch)

    return Job(task.model, lambda: (loss(), task.constraints), loss, next_batch)


def gpt2(adapters: bool) -> Job:
    """16 × 512 tokens under bfloat16 autocast, with a KL budget for adapters, or else norms."""
    model: Any = GPT2LMHeadModel(GPT2Config(attn_pdrop=0, embd_pdrop=0, resid_pdrop=0))
    tokens, normed = torch.zeros(16, 512).long(), [b.mlp.c_fc.weight for b in model.transformer.h]
    if adapters:
        model = get_peft_model(model, LoraConfig(target_modules="all-linear", fan_in_fan_out=True))
    inputs, casting = {"input_ids": tokens}, torch.autocast(tokens.device.type, torch.bfloat16)

    @casting
    def closure() -> tuple[Any, ...]:
        outputs = model(**inputs, labels=tokens)
        if adapters:
            return outputs.loss, None, lora.budget(model, inputs, outputs)
        return outputs.loss, lambda: [weight.square().sum(1) - 1 for weight in normed]

    def loss() -> Tensor:
        own, *slots = closure()
        return own + slots[1]["kl"].value if adapters else own

    return Job(model, closure, loss, lambda: tokens.random_(1000))


JOBS = {
    "ConvNet": lambda data: with_norms(deep_tasks.conv(data, None)),
    "small transformer": lambda data: with_norms(deep_tasks.text(data, None)),
    "ResNet-18": lambda data: with_norms(deep_tasks.resnet(data, None, pretrained=False)),
    "GPT-2": lambda _: gpt2(adapters=False),
    "GPT-2, LoRA and KL": lambda _: gpt2(adapters=True),
}


def run(name: str, data: Any, device: str) -> list[list[float]]:
    """The milliseconds of AdamW's steps, and of TRSQP's."""
    found = []
    for kind in torch.optim.AdamW, TRSQP:
        torch.manual_seed(0)
        with torch.device(device):
            job = JOBS[name](data)
        optimizer, times = kind([own for own in job.model.parameters() if own.requires_grad]), []
        for _ in range(UNTIMED + TIMED):
            job.next_batch()
            began = time.perf_counter()
            if kind is TRSQP:
                optimizer.step(job.closure)
            else:
                optimizer.zero_grad()
                job.loss().backward()
                optimizer.step()
            harness.synchronize()
            times.append(1e3 * (time.perf_counter() - began))
        found.append(times[UNTIMED:])
    return found


def main() -> None:
    parser = harness.parser(__doc__)
    parser.set_defaults(workers=1)
    args = parser.parse_args()
    record = Record("step_costs", parser, args)
    results = record.run(run, [(name, args.data, args.device) for name in JOBS])
    rows = [
        (
            name,
            *(f"{own:.1f}" for own in (fmean(adam), fmean(ours), median(ours))),
            f"{fmean(ours) / fmean(adam):.1f}",
        )
        for name, (adam, ours) in zip(JOBS, results, strict=True)
    ]
    header = "network", "AdamW, ms", "TRSQP, ms", "its median", "ratio"
    record.save({"steps": Table(header, rows)})


if __name__ == "__main__":
    main()
