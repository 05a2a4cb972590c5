"""Products with the derivatives of one autograd graph, or with differences where it has none."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..linalg.krylov import Product
from ..linalg.operators import Operator
from ..linalg.rounding import largest, nonzero
from ..runtime import shards
from ..runtime.change import Change, Part
from ..runtime.device import BLOCK_BYTES, ENTRY_BYTES, to_host
from ..runtime.internals import is_out_of_memory
from ..runtime.memory import require_room
from .graph_facts import activation_bytes
from .parameters import Subset, as_real

Gradients = Sequence[Tensor | None]
Guard = Callable[[Product, Tensor], Tensor] | None

# Backward passes are batched from the first number of rows on, which repays setting that up. Beyond
# the second, and so many times the columns, one forward product a column is cheaper.
BATCHED_ROWS, MANY_ROWS, TALL = 3, 256, 4
ENOUGH_AGREEMENTS = 4  # after so many checks have passed, autograd is believed
MISMATCH = 0.2  # the power of ε from which an error is far beyond that of central differences
CLEARLY = 30  # times closer than to autograd, two widths of differences must agree to blame it
LEAST_WEIGHT = 0.1  # a floor on the typical weight, so that the width does not vanish at the origin
_FEWER_ROWS = "Return a plain loss in place of a MeanSquare, or fewer constraints."


def pull_back(
    outputs: Sequence[Tensor | None],
    weights: Sequence[Tensor],
    inputs: Sequence[Tensor],
    *,
    create_graph: bool = False,
    batched: bool = False,
    reentrant: bool = False,
    last: bool = False,
) -> Gradients:
    """The gradient of Σ weight · output for each input, or None where it has none.

    The `last` pass through a graph frees it on the way.
    """
    roots, seeds = [], []
    for output, weight in zip(outputs, weights, strict=True):
        if output is not None and output.requires_grad:
            roots.append(root := as_real(output))
            shape = (len(weight), *root.shape) if batched else root.shape
            seeds.append(weight.to(root).reshape(shape))
    if not roots or not inputs:
        return [None] * len(inputs)
    if reentrant and not (create_graph or batched):
        gradients = _accumulate(roots, seeds, inputs, last)
    else:
        options = {"allow_unused": True, "is_grads_batched": batched}
        gradients = torch.autograd.grad(roots, inputs, seeds, not last, create_graph, **options)
    return list(map(shards.local, gradients)) if shards.active() else gradients


def _accumulate(
    roots: list[Tensor], seeds: list[Tensor], inputs: Sequence[Tensor], last: bool
) -> Gradients:
    """Go through `.grad`, which is the only way that a reentrant checkpoint and FSDP allow."""
    for tensor in inputs:
        tensor.grad = None
    torch.autograd.backward(roots, seeds, retain_graph=not last)
    gradients = [tensor.grad for tensor in inputs]
    for tensor in inputs:
        tensor.grad = None
    return gradients


class AutogradJacobian(Operator):
    """The Jacobian of `blocks` for the parameters in `subset`.

    A v needs a second derivative of the backward pass. Where there is none, `guard` falls back
    on differences: it is given the exact product and the vector, and returns the result.
    """

    def __init__(
        self, blocks: list[Tensor], subset: Subset, guard: Guard = None, reentrant: bool = False
    ) -> None:
        self._blocks, self._subset = blocks, subset
        self._guard, self._reentrant = guard, reentrant
        self._sizes = [as_real(block).numel() for block in blocks]
        height = sum(self._sizes)
        super().__init__(height, subset.support, subset.like, costly_rows=height)
        self._transposed: tuple[Tensor, Gradients] | None = None

    def _pull(self, weights: Tensor, create_graph: bool = False) -> Gradients:
        seeds, inputs = weights.split(self._sizes, -1), self._subset.tensors
        pull = partial(pull_back, self._blocks, seeds, inputs)
        return pull(create_graph=create_graph, batched=weights.dim() > 1, reentrant=self._reentrant)

    def apply_transpose(self, vector: Tensor) -> Tensor:
        return self._subset.spread(self._pull(vector))

    def combined_rows(self, vector: Tensor) -> Tensor:
        return self._subset.flatten(self._pull(vector))

    def apply(self, vector: Tensor) -> Tensor:
        return self._guard(self._push, vector) if self._guard else self._push(vector)

    def _push(self, vector: Tensor) -> Tensor:
        # Aᵀy is linear in y, so its gradient for y, weighted by v, is A v.
        if self._transposed is None:
            weights = self.like.new_zeros(self.height).requires_grad_()
            self._transposed = weights, densified(self._pull(weights, create_graph=True))
        weights, gradients = self._transposed
        (image,) = pull_back(gradients, self._subset.unflatten(vector), [weights])
        return self.like.new_zeros(self.height) if image is None else image

    def rows(self, index: Tensor | None = None) -> Tensor:
        index = self.row_numbers() if index is None else index
        if not len(index):
            return self.like.new_zeros(0, self.support.width)
        each = self.support.width * self.like.element_size()
        require_room(len(index), each, self.like.device, "rows of a Jacobian", _FEWER_ROWS)
        if len(index) > max(MANY_ROWS, TALL * self.support.width) and self.support.width:
            return self.columns()[index]
        if len(index) >= BATCHED_ROWS and not self._reentrant:
            entries = self.support.width + self.height
            row_bytes = activation_bytes(self._blocks) + ENTRY_BYTES * entries
            try:
                groups = index.split(max(1, BLOCK_BYTES // row_bytes))
                blocks = [self._subset.flatten(self._pull(self._units(g)), len(g)) for g in groups]
                return torch.cat(blocks)
            except RuntimeError:
                pass  # some backward cannot be batched; an error of another kind recurs below
        return torch.stack([self._subset.flatten(self._pull(self._units(row))) for row in index])

    def columns(self) -> Tensor:
        """The whole matrix, by one product a column."""
        numbers = torch.arange(self.support.width, device=self.like.device)
        units = (self.support.spread((numbers == number).to(self.like)) for number in numbers)
        return torch.stack([self.apply(unit) for unit in units], 1)

    def _units(self, index: Tensor) -> Tensor:
        return (index[..., None] == self.row_numbers()).to(self.like)


class Normalised(Operator):
    """A Jacobian through float16, which is given only vectors whose largest entry is one."""

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.height, inner.support, inner.like, inner.costly_rows)
        self._inner = inner

    def apply(self, vector: Tensor) -> Tensor:
        size = nonzero(shards.largest(vector))
        return self._inner.apply(vector / size) * size

    def apply_transpose(self, vector: Tensor) -> Tensor:
        size = nonzero(largest(vector))
        return self._inner.apply_transpose(vector / size) * size

    def rows(self, index: Tensor | None = None) -> Tensor:
        return self._inner.rows(index)


def densified(gradients: Gradients) -> Gradients:
    return [None if gradient is None else gradient.to_dense() for gradient in gradients]


@dataclass(frozen=True)
class DerivativeChecks(Part):
    """Whether autograd's second derivatives have `failed`, and the checks that they have passed."""

    reset_by = Change.PROBLEM

    failed: bool = False
    agreements: int = 0


