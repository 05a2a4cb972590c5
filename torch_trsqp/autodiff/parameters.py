"""The trainable parameters as one flat real vector."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, pairwise
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..linalg.operators import Blockwise, Span, Support
from ..runtime import shards
from ..runtime.cleanup import Cleanup
from ..runtime.device import from_array
from ..runtime.internals import add_each_, copy_each_, norm_of_each
from ..runtime.memory import require_room

Item = TypeVar("Item")
COPIES = 6  # of the weights, which the leanest solver holds at its peak
_FEWER_WEIGHTS = "Freeze some layers, or train adapters."


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _dense(gradient: Tensor) -> Tensor:
    return as_real(gradient if gradient.layout == torch.strided else gradient.to_dense())


def _times(tensor: Tensor, units: Tensor | None) -> Tensor:
    return tensor if units is None else tensor * units


def check_parameters(parameters: Sequence[Tensor]) -> None:
    shards.mesh_of(parameters)
    for parameter in parameters:
        if parameter.layout != torch.strided:
            raise ValueError("A parameter is sparse. Store it densely; sparse gradients are fine.")
    devices = {parameter.device for parameter in parameters}
    if len(devices) > 1:
        raise ValueError(
            f"The parameters are on several devices ({', '.join(sorted(map(str, devices)))}). "
            "Move them to one, for example with model.to(device)."
        )


class Parameters:
    """`position` is where the weights stand. They leave it only inside a `with`, or by `commit`.

    Where groups differ in `lr`, a step s moves the weights by `rates` times s. Steps, gradients
    and Jacobians are all in the units of s, so that only this class and `problem/` know of it.

    A parameter whose number is among the `units` is divided by those in `position`. Every
    derivative passes through a `Subset`, which converts it. The loss, with its `decays`, is the
    user's times `loss_scale`. Any `slacks` are one more tensor, which is zero between steps.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        rates: Sequence[float] = (),
        decays: Sequence[float] = (),
        units: Mapping[int, Tensor] | None = None,
        loss_scale: float = 1.0,
        slacks: int = 0,
    ) -> None:
        numbered = [pair for pair in enumerate(parameters) if pair[1].requires_grad]
        self.tensors = [parameter for _, parameter in numbered]
        check_parameters(self.tensors)
        self.trainable, self.slacks = [number for number, _ in numbered], slacks
        if slacks and numbered:
            self.tensors.append(as_real(self.tensors[0]).new_zeros(slacks).requires_grad_())
        self.shapes = self._bind()  # of this rank's rows, if the parameters are sharded
        self.whole_shapes = [own.shape for own in self.tensors] if shards.active() else self.shapes
        self._sizes = [storage.numel() for storage in self._storage]
        if not sum(self._sizes):
            raise ValueError("No parameter requires a gradient. Call requires_grad_() on one.")
        self.size = sum(shape.numel() for shape in self.whole_shapes)
        self.has_frozen = len(numbered) < len(parameters)
        self.signature = self.trainable + [-1] * bool(slacks)
        self.spans = list(pairwise(accumulate(self._sizes, initial=0)))
        self.numbers = {id(parameter): number for number, parameter in enumerate(self.tensors)}
        dtypes = {storage.dtype for storage in self._storage}
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self._coarser = dtypes != {self.dtype}
        each, device = COPIES * self.dtype.itemsize, self._storage[0].device
        require_room(sum(self._sizes), each, device, f"weights in {COPIES} copies", _FEWER_WEIGHTS)
        self.loss_scale, decays = loss_scale, [loss_scale * decay for decay in decays]
        self.rates, self.decays = self._blockwise(rates, 1.0), self._blockwise(decays, 0.0)
        self.units = {
            self.signature.index(number): own.to(self._storage[0].device, self.dtype)
            for number, own in (units or {}).items()
            if number in self.signature
        }
        self.position = self._as_bound = self.read()

    def _bind(self) -> list[torch.Size]:
        """Find where the weights are stored, and return their shapes as reals."""
        # Writing through `.data` keeps strides, and keeps the graph at `position` usable.
        reals = [as_real(shards.local(parameter.data)) for parameter in self.tensors]
        # Flat where the strides allow, which saves a view for each tensor in each write.
        self._storage = [real.view(-1) if real.is_contiguous() else real for real in reals]
        self._flat = all(storage.dim() == 1 for storage in self._storage)
        self._addresses = self._stored_at()
        return [real.shape for real in reals]

    def _stored_at(self) -> list[int]:
        own = (shards.local(own.data) for own in self.tensors) if shards.active() else self.tensors
        return list(map(Tensor.data_ptr, own))

    def follow_storage(self) -> None:
        """After a call of the closure, which may have stored the weights elsewhere.

        `flatten_parameters` does so on CUDA, and so does `weight.data = ...`.
        """
        addresses = self._stored_at()
        if addresses == self._addresses:
            return
        found = self._like_storage(self.unscaled(self._as_bound))
        for number, storage in enumerate(self._storage):
            if addresses[number] != self._addresses[number]:
                self._check_alike(number)
                storage.copy_(found[number])  # an earlier call's graph may still read it
        self._bind()
        self._as_bound = self.read()

    def _check_alike(self, number: int) -> None:
        new, old = as_real(shards.local(self.tensors[number].data)), self._storage[number]
        if (new.shape, new.dtype, new.device) != (self.shapes[number], old.dtype, old.device):
            for tensor, own, shape in zip(self.tensors, self._storage, self.shapes, strict=True):
                own = own.view(shape)
                tensor.data = torch.view_as_complex(own) if tensor.is_complex() else own
            raise ValueError(
                "The closure changed a parameter's shape, dtype or device. Do that between steps."
            )

    def _blockwise(self, factors: Sequence[float], neutral: float) -> Blockwise | None:
        if all(factor == neutral for factor in factors):
            return None
        factors = [*factors, neutral]  # the last is for the slacks
        return Blockwise([factors[number] for number in self.signature], self._sizes)

    def after(self, step: Tensor) -> Tensor:
        """Where `step` takes the weights."""
        return self.position + (step if self.rates is None else self.rates.times(step))

    def for_steps(self, gradient: Tensor, position: Tensor) -> Tensor:
        """Add the decay at `position` to a new `gradient` of the closure's, and apply the rates."""
        if self.decays is not None:
            position = self.scaled_(position.clone(), 2) if self.units else position
            self.decays.add_product(gradient, position)
        return gradient if self.rates is None else self.rates.times(gradient)

    def in_own_units(self, gradient: Tensor) -> Tensor:
        """A gradient for steps, as one for the weights."""
        return gradient if self.rates is None else self.rates.inverse().times(gradient)

    def scaled_(self, vector: Tensor, power: int = 1) -> Tensor:
        """Multiply by a power of the units, in place."""
        for number, units in self.units.items():
            vector[slice(*self.spans[number])].mul_(units**power)
        return vector

    def unscaled(self, position: Tensor) -> Tensor:
        """The weights as the closure sees them."""
        return self.scaled_(position.clone()) if self.units else position

    def as_reported(self, gradient: Tensor) -> Tensor:
        """A gradient for steps, as the user would compute it."""
        gradient = self.in_own_units(gradient)
        return self.scaled_(gradient.clone(), -1) if self.units else gradient

    def split(self, vector: Tensor) -> Sequence[Tensor]:
        """Flat views, one a parameter."""
        return vector.split_with_sizes(self._sizes)

    def read(self, into: Tensor | None = None) -> Tensor:
        pieces = self._storage if self._flat else [piece.reshape(-1) for piece in self._storage]
        return self.scaled_(torch.cat(pieces, out=into).to(self.dtype), -1)

    def _like_storage(self, vector: Tensor) -> Sequence[Tensor]:
        pieces = self.split(vector)
        return pieces if self._flat else list(map(Tensor.view_as, pieces, self._storage))

    def write(self, vector: Tensor) -> None:
        copy_each_(self._storage, self._like_storage(self.unscaled(vector)))

    def stand_at(self, vector: Tensor) -> None:
        self.write(vector)
        self.position = self.read()

    def _displace(self, step: Tensor) -> None:
        """Write `after(step)`, without making a copy of all the weights."""
        moves = self._like_storage(step if self.rates is None else self.rates.times(step))
        starts = self._like_storage(self.position)
        if step.is_cpu or self._coarser:  # there a second pass costs time, or a second rounding
            for storage, start, move in zip(self._storage, starts, moves, strict=True):
                torch.add(start, move, out=storage)
        else:
            copy_each_(self._storage, starts)
            add_each_(self._storage, moves)
        for number, units in self.units.items():
            self._storage[number].mul_(units.view_as(self._storage[number]))

    def commit(self, step: Tensor | None) -> None:
        if step is not None:
            self._displace(step)
        if self.slacks:
            self._storage[-1].zero_()
        torch.autograd.graph.increment_version(self.tensors)

    @contextmanager
    def moved(self, step: Tensor) -> Iterator[None]:
        with Cleanup(lambda: self.write(self.position)):
            self._displace(step)
            yield

    @contextmanager
    def standing_at(self, vector: Tensor) -> Iterator[None]:
        with Cleanup(partial(self._return_to, self.position)):
            self.stand_at(vector)
            del vector  # `position` has a copy
            yield

    def _return_to(self, position: Tensor) -> None:
        self.write(position)
        self.position = position

    def norms(self, vector: Tensor) -> Tensor:
        """That of each parameter's part."""
        norms = norm_of_each(self.split(vector))
        return shards.total(norms.square_()).sqrt_() if shards.active() else norms

    def typical_size(self) -> float:
        """The median over the weight matrices (or else all tensors) of their root mean square."""
        matrices = np.array([own.dim() > 1 for own in self.tensors])
        if not matrices.any():
            return shards.mean(self.position.square()).sqrt().item()
        counts = np.array([shape.numel() or 1 for shape in self.whole_shapes])
        sizes = self.norms(self.position) * from_array(matrices / np.sqrt(counts), self.position)
        return sizes.masked_fill(sizes == 0, torch.nan).nanmedian().nan_to_num().item()

    def subset(self, numbers: Collection[int] | None = None) -> "Subset":
        return Subset(self, range(len(self.tensors)) if numbers is None else sorted(numbers))


