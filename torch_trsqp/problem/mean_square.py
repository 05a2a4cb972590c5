"""Losses that are sums of squares."""

import copy
import math
from numbers import Real

from torch import Tensor

from ..autodiff.parameters import as_real


class MeanSquare:
    """`residuals.square().mean()`, in a form that allows Gauss-Newton curvature.

    Terms can be weighted by non-negative numbers and added, to each other or to a scalar tensor.

    A scalar tensor, like the option `weight_decay`, makes steps slower and rules out subsampling.
    So write a decay as another `MeanSquare`.

    >>> import torch
    >>> loss = MeanSquare(torch.tensor([1.0, 3.0])) + 10 * MeanSquare(torch.tensor([2.0]))
    >>> loss.item()
    45.0
    """

    def __init__(self, residuals: Tensor) -> None:
        if not isinstance(residuals, Tensor):
            raise TypeError(f"MeanSquare takes a tensor, not {type(residuals).__name__}.")
        if not (residuals.is_floating_point() or residuals.is_complex()):
            raise TypeError(f"MeanSquare needs floating-point residuals, not {residuals.dtype}.")
        if not residuals.numel():
            raise ValueError("MeanSquare got no residuals, so it has no mean. Leave the term out.")
        # The value is the sum of weight ‖r‖² over `squares`, plus `rest`.
        self.squares = [(1 / residuals.numel(), residuals)]
        self.rest: Tensor | float = 0.0

    def value(self) -> Tensor:
        """The loss as a scalar tensor."""
        first, *others = (weight * as_real(part).square().sum() for weight, part in self.squares)
        return sum(others, first) + self.rest

    def item(self) -> float:
        return self.value().item()

    def __float__(self) -> float:
        return self.item()

    def __repr__(self) -> str:
        return f"MeanSquare(value={self.item():.6g}, terms={len(self.squares)})"

    def __add__(self, other: "MeanSquare | Tensor | float") -> "MeanSquare":
        total = copy.copy(self)
        if isinstance(other, MeanSquare):
            total.squares, total.rest = self.squares + other.squares, self.rest + other.rest
        elif isinstance(other, Real) or (isinstance(other, Tensor) and other.numel() == 1):
            total.rest = self.rest + other
        else:
            raise TypeError("Only a MeanSquare or a scalar can be added to a MeanSquare.")
        return total

    def __mul__(self, factor: Tensor | float) -> "MeanSquare":
        constant = isinstance(factor, Tensor) and factor.numel() == 1 and not factor.requires_grad
        if not (constant or isinstance(factor, Real)):
            raise TypeError(
                "The weight of a MeanSquare must be one constant number. "
                "Multiply the residuals by the square root of any other weight."
            )
        number = float(factor)
        if not 0 <= number < math.inf:
            raise ValueError(f"The weight of a MeanSquare must be finite and ≥ 0, not {number}.")
        scaled = copy.copy(self)
        scaled.squares = [(number * weight, part) for weight, part in self.squares]
        scaled.rest = number * self.rest
        return scaled

    def __truediv__(self, divisor: Tensor | float) -> "MeanSquare":
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__
