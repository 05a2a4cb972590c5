"""The problem at the current weights, on one batch."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce
from typing import TypeVar

import torch
from torch import Tensor

from ..autodiff.graph_facts import activation_bytes
from ..linalg.krylov import Product
from ..linalg.operators import Composed, Operator
from ..linalg.rounding import largest
from ..runtime import shards
from ..runtime.device import Readout
from . import layout
from .accumulation import GradientSum, over_ranks
from .batch import Batch
from .domain import NotFiniteError
from .graph import Graph
from .outputs import constraint_blocks
from .pooling import PooledJacobian, Values
from .problem import Problem
from .sweep import sweep, values_on, with_decay

Result = TypeVar("Result")
Jacobians = Callable[[], Iterator[Operator]]  # those of a batch's pieces

CHANGED_SHAPE = (
    "The closure's results changed shape between two calls in one step. Select rows outside the "
    "closure, and return inequalities whole, not just the violated ones."
)
_NOT_OF_WEIGHTS = (
    "With sharded parameters, an exact constraint must be computed from the weights alone, and be "
    "the same on all ranks. Return one that runs the model as an Expectation or a PerSample."
)


class ChangedShapeError(ValueError):
    pass


class Iterate:
    """Values and derivatives, pooled over the batch's pieces.

    A batch in one piece keeps its graph. One in several is run again for every product, so
    that only one chunk's graph is in memory at a time. Weight decay is part of the loss here,
    and only `closure_loss` is without it.

    A `lean` one is for a step that needs of the loss only its gradient. If it has several pieces
    or ranks, it takes that as it goes, and the last piece's graph serves for constraints that all
    have in common.
    """

    def __init__(
        self, problem: Problem, batch: Batch, made: list[Graph] | None = None, lean: bool = False
    ) -> None:
        """It takes from `made` the graph of the batch's first piece, if that call has been made."""
        self.problem, self.batch, self.position = problem, batch, problem.parameters.position
        self._ranks, self._weights = problem.ranks_for(batch), [p.weight for p in batch.pieces]
        self._alone = len(batch.pieces) == self._ranks.size == 1
        self._lean = lean and not self._alone
        pooled, self.relaxed, remarks, self._common, graph, self._gradient = sweep(
            problem, batch, made or [], derive=self._lean
        )
        self._kept = graph if len(batch.pieces) == 1 and not self._lean else None
        self._spent = graph if self._lean else None  # only its constraints can be differentiated
        self.values = with_decay(pooled, problem.parameters, self.position)
        own_loss = pooled.loss if self.relaxed is None else self.relaxed.loss
        self.closure_loss = own_loss.to(graph.outputs.loss.dtype)
        self.short = sorted({name for own in remarks for name in own.short})
        self.declared = {name: kind for own in remarks for name, kind in own.declared.items()}
        self.computed = {n for own in remarks for n in own.computed}  # by functions in the slots
        most = map(max, zip(*(own.properties for own in remarks), strict=True))
        self.precision, self.constraint_precision, self.has_rest, *flags = most
        self.kinked, self.kinked_constraints, self.spectral, self._float16 = flags
        self.smoothing = graph.outputs.smoothing
        self.equalities = layout.size(self.values.slots[0]) if self.values.slots else 0
        self.length = shards.norm(self.position)  # `position_norm` is the host's copy
        sizes = self.values.loss, own_loss, largest(self.values.constraints), self.length
        self._sizes = Readout(*sizes)

    def checked(self) -> "Iterate":
        """Raise, naming the culprit, unless the values are finite. This reads the device."""
        if not math.isfinite(sum(self._sizes.numbers[::2])):
            slots, relaxed = self.values.slots, self.relaxed
            named = list(layout.named(slots, self.values.constraints))
            if relaxed is not None:
                named += layout.named(layout.of_means(slots), relaxed.means)
                named += [(layout.tags(slots)[n], r.values) for n, r in relaxed.samples.items()]
            culprits = (name for name, values in named if not values.isfinite().all())
            raise NotFiniteError(next(culprits, "the loss"))
        return self

    @cached_property
    def loss(self) -> float:
        return self._sizes.numbers[0]

    @property
    def reported_loss(self) -> float:
        """Without weight decay or any relaxed constraint."""
        return self._sizes.numbers[1]

    @cached_property
    def position_norm(self) -> float:
        return self._sizes.numbers[-1]

    @property
    def has_inequalities(self) -> bool:
        return self.equalities < len(self.values.constraints)

    @property
    def is_first_order(self) -> bool:
        """Whether the loss has terms that a Newton model would get wrong.

        An expectation's is linear, and an inequality of a sample has no curvature until it is met.
        """
        if self.relaxed is None:
            return False
        return len(self.relaxed.means) > 0 or any(map(layout.is_inequality, self.relaxed.samples))

    @cached_property
    def is_equality(self) -> Tensor:
        rows = torch.arange(len(self.values.constraints), device=self.position.device)
        return rows < self.equalities

    def violations(self, values: Tensor) -> Tensor:
        """What is violated of the constraints' `values`."""
        if not self.has_inequalities:
            return values
        violations = values.relu()
        violations[: self.equalities] = values[: self.equalities]
        return violations

    def own_violations(self, values: Tensor) -> Tensor:
        """The same for the constraints as the user wrote them, here or nearby."""
        values = values.clone() if self.smoothing else values
        for name, added in self.smoothing.items():
            values[layout.spans(self.values.slots)[name][0]] -= added
        return self.violations(values)

    @property
    def rows(self) -> int | None:
        """Residuals and constraints together, if the loss is a `MeanSquare`."""
        residuals = self.values.residuals
        return None if residuals is None else len(residuals) + len(self.values.constraints)

    @property
    def whole(self) -> "Iterate":
        """With all its rows. This and the next two differ only for `SomeRows`."""
        return self

    def taken(self, rows: Tensor) -> Tensor:
        return rows

    def spread(self, rows: Tensor) -> Tensor:
        return rows

    def anew(self, batch: Batch) -> "Iterate":
        """Where the weights stand now."""
        return Iterate(self.problem, batch, lean=self._lean and batch is self.batch).checked()

    def for_constraints(self, fewer: Batch | None = None) -> Batch | None:
        """A cheaper batch on which to evaluate only them, such as one of `fewer` samples."""
        functions = self.batch.for_constraints()
        if functions is not None:
            return functions.one_piece(self._ranks) if self._common else functions
        in_pieces = self._common and len(self.batch.pieces) > 1
        return fewer or (self.batch.one_piece(self._ranks) if in_pieces else None)

    def release(self) -> None:
        """Free the graph, once the weights have left this point."""
        self._kept = self._spent = self._gradient = None
        vars(self).pop("constraint_jacobian", None)

    def require_finite(self, gradient: Tensor, row_norms: Tensor) -> None:
        """Raise, naming the culprit, unless the first derivatives are finite."""
        if not (shards.largest(gradient) + largest(row_norms)).isfinite():
            # 0 × NaN spreads through a backward pass, so each constraint is tried on its own.
            graphs = map(self.problem.graph, self.batch.pieces)  # a kept one may be spent
            names = (name for graph in graphs for name in graph.singular_constraints())
            raise NotFiniteError(f"the gradient of {next(names, 'the loss')}")

    def _graphs(self) -> Iterator[Graph]:
        if self._spent and not self._kept and len(self.batch.pieces) == 1:
            self._kept = self.problem.graph(self.batch.pieces[0])
        return iter([self._kept]) if self._kept else map(self.problem.graph, self.batch.pieces)

    def _each(self, make: Callable[[Graph], Result]) -> Callable[[], Iterator[Result]]:
        """Iterate over `make` of each piece, which is made only once if the graph is kept."""
        if len(self.batch.pieces) == 1 and (self._kept or self._spent):
            made = [make(next(self._graphs()))]
            return lambda: iter(made)
        problem, pieces = self.problem, self.batch.pieces  # `self` would close a cycle
        return lambda: map(make, map(problem.graph, pieces))

    def _mean(self, terms: Iterator[Tensor]) -> Tensor:
        if self._alone:
            return next(terms)
        weighted = (weight * term for weight, term in zip(self._weights, terms, strict=True))
        return over_ranks(reduce(torch.add, weighted), self._ranks)

    @cached_property
    def gradient(self) -> Tensor:
        return self.lagrangian_gradient(None)

    def lagrangian_gradient(self, multipliers: Tensor | None) -> Tensor:
        def gradient() -> Tensor:
            return self._mean(map(partial(Graph.gradient, multipliers=multipliers), self._graphs()))

        return self.problem.parameters.for_steps(self._within_range(gradient), self.position)

    def last_gradient(self) -> Tensor:
        """The loss's, as a tensor of the caller's own. No derivative of the loss can follow it."""
        gradient = self._within_range(self._last_gradient)
        return self.problem.parameters.for_steps(gradient, self.position)

    def _last_gradient(self) -> Tensor:
        taken, self._gradient = self._gradient, None
        if taken is not None:
            return taken
        total = GradientSum(self.problem.parameters, self._ranks)
        for piece in self.batch.pieces:
            total.add(self._kept or self.problem.graph(piece), piece.weight)
        self._kept, self._spent = None, self._kept or self._spent
        return total.pooled()

    def _within_range(self, gradient: Callable[[], Tensor]) -> Tensor:
        """Through float16, take it until it has neither overflowed nor underflowed."""
        problem, overflowed = self.problem, False
        while self._float16:
            size = shards.largest(found := gradient()).item()
            problem.loss_scaling, repeat = problem.loss_scaling.after(size, overflowed)
            if not repeat:
                return found
            overflowed |= not math.isfinite(size)
        return gradient()

    @property
    def sample_count(self) -> int | None:
        samples = self.values.samples
        return self.batch.size or (None if samples is None else len(samples))

    def hessian(self, multipliers: Tensor | None, rest_only: bool = False) -> Product:
        """Products with the Hessian of the Lagrangian. `rest_only` leaves out the squares."""
        products = self._each(lambda graph: graph.hessian(multipliers, rest_only))
        parameters = self.problem.parameters

        def product(vector: Tensor) -> Tensor:
            move = vector if parameters.rates is None else parameters.rates.times(vector)
            return parameters.for_steps(self._mean(part(move) for part in products()), move)

        return product

    @cached_property
    def constraint_jacobian(self) -> Operator:
        verify, height = self.problem.verify, len(self.values.constraints)
        sharded = shards.active() and height
        if sharded and (self.graph().constraint_facts.gathered or not self._common):
            raise ValueError(_NOT_OF_WEIGHTS)
        if self._common or not height:
            return self._with_rates(self.graph().constraint_jacobian(verify))
        parts = self._each(lambda graph: graph.constraint_jacobian(verify))
        return self._pooled(parts, self._weights, [0] * len(self._weights), height)

    @cached_property
    def residual_jacobian(self) -> Operator:
        assert self.values.residuals is not None
        parts = self._each(lambda graph: graph.residual_jacobian(self.problem.verify))
        roots = [weight**0.5 for weight in self._weights]
        return self._pooled(parts, roots, list(self.values.starts), len(self.values.residuals))

    def _pooled(
        self, parts: Jacobians, weights: list[float], starts: list[int], height: int
    ) -> Operator:
        def placed() -> Iterator[tuple[Operator, float, int]]:
            return zip(parts(), weights, starts, strict=False)

        jacobian = next(parts())
        if not self._alone:
            costly_rows = max(self._ranks.share(height * jacobian.costly_rows // jacobian.height))
            jacobian = PooledJacobian(placed, height, self.position, self._ranks, costly_rows)
        return self._with_rates(jacobian)

    def _with_rates(self, jacobian: Operator) -> Operator:
        rates = self.problem.parameters.rates
        return jacobian if rates is None or not jacobian.height else Composed(jacobian, rates.times)

    def values_at(self, step: Tensor, batch: Batch | None = None) -> Values:
        """The values `step` away, by default on the same batch and draws. They may be NaN."""
        slots = self.values.slots
        other_samples = batch is not None and not batch.pieces[0].without_loss
        place = self.problem.parameters.moved(step)
        layout_wanted = slots if other_samples else None
        values = values_on(self.problem, batch or self.batch, place, layout_wanted)
        alike = values.slots == slots or (
            batch and layout.spans(values.slots) == layout.spans(slots)
        )
        if not alike or not (batch or _length(values) == _length(self.values)):
            raise ChangedShapeError(CHANGED_SHAPE)
        return values

    def graph(self) -> Graph:
        """That of one of this rank's pieces, to look at or for its constraints."""
        return self._spent or next(self._graphs())

    def graph_bytes(self) -> int:
        """The memory that the graph of this rank's first piece holds."""
        outputs = next(self._graphs()).outputs
        return activation_bytes([outputs.loss, *constraint_blocks(outputs)])


def _length(values: Values) -> int:
    return 0 if values.residuals is None else len(values.residuals)
