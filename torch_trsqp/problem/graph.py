"""The autograd graph of one closure call, and the derivatives that it gives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial

import torch
from torch import Tensor

from ..autodiff.graph_facts import GraphFacts, inspect_graph
from ..autodiff.parameters import Parameters, as_real
from ..autodiff.per_point import recipe_of
from ..autodiff.point_jacobian import point_jacobian
from ..autodiff.products import (
    AutogradJacobian,
    Differences,
    Gradients,
    Normalised,
    densified,
    pull_back,
)
from ..linalg.krylov import Product
from ..linalg.operators import Dense, Operator, Weighted, stack
from ..linalg.rounding import SINGLE
from ..runtime import shards
from .outputs import Outputs, constraint_blocks, join, residual_blocks

Blocks = Callable[[Outputs], list[Tensor]]
Rerun = Callable[[Tensor], AbstractContextManager[Outputs]]  # repeats the call, a step away
NOT_TWICE = "Compiled code and fused attention have no double backward."


class Graph:
    """If its call was `fused`, the step can be repeated without compiled code.

    `scale` gives the factor for a backward pass of the loss through float16.
    """

    def __init__(
        self,
        outputs: Outputs,
        parameters: Parameters,
        rerun: Rerun,
        way: Differences,
        fused: bool,
        scale: Callable[[], float],
    ) -> None:
        self.outputs, self.parameters = outputs, parameters
        self._rerun, self._differences, self._fused = rerun, way, fused
        self._everything = parameters.subset()
        self.loss_facts = inspect_graph([outputs.loss], parameters)
        self.constraint_facts = inspect_graph(constraint_blocks(outputs), parameters)
        self._reentrant = self.loss_facts.reentrant or self.constraint_facts.reentrant
        self._scale = scale if self.loss_facts.float16 else lambda: 1.0

    @property
    def shares_nothing(self) -> bool:
        """Whether the constraints use none of the loss's intermediate results."""
        return self.loss_facts.nodes.isdisjoint(self.constraint_facts.nodes)

    def is_all_computed_since(self, clock: int) -> bool:
        """Whether functions gave all the constraints, and from no tensor older than `clock`."""
        computed = self.outputs.contents.computed.issuperset(dict(self.outputs.constraints))
        return computed and not self.constraint_facts.readers_before(clock)

    def reached(self) -> dict[str, set[int]]:
        """The parameters behind each term of the loss. Its own is under the name "loss"."""
        own = self.outputs.loss if self.outputs.own_loss is None else self.outputs.own_loss
        terms = self.outputs.in_loss | {"loss": own}
        return {name: inspect_graph([own], self.parameters).reached for name, own in terms.items()}

    def audit(self, without_loss: bool) -> None:
        """Refuse results that are cut off from the weights."""
        named = self.outputs.constraints
        reached = bool(self.constraint_facts.reached)
        constant = [pair for pair in named if not (reached and pair[1].requires_grad)]
        if not self.parameters.has_frozen:  # or a budget's monitor speaks, since a batch may err
            constant += [pair for pair in self.outputs.in_loss.items() if not pair[1].requires_grad]
        # Zero stands for a row that this batch cannot estimate.
        cut = [name for name, block in constant if block.any()]
        terms = [self.outputs.own_loss, *residual_blocks(self.outputs)]
        attached = self.loss_facts.reached and all(t is None or t.requires_grad for t in terms)
        if not (attached or without_loss):
            cut = ["the loss"]
        elif cut and self.parameters.has_frozen:
            raise ValueError(
                f"Cut off from the graph: {cut[0]} does not depend on the trainable parameters, "
                "and is violated. Leave it out while its weights are frozen, or freeze them once "
                "it holds. If they are not frozen, look for detach(), item() or no_grad."
            )
        if cut:
            raise ValueError(
                f"Cut off from the graph: {cut[0]} does not depend on the optimizer's trainable "
                "parameters. Look for detach(), item(), no_grad, torch.tensor(...) or frozen "
                "weights. For a pure feasibility problem, use `0 * parameter.sum()` as the loss."
            )

    def has_needlessly_coarse_constraints(self) -> bool:
        """Whether they are coarser than the weights, though they use none of the loss's results."""
        own = max(torch.finfo(tensor.dtype).eps for tensor in self.parameters.tensors)
        return self.constraint_facts.precision > max(own, SINGLE) and self.shares_nothing

    def singular_constraints(self) -> Iterator[str]:
        """The names of the constraints whose gradient is not finite."""
        for name, block in (*self.outputs.constraints, *self.outputs.in_loss.items()):
            jacobian = AutogradJacobian([block], self._everything, reentrant=self._reentrant)
            total = jacobian.apply_transpose(jacobian.like.new_ones(jacobian.height))
            if not shards.largest(total).isfinite():
                yield name

    def _lagrangian_gradient(
        self, outputs: Outputs, multipliers: Tensor | None, rest_only: bool, create_graph: bool
    ) -> Gradients:
        roots = [outputs.rest if rest_only else outputs.loss]
        weights = [self.parameters.position.new_full((), scale := self._scale())]
        if multipliers is not None and len(multipliers):
            blocks = constraint_blocks(outputs)
            roots += blocks
            weights += (scale * multipliers).split([as_real(block).numel() for block in blocks])
        inputs, reentrant = self._everything.tensors, self._reentrant
        return pull_back(roots, weights, inputs, create_graph=create_graph, reentrant=reentrant)

    def gradient(self, multipliers: Tensor | None = None) -> Tensor:
        """∇f + Gᵀ multipliers."""
        return self.flattened(self._lagrangian_gradient(self.outputs, multipliers, False, False))

    def last_pass(self, term: Tensor | None = None) -> Gradients:
        """For ∇f, or a `term`'s. It frees the loss's graph, unless the constraints need a part."""
        loss = self.outputs.loss if term is None else term
        inputs, last = self._everything.tensors, self.shares_nothing
        seeds = [self.parameters.position.new_full((), self._scale())]
        return pull_back([loss], seeds, inputs, reentrant=self._reentrant, last=last)

    def flattened(self, gradients: Gradients, numbers: Sequence[int] | None = None) -> Tensor:
        """A new vector, from what a pass of the loss gave for all parameters or for these."""
        subset = self._everything if numbers is None else self.parameters.subset(numbers)
        flat, scale = subset.flatten(gradients), self._scale()
        return flat if scale == 1 else flat.div_(scale)

    def hessian(self, multipliers: Tensor | None, rest_only: bool = False) -> Product:
        """Products with ∇²f + Σ multiplierᵢ ∇²cᵢ. `rest_only` leaves the squares out of f."""
        everything = self._everything

        @cache
        def first() -> tuple[Gradients, float]:
            gradients = self._lagrangian_gradient(self.outputs, multipliers, rest_only, True)
            return densified(gradients), self._scale()

        def exact(vector: Tensor) -> Tensor:
            gradients, scale = first()
            parts = pull_back(gradients, everything.unflatten(vector), everything.tensors)
            return everything.flatten(parts) if scale == 1 else everything.flatten(parts) / scale

        def displaced(step: Tensor) -> Tensor:
            with self._rerun(step) as outputs:
                parts = self._lagrangian_gradient(outputs, multipliers, rest_only, False)
                return self.flattened(parts)

        facts = [self.loss_facts, self.constraint_facts]
        return partial(self._derivative, "hessian", facts, displaced, exact)

    def _derivative(
        self, kind: str, facts: list[GraphFacts], displaced: Product, exact: Product, vector: Tensor
    ) -> Tensor:
        if self._fused and any(fact.fused for fact in facts):
            raise NotImplementedError(NOT_TWICE)
        precision = max(fact.precision for fact in facts)
        verify = kind if any(fact.custom for fact in facts) else ""
        product = self._differences.derivative(exact, displaced, vector, precision, verify)
        if any(fact.spectral for fact in facts) and not product.isfinite().all():
            return self._differences.central(displaced, vector, precision)  # autograd had 0 / 0
        return product

    def constraint_jacobian(self, verify: bool) -> Operator:
        """Only the parameters that the constraints depend on are touched."""
        return self._jacobian(constraint_blocks, self.constraint_facts, verify, narrow=True)

    def residual_jacobian(self, verify: bool) -> Operator:
        like = self.parameters.position
        scales = [like.new_full([as_real(r).numel()], scale) for scale, r in self.outputs.squares]
        jacobian = self._jacobian(residual_blocks, self.loss_facts, verify, narrow=False)
        return Weighted(jacobian, torch.cat(scales))

    def _jacobian(self, select: Blocks, facts: GraphFacts, verify: bool, narrow: bool) -> Operator:
        parameters, blocks = self.parameters, select(self.outputs)
        if not blocks:
            return Dense(parameters.position.new_zeros(0, len(parameters.position)))
        subset = parameters.subset(facts.reached if narrow else None)

        def by_autograd(span: slice) -> Operator:
            def displaced(step: Tensor) -> Tensor:
                with self._rerun(step) as outputs:
                    return join(select(outputs)[span], step)

            guard = partial(self._derivative, select.__name__, [facts], displaced)
            jacobian = AutogradJacobian(blocks[span], subset, guard, facts.reentrant)
            return Normalised(jacobian) if facts.float16 else jacobian

        recipes = [recipe_of(block) for block in blocks]
        if not any(recipes):
            return by_autograd(slice(None))
        if self._fused and facts.fused:
            raise NotImplementedError(NOT_TWICE)
        parts = [by_autograd(slice(number, number + 1)) for number in range(len(blocks))]
        for n, recipe in enumerate(recipes):
            if recipe:
                parts[n] = point_jacobian(recipe, parts[n], parameters, facts.precision, verify)
        return stack(parts)
