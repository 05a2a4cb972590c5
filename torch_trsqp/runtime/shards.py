"""Vectors that are as long as the weights, when FSDP2 has dealt out their rows to the ranks.

Each rank then has only its own entries of such a vector. Whatever spans all of them, like a norm,
goes through a function of this module, which is the plain operation unless a step is `dealt`.
"""

import importlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .cleanup import exit_stack, setting
from .internals import implicit_replication, is_flat_parameter

_MESH: ContextVar[Any] = ContextVar("mesh", default=None)
_UNSUPPORTED = (
    "TRSQP trains sharded parameters only as fully_shard leaves them: all of them by rows, on one "
    "mesh of one dimension. FSDP1, HSDP and tensor parallelism are not supported. Call fully_shard "
    "on the root module too, and build the optimizer after that."
)


def is_sharded(tensor: object) -> bool:
    return hasattr(tensor, "device_mesh")


def mesh_of(parameters: Sequence[Any]) -> Any:
    """None unless they are sharded."""
    if not any(is_sharded(own) or is_flat_parameter(own) for own in parameters):
        return None
    mesh = getattr(parameters[0], "device_mesh", None)
    by_rows = (own.device_mesh == mesh and own.placements[0].is_shard(0) for own in parameters)
    if not (mesh and mesh.ndim == 1 and all(map(is_sharded, parameters)) and all(by_rows)):
        raise ValueError(_UNSUPPORTED)
    return mesh


def check_group(mesh: Any, group: Any) -> None:
    if group not in (None, mesh.get_group()):
        raise ValueError("Sharded parameters train on the ranks of their mesh. Drop process_group.")


@contextmanager
def dealt(mesh: Any) -> Iterator[None]:
    """Within it, vectors are shared out over the `mesh`, if there is one."""
    with exit_stack() as stack, setting(_MESH, mesh):
        if mesh is not None:  # so that a constraint may subtract a plain tensor from the weights
            stack.enter_context(implicit_replication())
        yield


def active() -> bool:
    return _MESH.get() is not None


def place() -> tuple[int, int]:
    """This rank's number, and that of all ranks."""
    mesh = _MESH.get()
    return (0, 1) if mesh is None else (mesh.get_local_rank(), mesh.size())


def span_of(shape: Sequence[int], rank: int, ranks: int) -> slice:
    """The entries that a rank has of a flattened tensor. The last ranks may have few, or none."""
    size = math.prod(shape)
    each = size if ranks == 1 else math.ceil(shape[0] / ranks) * math.prod(shape[1:])
    return slice(min(size, rank * each), min(size, (rank + 1) * each))


def total(part: Tensor, operation: str = "SUM") -> Tensor:
    """Of every rank's `part`, which this may overwrite."""
    if active():
        dist.all_reduce(part, getattr(dist.ReduceOp, operation), _MESH.get().get_group())
    return part


def norm(vector: Tensor) -> Tensor:
    own = torch.linalg.vector_norm(vector)
    return total(own.square()).sqrt() if active() else own


def dot(one: Tensor, other: Tensor) -> Tensor:
    return total(one @ other)


def mean(vector: Tensor) -> Tensor:
    return total(vector.sum()) / length(vector) if active() else vector.mean()


def largest(vector: Tensor) -> Tensor:
    """The largest magnitude. A NaN counts as infinite, since a maximum over ranks may drop it."""
    own = vector.abs().amax()
    return total(own.nan_to_num(math.inf, math.inf), "MAX")


def length(vector: Tensor) -> int:
    return int(total(torch.tensor(len(vector), device=vector.device))) if active() else len(vector)


def own_generator(common: torch.Generator) -> torch.Generator:
    """For this rank's entries. Drawn from the `common` one, their number would put it off step."""
    if not active():
        return common
    seed = torch.randint(2**62, (), generator=common, device=common.device)
    return torch.Generator(common.device).manual_seed(int(seed) + place()[0])


def joined(pieces: Sequence[Tensor], shapes: Sequence[torch.Size]) -> Tensor:
    """The whole tensors of these `shapes`, flat and in a row, from this rank's flat `pieces`."""
    mesh, ranks = _MESH.get(), range(place()[1])
    spans = [[span_of(shape, rank, len(ranks)) for shape in shapes] for rank in ranks]
    sizes = [[span.stop - span.start for span in own] for own in spans]
    room = sum(sizes[0])  # the first rank has the most
    padded = torch.cat([*pieces, pieces[0].new_zeros(room - sum(map(len, pieces)))])
    received = [torch.empty_like(padded) for _ in ranks]
    dist.all_gather(received, padded, mesh.get_group())
    parts = [own[: sum(size)].split(size) for own, size in zip(received, sizes, strict=True)]
    return torch.cat(list(chain.from_iterable(zip(*parts, strict=True))))


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local(tensor: Any) -> Tensor:
    """This rank's rows of a parameter or its gradient."""
    if not is_sharded(tensor):
        return tensor
    by_rows = tensor.placements[0].is_shard(0)
    return (tensor if by_rows else tensor.redistribute(placements=[_by(0)])).to_local()


def from_local(own: Tensor, shape: Sequence[int], dimension: int = 0) -> Tensor:
    """The DTensor of this `shape` of which this rank has its `own` part."""
    like, make = torch.empty(*shape, device="meta"), _distributed().DTensor.from_local
    return make(own, _MESH.get(), [_by(dimension)], shape=like.shape, stride=like.stride())


def _by(dimension: int) -> Any:
    return _distributed().Shard(dimension)


def _distributed() -> Any:
    """It takes a while to import, which a program with sharded parameters has already done."""
    return importlib.import_module("torch.distributed.tensor")


def scattered(stack: Tensor) -> Tensor:
    """Keep only this rank's rows of each tensor in a `stack` that all ranks have."""
    if not active():
        return stack
    own = stack[:, span_of(stack.shape[1:2], *place())]
    return from_local(own.clone(memory_format=torch.contiguous_format), stack.shape, 1)
