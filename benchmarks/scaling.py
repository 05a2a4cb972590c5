"""Time and memory of a step as the weights and the constraints grow, up to ResNet-18."""

import time
from collections.abc import Callable
from statistics import mean

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_trsqp import TRSQP

from . import harness
from .formats import Table, scientific
from .records import Record

STEPS = 10
# Inputs and outputs of a linear layer, and how many of its rows have a fixed norm
LAYERS = [(100, 4000, 400), (100, 4000, 4000), (1000, 4000, 4000)]


def build(
    layer: tuple[int, int, int] | None,
) -> tuple[nn.Module, Tensor, list[nn.Parameter], int | None]:
    if layer is None:
        from torchvision.models import resnet18

        model = resnet18(num_classes=10)
        filters = [module.weight for module in model.modules() if isinstance(module, nn.Conv2d)]
        return model, torch.randn(64, 3, 32, 32), filters, None
    inputs, outputs, fixed = layer
    model = nn.Sequential(nn.Linear(inputs, outputs), nn.Tanh(), nn.Linear(outputs, 10))
    return model, torch.randn(64, inputs), [model[0].weight], fixed


def run(layer: tuple[int, int, int] | None, device: str) -> tuple[object, ...]:
    torch.manual_seed(0)
    with torch.device(device):
        model, inputs, weights, fixed = build(layer)
        labels = torch.randint(10, [64])

    def closure() -> tuple[Tensor, list[Tensor]]:
        return cross_entropy(model(inputs), labels), [
            w[:fixed].flatten(1).square().sum(1) - 1 for w in weights
        ]

    def gradient() -> float:
        return (
            torch.autograd.grad(cross_entropy(model(inputs), labels), list(model.parameters()))[0]
            .sum()
            .item()
        )

    def timed(action: Callable[[], float]) -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    unit = mean([timed(gradient) for _ in range(4)][1:])
    optimizer, first = TRSQP(model.parameters()), closure()[0].item()
    times = [timed(lambda: optimizer.step(closure).item()) for _ in range(STEPS)]
    loss, constraints = closure()
    return (
        "ResNet-18" if layer is None else f"linear {layer[0]} × {layer[1]}",
        f"{sum(parameter.numel() for parameter in model.parameters()):,}",
        f"{sum(map(len, constraints)):,}",
        f"{mean(times):.2f}",
        f"{mean(times) / unit:.0f} ({max(times) / unit:.0f})",
        f"{harness.peak_gigabytes():.1f}",
        scientific(torch.cat(constraints).abs().max().item(), 0),
        f"{first:.2f} → {scientific(loss.item())}",
    )


def main() -> None:
    parser = harness.parser(__doc__)
    args = parser.parse_args()
    record = Record("scaling", parser, args)
    rows = record.run(run, [(layer, args.device) for layer in (None, *LAYERS)], isolate=True)
    header = (
        "model",
        "weights",
        "constraints",
        "seconds a step",
        "gradients a step (most)",
        "peak GB",
        "violation",
        "loss",
    )
    record.save({"scaling": Table(header, rows)})


if __name__ == "__main__":
    main()
