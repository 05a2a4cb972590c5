"""The README's main comparisons on one device and one seed, as a table."""

from pathlib import Path
from statistics import fmean

import torch

from . import deep, harness, minibatch, pinn, pinn_runs
from .formats import HEADLINE, Table, markdown
from .pinn_runs import COOPER, LBFGS, SOAP, Case

Row = tuple[str, str, str, str]

PINNS = "kovasznay", "deep_burgers", "poisson5"
PENALISED = [(SOAP, 1.0), (SOAP, 100.0), (LBFGS, 1.0), (LBFGS, 100.0), (COOPER, 100.0)]
PINN_SECONDS, MINIBATCH_SECONDS = 60, 10


def pinn_row(name: str, share: float, device: str, workers: int) -> Row:
    solvers = [("TRSQP", 0.0), *PENALISED]
    jobs = [(Case(name, *own, 0, share * PINN_SECONDS), device) for own in solvers]
    ours, *errors = map(pinn.final_error, harness.run_all(pinn_runs.run, jobs, workers))
    error, (peer, _) = min(zip(errors, PENALISED, strict=True))
    return f"{pinn.TITLES[name]} PINN", "error", f"{ours:.1e}", f"{error:.1e} ({peer})"


def minibatch_row(share: float, data: Path | None, device: str, workers: int) -> Row:
    solvers = ["sampler", *minibatch.GRID]
    jobs = [("mnist", solver, 0, share * MINIBATCH_SECONDS, data, device) for solver in solvers]
    ours, *peers = (curve[-1][1] for curve in harness.run_all(minibatch.run, jobs, workers))
    best = min(peers, key=minibatch.rank)
    ours, best = (f"{violation:.0e}, {accuracy:.1%}" for _, violation, accuracy in (ours, best))
    return "MNIST, 56 constraints", "violation, accuracy", ours, f"{best} (Cooper)"


def deep_rows(data: Path | None, device: str) -> list[Row]:
    job = "conv", 0, deep.Sources(data, None, device), [deep.OURS[0]]
    (found,) = harness.run_all(deep.run, [job], 1)
    ours, rates = found[deep.OURS[0]], [own for own in found if not isinstance(own, str)]
    adam = min((found[rate] for rate in rates), key=lambda outcome: outcome.loss)
    figures = {
        "test loss at equal steps": (ours.loss, adam.loss),
        "test loss at equal time": (found["equal time"].loss, adam.loss),
        "ms a step": (1e3 * fmean(ours.seconds), 1e3 * fmean(adam.seconds)),
    }
    return [
        ("ConvNet, fixed norms", label, f"{own:.3g}", f"{peer:.3g} (Adam)")
        for label, (own, peer) in figures.items()
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of each run's usual seconds")
    parser.set_defaults(workers=1)  # runs that shared a GPU would slow each other
    args = parser.parse_args()
    device = torch.empty(0, device=args.device).device
    table = [pinn_row(name, args.share, args.device, args.workers) for name in PINNS]
    table += [minibatch_row(args.share, args.data, args.device, args.workers)]
    table += deep_rows(args.data, args.device)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"\nOn {name}, under torch {torch.__version__}:\n")
    print(markdown(Table(HEADLINE, table)))


if __name__ == "__main__":
    main()
