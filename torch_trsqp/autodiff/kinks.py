"""Seeing the kinks of a closure as it runs, and giving each a variable of its own.

`abs`, `relu`, `clamp`, `max`, `min` and the norms built on them are all the largest of some smooth
pieces. At a kink that is split, that largest keeps its value, but its derivative goes to a slack
variable in place of the pieces. So the closure's results stay the user's own, and their derivatives
are those of the epigraph form at a point where every slack is tight.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Container
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, linalg
from torch.overrides import TorchFunctionMode

from ..runtime.cleanup import exit_stack
from ..runtime.internals import version_of

Result = TypeVar("Result")
ABS, MAX = PIECEWISE = "abs", "max"
NORM, SINGULAR, EIGEN = CONIC = "norm", "singular", "eigen"  # which have no finite list of pieces
IN_CLOSURE, IN_FUNCTIONS = "closure ", "function "  # the prefixes of keys
_DECOMPOSING = linalg.svdvals, linalg.eigvalsh, linalg.matrix_norm, linalg.norm
Dims = int | tuple[int, ...] | list[int] | None


class Kink(NamedTuple):
    """The `argument` has the pieces or a norm's entries along its last dimension, or is a matrix.

    `result` is differentiable only for the `slack`, which has its shape.
    """

    key: str
    kind: str
    argument: Tensor
    slack: Tensor
    result: Tensor

    @property
    def rows(self) -> Tensor:
        """The epigraph's inequalities: no piece is above the result."""
        return self.argument - self.result[..., None]


class Rewriting:
    """Of torch's operations, in the part of a call that a `prefix` names. This one makes none."""

    def mode(self, prefix: str, kinks: list[Kink]) -> TorchFunctionMode | None:
        return None

    def around(self, prefix: str, kinks: list[Kink], work: Callable[[], Result]) -> Result:
        """Those that it splits are added to the `kinks`."""
        if (mode := self.mode(prefix, kinks)) is None:
            return work()
        with exit_stack() as stack:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            stack.enter_context(mode)
            return work()


class Slacks(Rewriting, ABC):
    """Says which kinks of a call are split."""

    def mode(self, prefix: str, kinks: list[Kink]) -> TorchFunctionMode | None:
        return Splitting(self, prefix, kinks)

    @abstractmethod
    def slack(self, key: str, kind: str, result: Tensor) -> Tensor | None:
        """None leaves the kink as it is."""

    def note_derivative(self) -> None:
        """The closure is taking one."""


class FreshSlacks(Slacks):
    """A new leaf for each kink of some `kinds`, once a call has `rehearsed` without any.

    Kinks before a derivative in the closure are left alone, as it may pass through them.
    """

    def __init__(self, like: Tensor, kinds: Container[str]) -> None:
        self._like, self._kinds, self.rehearsed = like, kinds, False
        self._seen, self._unsafe = set[str](), set[str]()

    def slack(self, key: str, kind: str, result: Tensor) -> Tensor | None:
        self._seen.add(key)
        if not self.rehearsed or kind not in self._kinds or key in self._unsafe:
            return None
        # Only its gradient matters, so one zero serves for all its entries.
        return self._like.new_zeros(()).expand(result.shape).requires_grad_()

    def note_derivative(self) -> None:
        self._unsafe |= set() if self.rehearsed else self._seen


class ValuesOnly(Rewriting, TorchFunctionMode):
    """For functions in the slots that nothing will differentiate.

    Their spectra come without the vectors, which torch computes for a derivative at twice the cost.
    """

    def mode(self, prefix: str, kinks: list[Kink]) -> TorchFunctionMode | None:
        return self if prefix == IN_FUNCTIONS else None

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func not in _DECOMPOSING or not args:
            return func(*args, **kwargs or {})
        # The graph must still show which weights are read.
        return func(args[0].detach(), *args[1:], **kwargs or {}) + 0 * args[0].real.sum()


class Splitting(TorchFunctionMode):
    """For one call. A key has the `prefix`, the kink's kind and shape, and its turn among those."""

    def __init__(self, slacks: Slacks, prefix: str, kinks: list[Kink]) -> None:
        super().__init__()
        self._slacks, self._prefix, self._kinks = slacks, prefix, kinks
        self._turns = Counter[str]()
        self._signed: dict[Tensor, Tensor] = {}  # for each result of `abs`, its argument

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if func is torch.autograd.grad:
            self._slacks.note_derivative()
        rule = _RULES.get(getattr(func, "__name__", ""))
        if rule is None or not torch.is_grad_enabled():
            return result
        place = int(rule is _singular) if isinstance(result, tuple) else None
        values = result if place is None else result[place]
        if not (isinstance(values, Tensor) and values.requires_grad and values.numel()):
            return result
        count, rebuilt = len(self._kinks), None
        with suppress(TypeError):  # torch has further names for some arguments
            rebuilt = rule(self, *args, **kwargs)
        if rebuilt is not None and len(self._kinks) > count:
            values = values.detach() + (rebuilt - rebuilt.detach()).reshape(values.shape).to(values)
        if rule is _abs and rebuilt is not None and args:
            self._signed[values] = args[0]
        if place is None:
            return values
        return type(result)([values if n == place else part for n, part in enumerate(result)])

    def largest(self, values: Tensor, dim: Dims) -> Tensor:
        """The largest magnitude is one kink, and not one for each entry and another above them."""
        if (signed := self._signed.get(values)) is None or version_of(values):
            return self(MAX, _last(values, dim))
        return _vector_norm(self, signed, math.inf, dim)

    def __call__(self, kind: str, argument: Tensor, result: Tensor | None = None) -> Tensor:
        result = argument.amax(-1) if result is None else result
        label = f"{self._prefix}{kind}{tuple(argument.shape)}"
        self._turns[label] += 1
        key = f"{label} {self._turns[label]}"
        if (slack := self._slacks.slack(key, kind, result)) is None:
            return result
        result = result.detach() + (slack - slack.detach()).to(result)
        self._kinks.append(Kink(key, kind, argument, slack, result))
        return result


