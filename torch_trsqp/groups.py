"""What the parameter groups ask of a step, through `lr` and `weight_decay`."""

import math
import sys
import warnings
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

from .options import DEFAULT_LR, longest_step, weight_decay

Group = dict[str, Any]

SCHEDULER_KEYS = {"initial_lr", "max_lr", "min_lr", "swa_lr"}
_KEYS = {"params", "param_names", "lr", "weight_decay", "name"}
UNBOUNDED = DEFAULT_LR["adaptive"]
NO_REAL_BOUND = 1e6  # nobody bounds a step by more, so such an `lr` is a share of the default
# What a group's `lr` means: a bound that the user chose, the default, or a share of the default.
BOUND, DEFAULT, SHARE = "bound", "default", "share"
# Of a scheduler's first rate: its recursion may end so far from zero, or below it in float32.
ROUNDING, ROUNDING_BELOW = 64 * sys.float_info.epsilon, 1e-6
ADAMS_RATES = 0.01  # and under: as a bound or as a share, far too little to train a network
ABSOLUTE = 10.0  # a rate under this was not meant as a share of the default

_AS_SHARES = "Give a scheduler's rates as shares of the default, as in 0.1 * opt.defaults['lr']."
_OWN_RATES = (
    "The scheduler has replaced the default lr by rates of its own, which bound the length of the "
    f"whole step and are not Adam's. {_AS_SHARES} If you do mean bounds, pass an lr to TRSQP."
)
_STOPPED = "The scheduler's rate of {:.1e} all but stops the steps. " + _AS_SHARES


class Schedule(NamedTuple):
    """What the user's side says of this step's length."""

    longest: float  # the bound that a given `lr` sets
    share: float | None = None  # of the radius, if a scheduler scales the default `lr`
    remaining: float | None = None  # the share of `fit`'s budget that is left, if it has one
    slowest: float = 1.0  # the least rate of a group that is meant to move
    meanings: tuple[str, ...] = ()  # of each group's `lr`


def check(group: Group) -> None:
    for key in sorted(group.keys() - _KEYS - SCHEDULER_KEYS):
        if group[key]:
            raise ValueError(
                f"TRSQP would ignore the group option {key!r}. Remove it. A group may have "
                "lr and weight_decay."
            )
    _lr(group, BOUND)
    weight_decay(group.get("weight_decay"))


def _lr(group: Group, meaning: str) -> float:
    lr, first = group["lr"], UNBOUNDED if meaning == SHARE else _peak(group)
    if meaning == SHARE and 0 < (floor := group.get("swa_lr", 0)) <= min(lr, ABSOLUTE):
        return max(float(lr), min(floor, 1) * UNBOUNDED)  # on the scale of a default that is 1
    rounded = 0 < first < math.inf and -ROUNDING_BELOW * first <= lr <= ROUNDING * first
    return 0.0 if rounded else longest_step(lr)


def _peak(group: Group) -> float:
    """The largest rate that a scheduler has noted, or zero."""
    return float(max(group.get("initial_lr", 0), group.get("max_lr", 0)))


def meaning_of(group: Group, known: str) -> str:
    """Not every scheduler notes where it began, and a share that has fallen looks like a bound."""
    if known == BOUND:
        return SHARE if group.get("initial_lr") == UNBOUNDED else BOUND
    if "initial_lr" not in group:
        return SHARE if known == DEFAULT and NO_REAL_BOUND <= group["lr"] < UNBOUNDED else known
    peak = max(_peak(group), group["lr"])
    return SHARE if peak >= NO_REAL_BOUND else BOUND if peak and known == DEFAULT else known


def first_meaning(group: Group) -> str:
    return meaning_of(group, DEFAULT if group["lr"] == UNBOUNDED else BOUND)


def warn_of_absolute_rates(group: Group, known: str, meaning: str, share: float) -> None:
    """Once, as the group's meaning was `known` and the last step had this `share`."""
    if (known, meaning) == (DEFAULT, BOUND):
        warnings.warn(_OWN_RATES, stacklevel=2)
    elif meaning == SHARE:
        lr, floor = _lr(group, SHARE), group.get("swa_lr", math.inf)
        if 0 < lr <= ABSOLUTE < share * UNBOUNDED or group["lr"] == floor < min(share, ADAMS_RATES):
            warnings.warn(_STOPPED.format(float(group["lr"])), stacklevel=2)


def read(
    groups: Sequence[Group], meanings: tuple[str, ...], remaining: float | None
) -> tuple[Schedule, list[float], list[float]]:
    """The schedule, and each parameter's rate and weight decay. The largest rate is 1.

    A group with the default `lr` counts as 1, times its scheduler's factor, and has no bound.
    """
    in_use = [own for own, group in zip(meanings, groups, strict=True) if group["params"]]
    groups = [group for group in groups if group["params"]]
    given, scheduled = list(map(_lr, groups, in_use)), [own == SHARE for own in in_use]
    pairs = list(zip(given, scheduled, strict=True))
    sizes = [lr / UNBOUNDED if scaled else lr if lr < UNBOUNDED else 1.0 for lr, scaled in pairs]
    largest = max(sizes, default=0.0)
    rates = [size / largest if largest else 1.0 for size in sizes]
    limits = [lr and UNBOUNDED if scaled else lr for lr, scaled in pairs]
    bounds = (limit / rate for limit, rate in zip(limits, rates, strict=True) if rate)
    share = max(compress(sizes, scheduled), default=None)
    # An `lr` of zero freezes a group, unless a scheduler has taken it there.
    moving = (rate for rate, group in zip(rates, groups, strict=True) if rate or _peak(group))

    def each(values: list[float]) -> list[float]:
        return [value for value, group in zip(values, groups, strict=True) for _ in group["params"]]

    decays = [weight_decay(group.get("weight_decay")) for group in groups]
    longest, slowest = min(bounds, default=math.inf), min(moving, default=1.0)
    return Schedule(longest, share or None, remaining, slowest, meanings), each(rates), each(decays)
