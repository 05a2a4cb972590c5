"""Finite differences, for operations that autograd cannot differentiate twice."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.host import nonzero, to_host


class Differences:
    """Decides between autograd and central differences. Once `needed`, it stays so."""

    def __init__(self, needed: bool, position: Tensor) -> None:
        self.needed, self._position = needed, position
        self._verified: set[str] = set()

    def derivative(
        self,
        exact: Callable[[Tensor], Tensor],
        displaced: Callable[[Tensor], Tensor],
        vector: Tensor,
        precision: float,
        verify: str | None,
    ) -> Tensor:
        """The derivative of `displaced` along `vector`, from `exact` where that can be trusted.

        A custom autograd function can return a wrong second derivative without raising, so the
        first product of each kind named by `verify` is compared with differences.
        """
        if self.needed:
            return self._central(displaced, vector, precision)[0]
        try:
            product = exact(vector)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            estimate = self._central(displaced, vector, precision)[0]
            self._give_up(str(error).splitlines()[0])
            return estimate
        if verify is None or verify in self._verified or not vector.any():
            return product
        self._verified.add(verify)
        estimate, rounding = self._central(displaced, vector, precision)
        error_size, size, noise = to_host((estimate - product).norm(), estimate.norm(), rounding)
        if error_size > precision**0.2 * size + noise:
            self._give_up("a custom autograd function's result does not match differences")
            return estimate
        return product

    def _central(
        self, displaced: Callable[[Tensor], Tensor], vector: Tensor, precision: float
    ) -> tuple[Tensor, Tensor]:
        """The estimate, and a bound on its rounding error."""
        # The cube root balances truncation against rounding (Nocedal and Wright, section 8.1).
        typical = self._position.square().mean().sqrt().clamp(min=0.1)
        width = precision ** (1 / 3) * typical / nonzero(vector.abs().max())
        ahead, behind = displaced(width * vector), displaced(-width * vector)
        return (ahead - behind) / (2 * width), 16 * precision * ahead.norm() / width

    def _give_up(self, reason: str) -> None:
        self.needed = True
        warnings.warn(
            f"The closure has an operation without a usable second derivative ({reason}). "
            "TRSQP takes finite differences instead, which is slower and less accurate.",
            stacklevel=2,
        )