class Subset:
    """Some of the parameters, and the columns that they occupy."""

    def __init__(self, parameters: Parameters, numbers: Sequence[int]) -> None:
        self.like = parameters.position
        self.tensors = [parameters.tensors[number] for number in numbers]
        self._spans = [parameters.spans[number] for number in numbers]
        self._shapes = [parameters.shapes[number] for number in numbers]
        self._units = [parameters.units.get(number) for number in numbers]
        self.support = Support.of(self._spans, len(self.like))

    def _placed(self, items: Sequence[Item]) -> Iterator[tuple[Item, Span, Tensor | None]]:
        return zip(items, self._spans, self._units, strict=True)

    def flatten(self, gradients: Sequence[Tensor | None], *batch: int) -> Tensor:
        """Join one gradient a parameter, each with leading dimensions `batch`."""
        pieces = [
            self.like.new_zeros(*batch, stop - start)
            if gradient is None
            else _times(_dense(gradient).reshape(*batch, stop - start), units)
            for gradient, (start, stop), units in self._placed(gradients)
        ]
        return torch.cat(pieces or [self.like.new_zeros(*batch, 0)], -1).to(self.like.dtype)

    def spread(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """Join them as a full vector, with zeros for the other parameters."""
        full = torch.zeros_like(self.like)
        for gradient, (start, stop), units in self._placed(gradients):
            if gradient is not None:
                full[start:stop] = _times(_dense(gradient).flatten(), units)
        return full

    def unflatten(self, full: Tensor) -> list[Tensor]:
        """This subset's part of a full vector, in the shapes of the parameters as reals."""
        return [
            _times(full[start:stop], units).view(shape)
            for shape, (start, stop), units in self._placed(self._shapes)
        ]
