"""The LoRA example's KL budget: `ConstrainedTrainer` beside AdamW with a penalty on the KL."""

import tempfile
import time
from statistics import fmean
from typing import Any, NamedTuple

from transformers import PrinterCallback, Trainer, TrainerCallback, set_seed

from examples import lora
from torch_trsqp.transformers import ConstrainedTrainer

from . import harness
from .formats import HEADLINE, Table
from .records import Record

RATES, WEIGHTS = (1e-3, 3e-3, 1e-2), (1.0, 1.5, 2.0, 3.0, 4.0)
WITHIN = 1.1  # times the budget, up to which a run counts as keeping it


class Peer(NamedTuple):
    rate: float
    weight: float


class Outcome(NamedTuple):
    loss: float
    divergence: float
    seconds: float  # a step
    passes: float  # the calls of `compute_loss` in a step


class Clock(TrainerCallback):
    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._began = time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        harness.synchronize()
        self.seconds.append(time.perf_counter() - self._began)


def run(peer: Peer | None, seed: int, steps: int, device: str) -> Outcome:
    """Without a `peer`, as the example does."""
    set_seed(seed)
    (model, train, test), clock, passes = lora.load(), Clock(), []

    class Penalised(Trainer):
        def compute_loss(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> Any:
            passes.append(None)
            loss, outputs = super().compute_loss(model, inputs, True, num_items_in_batch)
            return loss + peer.weight * lora.divergence(model, inputs, outputs)

    def budget(*given: Any) -> Any:
        passes.append(None)
        return lora.budget(*given)

    with tempfile.TemporaryDirectory() as folder:
        own = {"learning_rate": peer.rate, "warmup_steps": steps // 20} if peer else {}
        settings = lora.arguments(folder, steps, device, seed=seed, disable_tqdm=True, **own)
        given = {"model": model, "args": settings, "train_dataset": train, "callbacks": [clock]}
        trainer = Penalised(**given) if peer else ConstrainedTrainer(**given, inequalities=budget)
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return Outcome(*lora.measure(model, test), fmean(clock.seconds), len(passes) / steps)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    record = Record("lora", parser, args)

    def outcomes(peers: list[Peer | None]) -> dict[Peer | None, Outcome]:
        jobs = [(peer, args.seed, args.steps, args.device) for peer in peers]
        return dict(zip(peers, record.run(run, jobs, isolate=True), strict=True))

    # The rate is the one that does best on what AdamW minimises, at the middle weight.
    middle = WEIGHTS[len(WEIGHTS) // 2]
    tried = outcomes([Peer(rate, middle) for rate in RATES])
    rate = min(tried, key=lambda peer: tried[peer].loss + middle * tried[peer].divergence).rate
    found = outcomes([*(Peer(rate, weight) for weight in WEIGHTS), None])
    rows = [
        (
            f"AdamW at {peer.rate:g}, weight {peer.weight:g}" if peer else "`ConstrainedTrainer`",
            f"{own.loss:.3f}",
            f"{own.divergence:.3f}",
            "yes" if own.divergence <= WITHIN * lora.BUDGET else "no",
            f"{own.seconds:.2f}",
            f"{own.passes:.2f}",
        )
        for peer, own in found.items()
    ]
    header = "solver", "held-out loss", "held-out KL", "in budget", "seconds a step", "calls a step"
    ours = found.pop(None)
    best = min(found.values(), key=lambda own: (own.divergence > WITHIN * lora.BUDGET, own.loss))
    ours, theirs = (f"{o.loss:.3f}; {o.divergence:.3f}; {o.seconds:.1f}" for o in (ours, best))
    title, figure = f"DistilGPT2, KL budget {lora.BUDGET:g}", "test loss; KL; seconds a step"
    headline = title, figure, ours, f"{theirs} (AdamW, tuned)"
    record.save({"lora": Table(header, rows), "headline": Table(HEADLINE, [headline])})


if __name__ == "__main__":
    main()
