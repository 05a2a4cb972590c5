"""The README's main comparisons on one device and one seed, as a table."""

import torch

from . import deep, harness, minibatch, pinn
from .formats import HEADLINE, Table, markdown

PINNS = "kovasznay", "deep_burgers", "poisson5"
PINN_SECONDS, MINIBATCH_SECONDS = 60, 10


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of each run's usual seconds")
    parser.set_defaults(workers=1)  # runs that shared a GPU would slow each other
    args = parser.parse_args()
    device = torch.empty(0, device=args.device).device
    common = [f"--{name}={getattr(args, name)}" for name in ("device", "workers", "output")]
    common += ["--seeds=1", *["--fresh"] * args.fresh, *[f"--data={args.data}"] * bool(args.data)]
    results = (
        pinn.main([*common, "--problems", *PINNS, f"--seconds={args.share * PINN_SECONDS}"]),
        minibatch.main([*common, "--tasks=mnist", f"--seconds={args.share * MINIBATCH_SECONDS}"]),
        deep.main([*common, "--tasks=conv", "--variants", deep.OURS[0]]),
    )
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"\nOn {name}, under torch {torch.__version__}:\n")
    print(markdown(Table(HEADLINE, [row for own in results for row in own["headline"].rows])))


if __name__ == "__main__":
    main()
