"""Calling the closure, for the length of one step."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..autodiff.differences import Differences
from ..autodiff.survey import graph_clock
from ..batches.batch import Batch, Piece, Sampler, draw, restore_state, saved_state
from ..batches.pooling import Values, pool, values_of
from ..batches.ranks import Ranks
from ..closure.outputs import Outputs, Returned, parse, take_apart
from ..closure.parameters import Parameters
from ..closure.replay import Draws, Modules, allow_hooks_on_compiled_modules
from ..sampling import RowSampler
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
    """`verify` asks for the checks that are too dear to make at every step."""

    def __init__(
        self,
        closure: Closure,
        parameters: Parameters,
        sampler: Sampler | None,
        ranks: Ranks,
        differences: Differences,
        verify: bool,
    ) -> None:
        self.parameters, self.sampler, self.ranks, self.verify = parameters, sampler, ranks, verify
        self.differences = differences
        self._closure, self._modules = closure, Modules()
        self.scout: Callable[[Piece], Returned] | None = None  # makes the next call, if it is set
        self.most_drawn = 0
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
        succeeded = False
        try:
            with self._twice_differentiable(), self.ranks.together():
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

    def _twice_differentiable(self) -> ExitStack:
        allow_hooks_on_compiled_modules()
        stack = ExitStack()
        stack.enter_context(torch.enable_grad())
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        stack.enter_context(torch.compiler.set_stance("force_eager"))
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
        graph = Graph(outputs, self.parameters, partial(self._moved, piece), self.differences)
        graph.audit(clock)
        return graph

    def values(self, batch: Batch, position: Tensor) -> Values:
        with self.parameters.moved(position):
            parts = [values_of(self._call(piece), position) for piece in batch.pieces]
        return pool(parts, [piece.weight for piece in batch.pieces], self.ranks)

    def gradient(self, batch: Batch, position: Tensor) -> Tensor:
        gradient = torch.zeros_like(position)
        with self.parameters.moved(position):
            for piece in batch.pieces:
                gradient += piece.weight * self.graph(piece).gradient()
        return self.ranks.total(gradient)

    @contextmanager
    def _moved(self, piece: Piece, step: Tensor) -> Iterator[Outputs]:
        with self.parameters.moved(self.parameters.position + step):
            yield self._call(piece)

    def _call(self, piece: Piece) -> Outputs:
        scout, self.scout = self.scout, None
        return parse(scout(piece) if scout else self.call(piece))

    def call(self, piece: Piece) -> Returned:
        with ExitStack() as stack:
            if piece.draws is None:
                piece.draws = Draws(self._device)
            else:
                stack.enter_context(piece.draws.replayed())
            if self._autocast:
                stack.enter_context(torch.autocast(self._device.type))
            torch.clear_autocast_cache()  # it would hand out casts of the previous weights
            stack.enter_context(self._modules.watching())
            result = self._closure(*piece.arguments)
        if any(parameter.grad is not None for parameter in self.parameters.tensors):
            raise RuntimeError(_CALLED_BACKWARD)
        return take_apart(result)
