"""Calling the closure, for the length of one step."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor

from ..autodiff.differences import Differences
from ..autodiff.survey import graph_clock
from ..batches.batch import Batch, Functions, Piece, Sampler, draw, restore_state, saved_state
from ..batches.pooling import Values, pool, values_of
from ..batches.ranks import Ranks
from ..closure import slots
from ..closure.outputs import Outputs, Returned, items_of, parse, take_apart
from ..closure.parameters import Parameters
from ..closure.replay import Draws, Habits, Modules, allow_hooks_on_compiled_modules
from ..sampling import RowSampler
from . import fusion
from .graph import Graph

Closure = Callable[..., Any]

_CALLED_BACKWARD = (
    "The closure called backward(). TRSQP takes the derivatives itself, so only return the loss "
    "and the constraints.\n"
    "Lightning's automatic optimization calls backward() for you. There, set\n"
    "    self.automatic_optimization = False\nin __init__, and make training_step\n"
    "    self.optimizers().step(closure=lambda: (self.loss(batch), self.constraints()))"
)


@contextmanager
def without_tf32() -> Iterator[None]:
    """TF32 rounds at 1e-3, which the ratio test and the projections would take for float32."""
    backends: Any = torch.backends
    switches = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn
    with ExitStack() as stack:
        for switch in switches:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            switch.fp32_precision = "ieee"
        yield


class Problem:
    """`verify` asks for the checks that are too dear to make at every step.

    While it is `fused`, the closure may run compiled code and fused attention.
    """

    def __init__(
        self,
        closure: Closure,
        parameters: Parameters,
        sampler: Sampler | None,
        ranks: Ranks,
        differences: Differences,
        verify: bool,
        fused: bool,
        habits: Habits,
    ) -> None:
        self.parameters, self.sampler, self.ranks, self.verify = parameters, sampler, ranks, verify
        self.differences, self.fused, self._habits = differences, fused, habits
        self._closure, self._modules = closure, Modules(habits.hidden or ())
        self.scout: Callable[[Piece], Returned] | None = None  # makes the next call, if it is set
        self.most_drawn = 0
        self._untouched: Draws | None = None  # the generators' state, until something may draw
        self._device = parameters.position.device
        self._autocast = torch.is_autocast_enabled(self._device.type)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Surround the step. If it raises, weights, buffers, draws and sampler are put back."""
        parameters, draws = self.parameters, Draws(self._device)
        start, sampler_state = parameters.position, saved_state(self.sampler)
        gradients = [parameter.grad for parameter in parameters.tensors]
        for parameter in parameters.tensors:
            parameter.grad = None  # so that a call of backward shows
        # Views of the weights that were made before the step now renew their graph nodes.
        torch.autograd.graph.increment_version(parameters.tensors)
        self._untouched, succeeded = draws if self.sampler is None else None, False
        try:
            with self._modes(), self.ranks.together():
                yield
            succeeded = True
        finally:
            self._modules.finish(keep=succeeded)
            torch.clear_autocast_cache()
            for parameter, gradient in zip(parameters.tensors, gradients, strict=True):
                parameter.grad = gradient
            if not succeeded:
                parameters.write(start)
                draws.restore()
                restore_state(self.sampler, sampler_state)

    def _modes(self) -> ExitStack:
        allow_hooks_on_compiled_modules()
        stack = ExitStack()
        stack.enter_context(torch.enable_grad())
        if not self.fused:
            stack.enter_context(fusion.switched_off())
        if self._device.type == "cuda":
            stack.enter_context(without_tf32())
        if self._autocast:  # it is for the closure, and would ruin the linear algebra
            stack.enter_context(torch.autocast(self._device.type, enabled=False))
        return stack

    def batch(self, size: int, chunk_size: int | None) -> Batch:
        """A new batch from the sampler. Without one, the closure brings its own data."""
        if self.sampler is None:
            return Batch([Piece((), 1 / self.ranks.size)])
        self.most_drawn = max(self.most_drawn, size)
        return draw(self.sampler, size, chunk_size, self.ranks)

    def align_ranks(self, seed: int) -> int:
        """Start every rank from the first one's weights and order of rows. Returns its seed."""
        ranks, parameters, sampler = self.ranks, self.parameters, self.sampler
        if ranks.size == 1:
            return seed
        order = sampler.state_dict() if isinstance(sampler, RowSampler) else None
        shared = ranks.share((parameters.spans, seed, order))
        if any(spans != parameters.spans for spans, _, _ in shared):
            raise ValueError("The ranks have different parameters. Build the same model on each.")
        _, seed, order = shared[0]
        if isinstance(sampler, RowSampler):
            sampler.load_state_dict(order)
        parameters.stand_at(ranks.from_first(parameters.position))
        return seed

    def graph(self, piece: Piece) -> Graph:
        clock = graph_clock()
        return self.graph_of(self._call(piece), piece, clock)

    def graph_of(self, outputs: Outputs, piece: Piece, clock: int) -> Graph:
        """For the `outputs` of a call on `piece` that began at `clock`."""
        rerun = partial(self._moved, piece)
        graph = Graph(outputs, self.parameters, rerun, self.differences, self.fused)
        graph.audit(clock, piece.without_loss)
        if piece.functions and graph.constraint_facts.oldest < piece.functions.clock:
            piece.functions = None  # they use the closure's tensors, which only it can renew
        if graph.loss_facts.compiled and self._habits.hidden is None:
            with fusion.switched_off():
                self.call(piece)
            self._habits.hidden = WeakSet(self._modules.with_buffers())
        return graph

    def values(self, batch: Batch, step: Tensor | None = None) -> Values:
        """Where the weights stand, or `step` away."""
        parameters = self.parameters
        with nullcontext() if step is None else parameters.moved(step):
            parts = [values_of(self._call(piece), parameters.position) for piece in batch.pieces]
            pooled = pool(parts, [piece.weight for piece in batch.pieces], self.ranks)
            return self.with_decay(pooled, parameters.read()) if parameters.decays else pooled

    def gradient(self, batch: Batch, step: Tensor) -> Tensor:
        gradient = torch.zeros_like(step)
        with self.parameters.moved(step):
            for piece in batch.pieces:
                gradient += piece.weight * self.graph(piece).last_gradient()
        return self.for_steps(self.ranks.total(gradient), self.parameters.after(step))

    def with_decay(self, values: Values, position: Tensor) -> Values:
        decays = self.parameters.decays
        if decays is None:
            return values
        return replace(values, loss=values.loss + decays.quadratic(position) / 2)

    def for_steps(self, gradient: Tensor, position: Tensor) -> Tensor:
        """Add the decay at `position` to a new `gradient` of the closure's, and apply the rates."""
        rates, decays = self.parameters.rates, self.parameters.decays
        if decays is not None:
            decays.add_product(gradient, position)
        return gradient if rates is None else rates.times(gradient)

    @contextmanager
    def _moved(self, piece: Piece, change: Tensor) -> Iterator[Outputs]:
        """A graph knows nothing of rates, so `change` is that of the weights themselves."""
        with self.parameters.standing_at(self.parameters.position + change):
            yield self._call(piece)

    def _call(self, piece: Piece) -> Outputs:
        scout, self.scout = self.scout, None
        return parse(scout(piece) if scout else self.call(piece))

    def call(self, piece: Piece) -> Returned:
        torch.clear_autocast_cache()  # it would hand out casts of the previous weights
        loss: object
        with self._modules.watching():
            if piece.without_loss and piece.functions:
                loss = self.parameters.position.new_zeros(())
                given = slots.called(piece.functions.slots)
            elif piece.draws is None:
                piece.draws, self._untouched = self._untouched or Draws(self._device), None
                loss, given = self._call_closure(piece)
                given = self._first_call_of(given, piece)
            else:
                with piece.draws.replayed():
                    loss, given = self._call_closure(piece)
                    given = slots.called(given)
        if any(parameter.grad is not None for parameter in self.parameters.tensors):
            raise RuntimeError(_CALLED_BACKWARD)
        return take_apart(loss, given)

    def _first_call_of(self, given: tuple[object, ...], piece: Piece) -> tuple[object, ...]:
        """Functions that draw random numbers are only ever replayed with the whole closure."""
        if not slots.only_functions(given):
            return slots.called(given)
        habits, functions = self._habits, Functions(given, graph_clock())
        draws = Draws(self._device) if self.verify or habits.random_slots is None else None
        results = slots.called(given)
        if draws is not None:
            habits.random_slots = draws.were_used()
        piece.functions = None if habits.random_slots else functions
        return results

    def _call_closure(self, piece: Piece) -> tuple[object, tuple[object, ...]]:
        with torch.autocast(self._device.type) if self._autocast else nullcontext():
            return items_of(self._closure(*piece.arguments))
