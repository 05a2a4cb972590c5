"""DeepXDE's gallery: `torch_trsqp.deepxde.compile` beside each problem's recipe, at equal time.

Each run is kept in the output folder and not repeated. Delete its file to measure it again.
"""

from argparse import Namespace
from statistics import geometric_mean

from . import harness
from .gallery_overhead import BY_HAND, overhead
from .gallery_problems import GALLERY
from .gallery_runs import duel


def compare(args: Namespace) -> None:
    pairs = [(name, seed) for seed in range(args.seeds) for name in args.problems]
    jobs = [(*pair, args.seconds, args.output / "gallery") for pair in pairs]
    done = dict(zip(pairs, harness.run_all(duel, jobs, args.workers), strict=True))
    table, gains = [], []
    for name in args.problems:
        theirs, ours = zip(*(done[name, seed] for seed in range(args.seeds)), strict=True)
        errors = [[run["error"] for run in runs] for runs in (theirs, ours)]
        gains.append(geometric_mean(errors[0]) / geometric_mean(errors[1]))
        listed = (", ".join(f"{error:.1e}" for error in seeds) for seeds in errors)
        steps = (round(geometric_mean(run["steps"] for run in runs)) for runs in (theirs, ours))
        table.append((name, *listed, f"{float(f'{gains[-1]:.2g}'):,.10g}", *steps))
    header = "problem", "recipe", "TRSQP", "gain", "recipe's steps", "TRSQP's steps"
    harness.print_table(header, table)
    print(f"\nGeometric mean of the gains: {geometric_mean(gains):.3g}")


def print_overheads(steps: int, workers: int) -> None:
    times = harness.run_all(overhead, [(name, steps) for name in BY_HAND], workers)
    table = [
        (name, f"{1e3 * direct:.0f}", f"{1e3 * adapted:.0f}", f"{adapted / direct - 1:+.0%}")
        for name, (direct, adapted) in zip(BY_HAND, times, strict=True)
    ]
    harness.print_table(("problem", "ms a step, directly", "by the adapter", "added"), table)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=GALLERY, default=list(GALLERY))
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--overhead", type=int, metavar="STEPS", help="time the adapter instead")
    args = parser.parse_args()
    if args.device != "cpu":
        parser.error("DeepXDE chooses the device itself, so leave out --device.")
    if args.overhead:
        print_overheads(args.overhead, args.workers)
    else:
        compare(args)


if __name__ == "__main__":
    main()
