"""Reproduce an experiment of the paper, with its seven methods and the default rules.

The quick budget is only a check. With the middle one, the three take about an hour on two cores.
The full one is the paper's. A repeated command resumes.
"""

from .. import harness
from ..records import Record
from .experiments import cutest, logistic, saddle
from .trace import trace

if __name__ == "__main__":
    experiments = {experiment.__name__: experiment for experiment in (cutest, logistic, saddle)}
    parser = harness.parser(__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("--budget", choices=["quick", "middle", "full"], default="quick")
    parser.add_argument("--full", action="store_true", help="the same as --budget full")
    args = parser.parse_args()
    budget = "full" if args.full else args.budget
    experiments[args.experiment](Record("paper", parser, args, trace()), budget)
