"""Calling the closure, for the length of one step."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar
from weakref import WeakSet

import torch
from torch import Tensor, nn

from ..autodiff.graph_facts import GraphFacts, inspect_graph
from ..autodiff.kinks import IN_CLOSURE, IN_FUNCTIONS, Kink, Rewriting
from ..autodiff.loss_scaling import LossScale
from ..autodiff.parameters import Parameters
from ..autodiff.products import DerivativeChecks, Differences
from ..runtime.cleanup import Cleanup, exit_stack
from ..runtime.device import batched_reads
from ..runtime.frameworks import Closure
from ..runtime.internals import graph_clock
from ..runtime.modes import for_a_step, without_fusion
from ..runtime.ranks import Ranks
from ..runtime.replay import Draws, Modules, allow_hooks_on_compiled_modules
from . import domain
from .batch import Batch, Functions, Piece, Sampler, draw, restore_state, saved_state
from .domain import NotFiniteError
from .graph import Graph
from .keys import Keys
from .mean_square import MeanSquare
from .outputs import (
    Outputs,
    Returned,
    called,
    constraint_blocks,
    functions_in,
    items_of,
    parse,
    take_apart,
    without_frozen_rows,
)

Result = TypeVar("Result")
Given = tuple[object, ...]  # the constraint slots
Place = AbstractContextManager[None]  # holds the weights somewhere while it is open

_CALLED_BACKWARD = (
    "The closure called backward(). TRSQP takes the derivatives itself, so only return the loss "
    "and the constraints.\n"
    "Lightning's automatic optimization calls backward() for you. There, set\n"
    "    self.automatic_optimization = False\nin __init__, and make training_step\n"
    "    self.optimizers().step(closure=lambda: (self.loss(batch), self.constraints()))\n"
    "In place of accumulate_grad_batches, pass batches=parts too, and let the closure take a part."
)
_COARSE_CONSTRAINTS = (
    "Autocast has computed the constraints in half precision, so they hold only to about 1e-2. "
    "Return a function in their place, as in (loss, self.constraints), which runs outside autocast."
)
STALE = (
    "The closure returned stale tensors, computed from the parameters before it was "
    "called. Move the whole forward pass into the closure: it runs at several points."
)


@dataclass
class ClosureTraits:
    """What is too dear to find out about the closure in every step. None is not yet known."""

    hidden: WeakSet[nn.Module] | None = None  # modules with buffers in compiled code, unhooked
    random_slots: bool | None = None  # the functions in its constraint slots draw random numbers
    other_threads: bool | None = None  # it makes a part of its graph on other threads
    keys: Keys = field(default_factory=Keys)


class Problem:
    """All its calls are made inside its one `transaction`. The batch may be given in `parts`."""

    def __init__(
        self,
        closure: Closure,
        parameters: Parameters,
        sampler: Sampler | None,
        ranks: Ranks,
        traits: ClosureTraits,
        parts: Sequence[Any] = (),
    ) -> None:
        self.parts, self.loss_scaling = parts, LossScale()
        self.parameters, self.sampler, self.ranks, self._traits = parameters, sampler, ranks, traits
        self._closure, self._modules = closure, Modules(traits.hidden or ())
        self.closure_calls, self.most_drawn = 0, 0
        self.commit: Callable[[], None] | None = None  # the driver's, to keep the step's results
        self.reformulate: Callable[[Outputs], Outputs] = lambda outputs: outputs  # the driver's
        self.rewriting = Rewriting()  # the driver's, for kinks and spectra
        self.refusal: Exception | None = None  # the last that was taken for a NaN
        self._failure: tuple[Exception, Piece] | None = None  # the closure's last, and its call
        self._device = parameters.position.device
        self._autocast = torch.is_autocast_enabled(self._device.type)

    @contextmanager
    def transaction(self, checks: DerivativeChecks, verify: bool, fused: bool) -> Iterator[None]:
        """Unless it ends with a `commit`, the weights, buffers, draws and sampler are put back.

        `verify` asks for the checks that are too dear to make at every step. If `fused`, the
        closure may run compiled code and fused attention.
        """
        self.differences = Differences(checks, self.parameters.position)
        self.verify, self.fused = verify, fused
        self._seeks_hidden = verify or self._traits.hidden is None
        self._threaded = self._traits.other_threads and not verify
        parameters, draws = self.parameters, Draws(self._device)
        start, sampler_state = parameters.position, saved_state(self.sampler)
        gradients, kept = [parameter.grad for parameter in parameters.tensors], None

        def finish() -> None:
            self._modules.finish(keep=kept is not None)
            self.refusal = self._failure = self.commit = None  # the first two hold graphs
            torch.clear_autocast_cache()
            for parameter, gradient in zip(parameters.tensors, gradients, strict=True):
                parameter.grad = gradient
            if kept is not None:
                kept()
            else:
                parameters.write(start)
                draws.restore()
                restore_state(self.sampler, sampler_state)

        with Cleanup(finish):
            for parameter in parameters.tensors:
                parameter.grad = None  # so that a call of backward shows
            # Views of the weights that were made before the step now renew their graph nodes.
            torch.autograd.graph.increment_version(parameters.tensors)
            # The generators' state, which serves for the first call unless a sampler has drawn.
            self._untouched = draws if self.sampler is None else None
            allow_hooks_on_compiled_modules()
            with for_a_step(self._device, fused), self.ranks.together(), batched_reads():
                yield
            kept = self.commit  # before this line a failure undoes the step, and after it none does

    def batch(self, size: int, chunk_size: int | None) -> Batch:
        """A new batch from the sampler. Without one or parts, the closure brings its own data."""
        if self.sampler is None:
            given = [(part,) for part in self.parts] or [()]
            return Batch([Piece(own, 1 / (len(given) * self.ranks.size)) for own in given])
        self.most_drawn = max(self.most_drawn, size)
        return draw(self.sampler, size, chunk_size, self.ranks)

    def ranks_for(self, batch: Batch) -> Ranks:
        return Ranks(False, self._device) if batch.local else self.ranks

    def graph(self, piece: Piece) -> Graph:
        clock = graph_clock()
        return self.graph_of(self.outputs(piece), piece, clock)

    def graph_of(self, outputs: Outputs, piece: Piece, clock: int) -> Graph:
        """For the `outputs` of a call on `piece` that began at `clock`."""
        rerun = partial(self._moved, piece)
        given = self.differences, self.fused, lambda: self.loss_scaling.factor
        graph = Graph(outputs, self.parameters, rerun, *given)
        if self.is_stale(piece, clock, graph.loss_facts, graph.constraint_facts):
            raise ValueError(STALE)
        graph.audit(piece.without_loss)
        if self._autocast and self.verify and graph.has_needlessly_coarse_constraints():
            warnings.warn(_COARSE_CONSTRAINTS, stacklevel=2)
        if piece.functions and not graph.is_all_computed_since(piece.functions.clock):
            piece.functions = None  # only the closure can renew its own tensors
        if graph.loss_facts.compiled and self._seeks_hidden:
            self._seeks_hidden = False
            with without_fusion():
                self.call(piece)
            self._traits.hidden = WeakSet(self._modules.with_buffers())
        return graph

    def is_stale(self, piece: Piece, clock: int, *facts: GraphFacts) -> bool:
        """Whether a call on `piece` returned what was made before it began, at `clock`.

        An early node is only a suspect: each thread numbers its own, and a device has a thread for
        the backward passes of a PINN's closure. A stale node is one that a second call returns too.
        """
        suspects = {node for graph in facts for node in graph.readers_before(clock)}
        if self._threaded or not suspects:
            return False
        outputs = parse(self.call(piece))
        again = inspect_graph([outputs.loss, *constraint_blocks(outputs)], self.parameters)
        self._threaded = self._traits.other_threads = suspects.isdisjoint(again.nodes)
        return not self._threaded

    def tried(self, compute: Callable[[], Result], place: Place) -> tuple[Result, bool]:
        """The result of this rank's calls in `place`, and whether that is inside the domain.

        If not, the result is that at the current weights, which gives the shapes for NaN.
        """
        with place:
            try:
                return compute(), True
            except Exception as error:
                if not self._recurs(error, compute):
                    raise
                self.refusal = error
        return compute(), False

    def probed(self, compute: Callable[[], Result], place: Place) -> tuple[Result, bool]:
        """The same where no step leads, so that an error there is not held against the step."""
        refusal, outcome = self.refusal, self.tried(compute, place)
        self.refusal = refusal
        return outcome

    def is_outside(self, error: Exception) -> bool:
        """Whether an `Iterate` failed because the weights are outside the closure's domain."""
        if isinstance(error, NotFiniteError):
            return True
        # The other ranks, which may not have raised, are waiting to pool their values.
        failure = self._failure if self.ranks.size == 1 else None
        return failure is not None and self._recurs(error, partial(self.call, failure[1]))

    def _recurs(self, error: Exception, again: Callable[[], object]) -> bool:
        """Whether the closure raised it, the weights may be the cause, and it does so again."""
        own = self._failure and self._failure[0] is error
        if not (own and domain.may_be_the_weights(error, self.fused)):
            return False
        try:
            again()
        except type(error):
            return True
        return False

    def start_again(self) -> None:
        """Undo what the calls so far did to the buffers."""
        self._modules.finish(keep=False)
        self._modules = Modules(self._traits.hidden or ())

    @contextmanager
    def _moved(self, piece: Piece, change: Tensor) -> Iterator[Outputs]:
        """A graph knows nothing of rates, so `change` is that of the weights themselves."""
        with self.parameters.standing_at(self.parameters.position + change):
            yield self.outputs(piece)

    def outputs(self, piece: Piece) -> Outputs:
        return self.reformulate(parse(self.call(piece, self.rewriting)))

    def call(self, piece: Piece, rewriting: Rewriting | None = None) -> Returned:
        kinks: list[Kink] = []
        torch.clear_autocast_cache()  # it would hand out casts of the previous weights
        try:
            with self._modules.watching():
                loss, given = self._run(piece, rewriting or Rewriting(), kinks)
        except Exception as error:
            self._failure = error, piece
            raise
        finally:
            self.parameters.follow_storage()
        if any(parameter.grad is not None for parameter in self.parameters.tensors):
            raise RuntimeError(_CALLED_BACKWARD)
        if (scale := self.parameters.loss_scale) != 1 and isinstance(loss, (Tensor, MeanSquare)):
            loss = loss * scale
        returned = take_apart(loss, given, self._traits.keys)
        returned.contents.kinks = kinks
        return without_frozen_rows(returned) if self.parameters.has_frozen else returned

    def _run(self, piece: Piece, rewriting: Rewriting, kinks: list[Kink]) -> tuple[object, Given]:
        def call_closure() -> tuple[object, Given]:
            return rewriting.around(IN_CLOSURE, kinks, partial(self._call_closure, piece))

        def call_functions(given: Given) -> Given:
            return rewriting.around(IN_FUNCTIONS, kinks, partial(called, given))

        if piece.without_loss and piece.functions:
            return self.parameters.position.new_zeros(()), call_functions(piece.functions.slots)
        if piece.draws is None:
            piece.draws, self._untouched = self._untouched or Draws(self._device), None
            loss, given = call_closure()
            if kinks:  # the functions alone would lack those rows
                return loss, call_functions(given)
            return loss, self._first_call_of(given, piece, call_functions)
        with piece.draws.replayed():
            loss, given = call_closure()
            return loss, () if piece.without_constraints else call_functions(given)

    def _first_call_of(self, given: Given, piece: Piece, call: Callable[[Given], Given]) -> Given:
        """Functions that draw random numbers are only ever replayed with the whole closure."""
        if (slots := functions_in(given)) is None:
            return given
        traits, functions = self._traits, Functions(slots, graph_clock())
        draws = Draws(self._device) if self.verify or traits.random_slots is None else None
        results = call(given)
        if draws is not None:
            traits.random_slots = draws.were_used()
        piece.functions = None if traits.random_slots else functions
        return results

    def _call_closure(self, piece: Piece) -> tuple[object, Given]:
        self.closure_calls += 1
        if not self._autocast:
            return items_of(self._closure(*piece.arguments))
        with exit_stack() as stack:
            stack.enter_context(torch.autocast(self._device.type))
            return items_of(self._closure(*piece.arguments))
