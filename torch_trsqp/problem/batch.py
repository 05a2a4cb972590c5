"""Drawing batches, and cutting them into the pieces that one closure call evaluates."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.cleanup import Cleanup
from ..runtime.internals import tree_flatten, tree_unflatten
from ..runtime.memory import require_room
from ..runtime.ranks import Ranks
from ..runtime.replay import Draws
from ..sampling import RowSampler

Sampler = Callable[[int], Any]

FEW_SAMPLES = 32  # a call on so few costs little more than one on a single sample


class Functions(NamedTuple):
    """The constraint slots with only their functions, and the graph's clock at their first call."""

    slots: tuple[object, ...]
    clock: int


@dataclass
class Piece:
    """The arguments of a closure call, its share of the whole batch, and its first call's draws.

    If it is `without_loss`, only the `functions` that the closure gave are called, and if it is
    `without_constraints`, only the closure.
    """

    arguments: tuple[Any, ...]
    weight: float
    rows: int = 0
    draws: Draws | None = None
    functions: Functions | None = None
    without_loss: bool = False
    without_constraints: bool = False


@dataclass(frozen=True)
class Batch:
    """This rank's pieces of a batch of `size` samples. Without a sampler the size is unknown."""

    pieces: list[Piece]
    size: int | None = None
    whole: bool = False  # it is all of a finite sampler
    local: bool = False  # every rank gets the same values from it, so they need no pooling

    @property
    def partial(self) -> bool:
        """Whether it is a sampler's, and the next will hold other samples."""
        return self.size is not None and not self.whole

    def for_constraints(self) -> "Batch | None":
        """One on which only the constraints are evaluated, if they can be. Its loss is zero."""
        if not all(piece.functions for piece in self.pieces):
            return None
        return Batch([replace(piece, without_loss=True) for piece in self.pieces])

    def one_piece(self, ranks: Ranks) -> "Batch":
        """For constraints that all pieces and ranks have in common."""
        local = (first := self.pieces[0]).without_loss
        return Batch([replace(first, weight=1 if local else 1 / ranks.size)], local=local)

    def for_loss(self) -> "Batch":
        """For another call on it, of which the constraints are not needed."""
        return Batch([replace(piece, without_constraints=True) for piece in self.pieces])


def checked_parts(batches: Any, sampler: Sampler | None) -> list[Any]:
    """What `step` was given as `batches`."""
    if sampler is not None:
        raise ValueError("batches cannot be given beside a sampler. Use its chunk_size instead.")
    if isinstance(batches, (Tensor, Mapping, str)) or not isinstance(batches, Iterable):
        raise TypeError(
            f"batches is a {type(batches).__name__}. Pass a list of the batch's parts, such as "
            "x.chunk(4) or zip(x.chunk(4), y.chunk(4))."
        )
    if not (parts := list(batches)):
        raise ValueError("batches is empty. Give it at least one part.")
    return parts


def population(sampler: Sampler | None) -> int | None:
    return len(sampler) if isinstance(sampler, Sized) else None


def draw(sampler: Sampler, size: int, chunk_size: int | None, ranks: Ranks) -> Batch:
    total = population(sampler)
    size = min(max(size, ranks.size), total or max(size, ranks.size))
    if size < ranks.size:
        raise ValueError(f"The sampler has {size} rows for {ranks.size} ranks. Use fewer ranks.")
    count = len(range(ranks.index, size, ranks.size))
    weight = count / size
    if isinstance(sampler, RowSampler) and ranks.size > 1:
        data = sampler.fetch(sampler.next_rows(size)[ranks.index :: ranks.size])
    elif size == total:
        data, count, weight = sampler(size), size, 1 / ranks.size
    else:
        data = sampler(count)
    parts = _split(data, count, chunk_size or count)
    pieces = [Piece((part,), weight * rows / count, rows) for part, rows in parts]
    return Batch(pieces, size, size == total)


def head(batch: Batch, ranks: Ranks) -> Batch:
    """The first few samples of a batch from a sampler."""
    first = batch.pieces[0]
    data, rows = next(_split(first.arguments[0], first.rows, FEW_SAMPLES))
    return Batch([Piece((data,), 1 / ranks.size, rows, first.draws)])


def _split(data: Any, count: int, chunk_size: int) -> Iterator[tuple[Any, int]]:
    """Chunks of `data` with their lengths. Data that has no rows to cut comes whole."""

    def is_names(node: object) -> bool:
        return isinstance(node, (list, tuple)) and len(node) == count and isinstance(node[0], str)

    leaves, structure = tree_flatten(data, is_leaf=is_names) if count > chunk_size else ([], None)
    cut = [tuple(getattr(leaf, "shape", ()))[:1] == (count,) or is_names(leaf) for leaf in leaves]
    if structure is None or not any(cut):
        yield data, count
        return
    # Nearly equal lengths, but not quite: that exposes constraints whose number follows the batch.
    length = min(chunk_size, count // (count // chunk_size + 1) + 1)
    for start, stop in pairwise([*range(0, count, length), count]):
        chunk = [leaf[start:stop] if rows else leaf for leaf, rows in zip(leaves, cut, strict=True)]
        yield tree_unflatten(chunk, structure), stop - start


def data_bytes(batch: Batch) -> int:
    leaves = tree_flatten([piece.arguments for piece in batch.pieces])[0]
    return sum(leaf.nbytes for leaf in leaves if isinstance(leaf, Tensor) and not leaf.is_sparse)


def require_room_for(sampler: Sampler, size: int, ranks: Ranks, device: torch.device) -> None:
    """For a batch of this size, as judged by a small one that is then put back."""
    rewind = partial(restore_state, sampler, saved_state(sampler))
    with Cleanup(rewind), Draws(device).replayed():
        each = data_bytes(Batch([Piece((sampler(FEW_SAMPLES),), 1.0)])) / FEW_SAMPLES
    host, share = torch.device("cpu"), size // ranks.size  # a batch may stay there
    require_room(share, each, host, "samples in a batch", "Lower batch_size.")


def saved_state(sampler: Any) -> Any:
    return copy.deepcopy(sampler.state_dict()) if hasattr(sampler, "state_dict") else None


def restore_state(sampler: Any, state: Any) -> None:
    if state is not None:
        sampler.load_state_dict(copy.deepcopy(state))
