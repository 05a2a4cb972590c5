"""DeepXDE's gallery: `torch_trsqp.deepxde.compile` beside each problem's recipe, at equal time."""

from statistics import geometric_mean

from . import harness
from .formats import HEADLINE, Table, rounded, scientific
from .gallery_overhead import BY_HAND, overhead
from .gallery_problems import GALLERY
from .gallery_runs import duel
from .records import Record


def compare(record: Record) -> dict[str, Table]:
    args = record.args
    pairs = [(name, seed) for seed in range(args.seeds) for name in args.problems]
    done = dict(zip(pairs, record.run(duel, [(*own, args.seconds) for own in pairs]), strict=True))
    rows, means = [], []
    for name in args.problems:
        theirs, ours = zip(*(done[name, seed] for seed in range(args.seeds)), strict=True)
        errors = [[run["error"] for run in runs] for runs in (theirs, ours)]
        means.append(list(map(geometric_mean, errors)))
        listed = (", ".join(map(scientific, seeds)) for seeds in errors)
        steps = (round(geometric_mean(run["steps"] for run in runs)) for runs in (theirs, ours))
        rows.append((f"`{name}`", *listed, rounded(means[-1][0] / means[-1][1]), *steps))
    recipe, adapter = map(geometric_mean, zip(*means, strict=True))
    header = "problem", "recipe", "TRSQP", "gain", "recipe's steps", "TRSQP's steps"
    note = f"The geometric mean of the gains is {rounded(recipe / adapter)}."
    headline = (
        f"{len(rows)} PINNs of DeepXDE's gallery",
        f"error after {args.seconds:g} s, geometric mean",
        scientific(adapter),
        f"{scientific(recipe)} (their own recipes)",
    )
    return {"errors": Table(header, rows, note), "headline": Table(HEADLINE, [headline])}


def overheads(record: Record) -> dict[str, Table]:
    times = record.run(overhead, [(name, record.args.overhead) for name in BY_HAND])
    rows = [
        (f"`{name}`", f"{1e3 * direct:.0f}", f"{1e3 * adapted:.0f}", f"{adapted / direct - 1:.0%}")
        for name, (direct, adapted) in zip(BY_HAND, times, strict=True)
    ]
    return {"overhead": Table(("problem", "ms a step, directly", "by the adapter", "added"), rows)}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=GALLERY, default=list(GALLERY))
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--overhead", type=int, metavar="STEPS", help="time the adapter instead")
    args = parser.parse_args()
    if args.device != "cpu":
        parser.error("DeepXDE chooses the device itself, so leave out --device.")
    record = Record("gallery", parser, args)
    record.save(overheads(record) if args.overhead else compare(record))


if __name__ == "__main__":
    main()