# Each rule takes torch's own arguments. Its result may have another shape with the same order.


def _abs(split: Splitting, input: Tensor, **_: Any) -> Tensor | None:
    return None if input.is_complex() else split(ABS, torch.stack([input, -input], -1))


def _larger(split: Splitting, input: Tensor, other: Tensor | float, sign: int) -> Tensor:
    other = torch.as_tensor(other, dtype=input.dtype, device=input.device)
    pieces = torch.broadcast_tensors(input, other)
    return sign * split(MAX, sign * torch.stack(pieces, -1))


def _relu(split: Splitting, input: Tensor, inplace: bool = False) -> Tensor | None:
    return None if inplace else _larger(split, input, 0.0, 1)


def _clamp(split: Splitting, input: Tensor, min: Any = None, max: Any = None, **_: Any) -> Tensor:
    input = input if min is None else _larger(split, input, min, 1)
    return input if max is None else _larger(split, input, max, -1)


def _last(input: Tensor, dim: Dims) -> Tensor:
    """With the dimensions `dim`, by default all, made the last one."""
    dims = [dim] if isinstance(dim, int) else list(dim or ())
    if not dims or not input.dim():
        return input.flatten()
    return input.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))


def _extreme(sign: int) -> Callable[..., Tensor]:
    def rule(split: Splitting, input: Tensor, dim: Any = None, *_: Any, **named: Any) -> Tensor:
        if isinstance(other := named.get("other", dim), Tensor):
            return _larger(split, input, other, sign)
        return sign * split.largest(input if sign > 0 else -input, named.get("axis", dim))

    return rule


def _vector_norm(
    split: Splitting, x: Tensor, ord: Any = 2, dim: Dims = None, *_: Any, **n: Any
) -> Any:
    if x.is_complex() or ord not in (1, 2, "fro", None, math.inf):
        return None
    x = _last(x, n.get("axis", dim))
    if ord == 1:
        return split(ABS, torch.stack([x, -x], -1)).sum(-1)
    if ord == math.inf:
        return split(MAX, torch.cat([x, -x], -1))
    return split(NORM, x, torch.linalg.vector_norm(x, dim=-1))


def _matrix_norm(
    split: Splitting, input: Tensor, ord: Any = "fro", dim: Any = (-2, -1), *_: Any, **__: Any
) -> Tensor | None:
    matrices = input.movedim(tuple(dim), (-2, -1))
    if ord in (2, -2):
        return _singular(split, matrices)[..., 0 if ord > 0 else -1]
    if ord not in (1, math.inf):
        return None
    sums = _vector_norm(split, matrices, 1, -2 if ord == 1 else -1)
    return None if sums is None else split(MAX, sums)


def _linalg_norm(
    split: Splitting, input: Tensor, ord: Any = None, dim: Any = None, *_: Any, **named: Any
) -> Tensor | None:
    dim = named.get("axis", dim)
    dims = tuple(range(input.dim())) if dim is None else (dim,) if isinstance(dim, int) else dim
    return (_matrix_norm if len(dims) == 2 else _vector_norm)(split, input, ord, dims)


def _norm(split: Splitting, input: Tensor, p: Any = 2, dim: Dims = None, *_: Any, **__: Any) -> Any:
    return _vector_norm(split, input, p, dim)


def _l1_loss(split: Splitting, input: Tensor, target: Tensor, **named: Any) -> Tensor | None:
    plain = all(named.get(key) is None for key in ("size_average", "reduce", "weight"))
    if not plain or (errors := _abs(split, input - target)) is None:
        return None
    reduction = named.get("reduction", "mean")
    return errors if reduction == "none" else getattr(errors, reduction)()


def _singular(split: Splitting, A: Tensor, *_: Any, **__: Any) -> Tensor:
    return split(SINGULAR, A, torch.linalg.svdvals(A))


def _eigen(split: Splitting, input: Tensor, UPLO: str = "L", **_: Any) -> Tensor:
    """torch reads one triangle, but differentiates as for the symmetric part."""
    return split(EIGEN, (input + input.mH) / 2, torch.linalg.eigvalsh(input, UPLO))


_RULES: dict[str, Callable[..., Tensor | None]] = {
    **dict.fromkeys(("abs", "absolute"), _abs),
    **dict.fromkeys(("max", "amax", "maximum"), _extreme(1)),
    **dict.fromkeys(("min", "amin", "minimum"), _extreme(-1)),
    **dict.fromkeys(("clamp", "clip", "clamp_min"), _clamp),
    **dict.fromkeys(("linalg_svdvals", "linalg_svd", "svd"), _singular),
    **dict.fromkeys(("linalg_eigvalsh", "linalg_eigh"), _eigen),
    "clamp_max": lambda split, input, max, **_: _clamp(split, input, None, max),
    "relu": _relu,
    "norm": _norm,
    "l1_loss": _l1_loss,
    "linalg_norm": _linalg_norm,
    "linalg_vector_norm": _vector_norm,
    "linalg_matrix_norm": _matrix_norm,
}
