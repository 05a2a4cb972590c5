"""DeepXDE's gallery: `torch_trsqp.deepxde.compile` beside each problem's recipe, at equal time.

Each run is kept in the output folder and not repeated. Delete its file to measure it again.
"""

import math
from argparse import Namespace
from statistics import geometric_mean, median

from . import harness
from .gallery_problems import GALLERY
from .gallery_runs import ADAPTER, RECIPE, Case, run

DTYPES = "float64", "float32"
Results = dict[Case, dict[str, float]]


def results(cases: list[Case], args: Namespace) -> Results:
    jobs = [(case, args.output / "gallery") for case in cases]
    return dict(zip(cases, harness.run_all(run, jobs, args.workers), strict=True))


def recipes(args: Namespace) -> Results:
    """Every seed, in the precision that gives the lower error on the first."""
    choices = [[Case(name, RECIPE, d, 0, args.seconds) for d in DTYPES] for name in args.problems]
    first = results([case for cases in choices for case in cases], args)
    chosen = [min(cases, key=lambda case: first[case]["error"]) for cases in choices]
    return results([case._replace(seed=n) for case in chosen for n in range(args.seeds)], args)


def compare(args: Namespace) -> None:
    theirs = recipes(args)
    # A recipe may end before the time is up, and TRSQP then gets no longer.
    equal = [
        case._replace(solver=ADAPTER, seconds=min(args.seconds, math.ceil(found["seconds"])))
        for case, found in theirs.items()
    ]
    double = results([case._replace(dtype="float64") for case in equal], args)
    single = results([case._replace(dtype="float32") for case in equal if not case.seed], args)

    table, gains = [], []
    for name in args.problems:
        errors = [
            [found["error"] for case, found in runs.items() if case.problem == name]
            for runs in (theirs, double, single)
        ]
        gains.append(median(errors[0]) / median(errors[1]))
        seconds = median(case.seconds for case in equal if case.problem == name)
        dtype = next(case.dtype for case in theirs if case.problem == name)
        spreads = [f"{median(seeds):.1e} ({max(seeds):.1e})" for seeds in errors[:2]]
        table.append(
            (name, f"{seconds:g}", dtype, *spreads, f"{gains[-1]:.2g}", f"{errors[2][0]:.1e}")
        )
    header = "problem", "seconds", "recipe's dtype", "recipe", "TRSQP", "gain", "TRSQP in float32"
    harness.print_table(header, table)
    print(f"\nGeometric mean of the gains: {geometric_mean(gains):.3g}")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=GALLERY, default=list(GALLERY))
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--seeds", type=int, default=3)
    compare(parser.parse_args())


if __name__ == "__main__":
    main()
