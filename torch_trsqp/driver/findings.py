"""Events for what the parts infer on their own: one as it is found, and one as it is withdrawn.

A part's `reset_by` names the changes that withdraw what it holds. Findings that a change could
break unseen, as of simple sets, separate constraints and exact models, are checked every 32 steps.
"""

from ..autodiff.loss_scaling import LossScale
from ..groups import SHARE
from ..problem.layout import summaries
from ..state import State
from ..subsampling.record import Subsampling


def findings(state: State) -> list[str]:
    separability, scatter, batch = state.projection.separability, state.scatter, state.batch
    record = state.subsampling if isinstance(state.subsampling, Subsampling) else None
    kept, tilt = record and record.reservoir, record.penalty.tilt if record else 1
    scaled, exact = state.loss_scaling != LossScale(), separability.exact_for is not None
    holds = {
        "A scheduler scales the default lr, and so the radius.": SHARE in state.lr_meanings,
        "Autograd has no second derivative, so differences are taken.": state.derivatives.failed,
        "Backward passes go through float16, so the loss is scaled.": scaled,
        "Sums come in any order, so their rounding is no change.": scatter.loss or scatter.rows,
        "No two constraints share a weight, so each is met alone.": separability.owners is not None,
        "The constraints' model is exact, so few steps are tried.": exact,
        "The constraints' Jacobian is sparse, so it is factorised.": state.jacobian.sparse,
        "A batch's graph is too large to hold at once.": batch.outgrows_memory,
        "The sampler's points are kept, and renewed a part at a time.": kept,
        "The constraints are soft until the network has learnt.": tilt < 1,
        "The constraints are hard for the first steps.": tilt > 1,
    }
    holds |= {
        f"{name} is a simple set, and is met by a projection.": True
        for name in state.formulation.simple
    }
    holds |= {
        f"Only the worst row of {name} is kept, while it stays the same.": True
        for name in summaries(state.constraints.slots)
    }
    return [finding for finding, found in holds.items() if found]


def news(before: list[str], after: list[str]) -> list[str]:
    withdrawn = [f"Withdrawn: {finding}" for finding in before if finding not in after]
    return withdrawn + [finding for finding in after if finding not in before]
