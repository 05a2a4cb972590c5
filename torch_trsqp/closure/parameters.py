"""The trainable parameters as one flat real vector."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ..linalg.operators import Support


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def check_parameters(parameters: Sequence[Tensor]) -> None:
    for parameter in parameters:
        if hasattr(parameter, "device_mesh") or hasattr(parameter, "_fsdp_flattened"):
            raise ValueError(
                "TRSQP cannot train sharded parameters (FSDP or DTensor): every rank needs all "
                "the weights. Use the bare model or DistributedDataParallel."
            )
        if parameter.layout != torch.strided:
            raise ValueError("A parameter is sparse. Store it densely; sparse gradients are fine.")
    devices = {str(parameter.device) for parameter in parameters}
    if len(devices) > 1:
        raise ValueError(
            f"The parameters are on several devices ({', '.join(sorted(devices))}). "
            "Move them to one, for example with model.to(device)."
        )


class Parameters:
    """`position` is where the weights stand. They leave it only inside `moved`, or by `commit`."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        numbered = [pair for pair in enumerate(parameters) if pair[1].requires_grad]
        self.tensors = [parameter for _, parameter in numbered]
        check_parameters(self.tensors)
        # Writing through `.data` keeps strides, and keeps the graph at `position` usable.
        self._storage = [as_real(parameter.data) for parameter in self.tensors]
        self._sizes = [storage.numel() for storage in self._storage]
        if not sum(self._sizes):
            raise ValueError("No parameter requires a gradient. Call requires_grad_() on one.")
        self.signature = [number for number, _ in numbered]
        self.spans = list(pairwise(accumulate(self._sizes, initial=0)))
        self.numbers = {id(parameter): number for number, parameter in enumerate(self.tensors)}
        dtypes = {storage.dtype for storage in self._storage}
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.position = self.read()

    def read(self) -> Tensor:
        return torch.cat([storage.reshape(-1) for storage in self._storage]).to(self.dtype)

    def write(self, vector: Tensor) -> None:
        for storage, piece in zip(self._storage, vector.split(self._sizes), strict=True):
            storage.copy_(piece.view(storage.shape))

    def stand_at(self, vector: Tensor) -> None:
        self.write(vector)
        self.position = self.read()

    def commit(self, vector: Tensor) -> None:
        self.write(vector)
        torch.autograd.graph.increment_version(self.tensors)

    @contextmanager
    def moved(self, vector: Tensor) -> Iterator[None]:
        try:
            self.write(vector)
            yield
        finally:
            self.write(self.position)

    def typical_size(self) -> float:
        """The median over the weight matrices (or else all tensors) of their root mean square."""
        pairs = list(zip(self.tensors, self.position.split(self._sizes), strict=True))
        pieces = [piece for tensor, piece in pairs if tensor.dim() > 1] or [self.position]
        sizes = torch.stack([piece.square().mean().sqrt() for piece in pieces])
        return sizes.masked_fill(sizes == 0, torch.nan).nanmedian().nan_to_num().item()

    def subset(self, numbers: Collection[int] | None = None) -> "Subset":
        return Subset(self, range(len(self.tensors)) if numbers is None else sorted(numbers))


class Subset:
    """Some of the parameters, and the columns that they occupy."""

    def __init__(self, parameters: Parameters, numbers: Iterable[int]) -> None:
        numbers = list(numbers)
        self.like = parameters.position
        self.tensors = [parameters.tensors[number] for number in numbers]
        self._spans = [parameters.spans[number] for number in numbers]
        merged: list[tuple[int, int]] = []
        for start, stop in self._spans:
            adjacent = merged and merged[-1][1] == start
            merged.append((merged.pop()[0] if adjacent else start, stop))
        self.support = Support(tuple(merged), len(self.like))

    def flatten(self, gradients: Sequence[Tensor | None], *batch: int) -> Tensor:
        """Join one gradient a parameter, each with leading dimensions `batch`."""
        pieces = [
            self.like.new_zeros(*batch, stop - start)
            if gradient is None
            else as_real(gradient.to_dense()).reshape(*batch, stop - start)
            for gradient, (start, stop) in zip(gradients, self._spans, strict=True)
        ]
        return torch.cat(pieces or [self.like.new_zeros(*batch, 0)], -1).to(self.like.dtype)

    def unflatten(self, full: Tensor) -> list[Tensor]:
        """This subset's part of a full vector, in the shapes of the parameters as reals."""
        pairs = zip(self.tensors, self._spans, strict=True)
        return [full[start:stop].view(as_real(tensor).shape) for tensor, (start, stop) in pairs]
