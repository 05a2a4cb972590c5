"""Saying what a constraint is, where the closure returns it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..runtime import shards


@dataclass(frozen=True, eq=False)
class Expectation:
    """A constraint that must hold on average over the data, by the end of the run.

    It also serves for a budget on the weights alone, such as sparsity, that should be approached
    while the network learns.

    Its shape must stay the same. An absent row keeps its estimate and its multiplier, and leaves
    the report after 20 times its usual gap. For hundreds of groups a tensor is faster than a dict.

    Args:
        value: The batch's estimate, which gives the gradient. A row that is a constant zero is
            absent from this batch.
        strict: What must really hold, if `value` only stands in for it. It has the same shape, and
            needs no gradient.
        present: Whether this batch has each row. It is boolean, and broadcasts to that shape.
    """

    value: Tensor
    strict: Tensor | None = None
    present: Tensor | None = None

    def checked(self, name: str) -> "Expectation":
        """With zeros in the absent rows."""
        value = _tensor(self.value, f"The value of {name}")
        strict, present = self.strict, self.present
        if strict is not None:
            strict = _tensor(strict, f"`strict` of {name}").detach()
            if strict.shape != value.shape or strict.dtype == torch.bool:
                raise ValueError(
                    f"`strict` of {name} is {_described(strict)}, and its value is "
                    f"{_described(value)}. Give both as numbers in one shape, with the bound "
                    "subtracted."
                )
            strict = strict.to(value.device, torch.promote_types(strict.dtype, value.dtype))
        if present is None:
            return Expectation(value, strict)
        present = torch.as_tensor(present, device=value.device)
        pairs = zip(present.shape[::-1], value.shape[::-1], strict=False)
        fits = present.dim() <= value.dim() and all(own in (1, full) for own, full in pairs)
        if present.dtype != torch.bool or not fits:
            raise ValueError(
                f"`present` of {name} is {_described(present)}, and its value is "
                f"{_described(value)}. Give booleans in that shape, such as `counts > 0`."
            )
        return Expectation(value.where(present, 0), strict, present.expand_as(value))


@dataclass(frozen=True, eq=False)
class PerSample:
    """Constraints that must hold for every sample.

    Args:
        value: Their values. The first dimension is the batch's, of any length. A constant zero is a
            row that the sample does not have. Equalities do best with a `MeanSquare` loss.
        index: The samples' places in the data set. With it, each has its own multipliers, in a
            table with a line for every number up to the largest, which every rank holds whole.
    """

    value: Tensor
    index: Tensor | None = None

    def checked(self, name: str) -> "PerSample":
        value = _tensor(self.value, f"The value of {name}")
        if not value.dim():
            raise ValueError(
                f"{name} is a PerSample, but has no dimension for the samples. Return the rows "
                "before any mean or maximum, or declare a mean as an Expectation."
            )
        if self.index is None:
            return self
        index = torch.as_tensor(self.index, device=value.device)
        whole = not (index.is_floating_point() or index.is_complex() or index.dtype == torch.bool)
        if index.shape != value.shape[:1] or not whole:
            raise ValueError(
                f"`index` of {name} is {_described(index)}, and its value is {_described(value)}. "
                "Give one integer for each sample: its place in the data set."
            )
        return PerSample(value, index.long())


Declaration = Expectation | PerSample


@dataclass(frozen=True)
class Computed:
    """The `result` of a function that stood in a slot."""

    result: Any


def _tensor(given: object, what: str) -> Tensor:
    if not isinstance(given, Tensor):
        raise TypeError(
            f"{what} is a {type(given).__name__}. Declare one tensor at a time, as in "
            "{'gap': Expectation(gap), 'cap': PerSample(excess)}."
        )
    return shards.whole(given)


def _described(tensor: Tensor) -> str:
    return f"{str(tensor.dtype).removeprefix('torch.')} of shape {tuple(tensor.shape)}"
