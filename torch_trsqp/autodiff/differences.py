"""Finite differences, for operations that autograd cannot differentiate twice."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..linalg.rounding import nonzero
from ..runtime.internals import is_out_of_memory
from ..runtime.transfer import to_host

ENOUGH_AGREEMENTS = 4  # after so many checks have passed, autograd is believed
MISMATCH = 0.2  # the power of ε from which an error is far beyond that of central differences
CLEARLY = 30  # times closer than to autograd, two widths of differences must agree to blame it
LEAST_WEIGHT = 0.1  # a floor on the typical weight, so that the width does not vanish at the origin


@dataclass(frozen=True)
class Trust:
    """In autograd's second derivatives: `lost` for good, or the checks that they have passed."""

    lost: bool = False
    agreements: int = 0


class Differences:
    """Decides between autograd and central differences."""

    def __init__(self, trust: Trust, position: Tensor) -> None:
        self.trust, self._position = trust, position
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
        if self.trust.lost:
            return self.central(displaced, vector, precision)
        try:
            product = exact(vector)
        except RuntimeError as failure:
            if is_out_of_memory(failure):
                raise
            estimate = self.central(displaced, vector, precision)
            self._give_up(str(failure).splitlines()[0])
            return estimate
        if (
            verify is None
            or verify in self._verified
            or self.trust.agreements >= ENOUGH_AGREEMENTS
            or not vector.any()
        ):
            return product
        self._verified.add(verify)
        estimate = self.central(displaced, vector, precision)
        error, size = to_host((estimate - product).norm(), estimate.norm())
        if error > precision**MISMATCH * size > 0:
            narrower = self.central(displaced, vector, precision / CLEARLY)
            if CLEARLY * (narrower - estimate).norm().item() < min(error, size):
                self._give_up("a custom autograd function's result does not match differences")
                return estimate
        self.trust = Trust(False, self.trust.agreements + (size > 0))
        return product

    def central(
        self, displaced: Callable[[Tensor], Tensor], vector: Tensor, precision: float
    ) -> Tensor:
        # The cube root balances truncation against rounding (Nocedal and Wright, section 8.1).
        typical = self._position.square().mean().sqrt().clamp(min=LEAST_WEIGHT)
        width = precision ** (1 / 3) * typical / nonzero(vector.abs().max())
        return (displaced(width * vector) - displaced(-width * vector)) / (2 * width)

    def _give_up(self, reason: str) -> None:
        self.trust = Trust(True, self.trust.agreements)
        warnings.warn(
            f"The closure has an operation without a usable second derivative ({reason}). "
            "TRSQP takes finite differences instead, which is slower and less accurate.",
            stacklevel=2,
        )
