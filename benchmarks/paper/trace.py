"""Short runs of `rules="storm"`. While they end as they did, so would the long experiments."""

from itertools import product

import numpy as np

from .runs import TRUST_REGION, Case, Setting, run

STEPS = 25
SETTINGS = (
    Setting("HS7", 1e-2),
    Setting("HS78", 1e-4, "random"),
    Setting("saddle", 1e-8, "near"),
    Setting("normal"),
)
ROUNDING = 1e-6  # what another machine's arithmetic may change in so few steps


def trace() -> list[list[float]]:
    """For each problem and variant, the samples drawn and the sum of the log KKT residuals."""
    cases = (Case(*pair, STEPS) for pair in product(SETTINGS, TRUST_REGION))
    runs = (run(case, None, "cpu") for case in cases)
    return [[float(own.samples[-1]), float(np.log(own.residuals).sum())] for own in runs]


def agree(one: list[list[float]], other: list[list[float]]) -> bool:
    return np.shape(one) == np.shape(other) and np.allclose(one, other, ROUNDING, ROUNDING)