class Differences:
    """Decides between autograd and central differences."""

    def __init__(self, checks: DerivativeChecks, position: Tensor) -> None:
        self.checks, self._position = checks, position
        self._verified: set[str] = set()

    def derivative(
        self, exact: Product, displaced: Product, vector: Tensor, precision: float, verify: str
    ) -> Tensor:
        """The derivative of `displaced` along `vector`, from `exact` where that can be trusted.

        A custom autograd function can return a wrong second derivative without raising, so the
        first product of each kind named by `verify` is compared with differences.
        """
        if self.checks.failed:
            return self.central(displaced, vector, precision)
        try:
            product = exact(vector)
        except RuntimeError as failure:
            if is_out_of_memory(failure):
                raise
            estimate = self.central(displaced, vector, precision)
            self._give_up(str(failure).splitlines()[0])
            return estimate
        believed = self.checks.agreements >= ENOUGH_AGREEMENTS or verify in self._verified
        if not verify or believed or not shards.largest(vector):
            return product
        self._verified.add(verify)
        estimate = self.central(displaced, vector, precision)
        error, size = to_host((estimate - product).norm(), estimate.norm())
        if error > precision**MISMATCH * size > 0:
            narrower = self.central(displaced, vector, precision / CLEARLY)
            if CLEARLY * (narrower - estimate).norm().item() < min(error, size):
                self._give_up("a custom autograd function's result does not match differences")
                return estimate
        self.checks = DerivativeChecks(False, self.checks.agreements + (size > 0))
        return product

    def central(self, displaced: Product, vector: Tensor, precision: float) -> Tensor:
        # The cube root balances truncation against rounding (Nocedal and Wright, section 8.1).
        typical = shards.mean(self._position.square()).sqrt().clamp(min=LEAST_WEIGHT)
        width = precision ** (1 / 3) * typical / nonzero(shards.largest(vector))
        return (displaced(width * vector) - displaced(-width * vector)) / (2 * width)

    def _give_up(self, reason: str) -> None:
        self.checks = DerivativeChecks(True, self.checks.agreements)
        warnings.warn(
            f"The closure has an operation without a usable second derivative ({reason}). "
            "TRSQP takes finite differences instead, which is slower and less accurate.",
            stacklevel=2,
        )
