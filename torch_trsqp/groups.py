"""What the parameter groups ask of a step, through `lr` and `weight_decay`."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

from .options import DEFAULT_LR, longest_step, weight_decay

Group = dict[str, Any]

SCHEDULER_KEYS = {"initial_lr", "max_lr", "min_lr", "swa_lr"}
_KEYS = {"params", "param_names", "lr", "weight_decay", "name"}
UNBOUNDED = DEFAULT_LR["adaptive"]
NO_REAL_BOUND = 1e6  # nobody bounds a step by more, so such an `lr` is a share of the default


class Schedule(NamedTuple):
    """What the user's side says of this step's length."""

    longest: float  # the bound that a given `lr` sets
    share: float | None = None  # of the radius, if a scheduler scales the default `lr`
    remaining: float | None = None  # the share of `fit`'s budget that is left, if it has one


def check(group: Group) -> None:
    for key in sorted(group.keys() - _KEYS - SCHEDULER_KEYS):
        if group[key]:
            raise ValueError(
                f"TRSQP would ignore the group option {key!r}. Remove it. A group may have "
                "lr and weight_decay."
            )
    longest_step(group["lr"])
    weight_decay(group.get("weight_decay"))


def note_start(group: Group, start: float) -> None:
    """Record where a huge `lr` began. Not every scheduler does, and later it would be a bound."""
    if NO_REAL_BOUND <= group["lr"] < UNBOUNDED:
        group.setdefault("initial_lr", start)


def read(
    groups: Sequence[Group], remaining: float | None
) -> tuple[Schedule, list[float], list[float]]:
    """The schedule, and each parameter's rate and weight decay. The largest rate is 1.

    A group with the default `lr` counts as 1, times its scheduler's factor, and has no bound.
    """
    for group in groups:
        check(group)
    groups = [group for group in groups if group["params"]]
    given = [longest_step(group["lr"]) for group in groups]
    scheduled = [group.get("initial_lr") == UNBOUNDED for group in groups]
    pairs = list(zip(given, scheduled, strict=True))
    sizes = [lr / UNBOUNDED if scaled else lr if lr < UNBOUNDED else 1.0 for lr, scaled in pairs]
    largest = max(sizes, default=0.0)
    rates = [size / largest if largest else 1.0 for size in sizes]
    limits = [lr and UNBOUNDED if scaled else lr for lr, scaled in pairs]
    bounds = (limit / rate for limit, rate in zip(limits, rates, strict=True) if rate)
    share = max(compress(sizes, scheduled), default=None)

    def each(values: list[float]) -> list[float]:
        return [value for value, group in zip(values, groups, strict=True) for _ in group["params"]]

    decays = [weight_decay(group.get("weight_decay")) for group in groups]
    schedule = Schedule(min(bounds, default=math.inf), share or None, remaining)
    return schedule, each(rates), each(decays)
