"""Trial points, and the second-order corrections that improve them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ..batches.pooling import Values
from ..linalg.anderson import Anderson
from ..linalg.trust_region import clip
from .composite import CompositeStep
from .model import Proposal

GOOD_RATIO = 0.9
MOST_CORRECTIONS = 8
MOST_RESTORATIONS = 16


@dataclass(frozen=True)
class Trial:
    """A step that has been tried. Where the closure is not finite, `ratio` is −∞.

    `overshoot` and `infeasibility` are the largest violation as a multiple of the goal and of
    what is allowed.
    """

    proposal: Proposal
    step: Tensor
    values: Values
    loss: float
    violation: float
    overshoot: float
    infeasibility: float
    length: float
    constraint_change: float
    ratio: float
    corrected: bool = False

    @property
    def finite(self) -> bool:
        return self.ratio > -math.inf


Measure = Callable[[Tensor], Trial]


def correct(trial: Trial, measure: Measure) -> Trial:
    """Repeat the second-order correction while the ratio is poor and it helps."""
    # A refit of many residuals can get worse before it gets better.
    patience = 1 if trial.proposal.refit else 0
    mixer, latest, misses = Anderson(depth=4), trial, 0
    for _ in range(MOST_CORRECTIONS):
        if not latest.finite or trial.ratio > GOOD_RATIO or misses > patience:
            break
        update = trial.proposal.correction(latest.values)
        if update is None:
            break
        latest = measure(mixer.advance(latest.step, clip(update, trial.length)))
        if latest.ratio > trial.ratio:
            trial = replace(latest, corrected=True)
        else:
            misses += 1
    return trial


def restore(trial: Trial, measure: Measure) -> Trial:
    """Go on to feasibility, by the chord method with Anderson acceleration."""
    proposal, mixer = trial.proposal, Anderson(depth=3)
    assert isinstance(proposal, CompositeStep)
    for _ in range(MOST_RESTORATIONS):
        if not trial.finite or trial.overshoot <= 1:
            break
        candidate = measure(mixer.advance(trial.step, proposal.restoration(trial.values)))
        if not (candidate.finite and candidate.violation < trial.violation):
            break
        at_rounding = candidate.infeasibility <= 1 and candidate.violation > trial.violation / 2
        trial = replace(candidate, corrected=True)
        if at_rounding:
            break
    return trial
