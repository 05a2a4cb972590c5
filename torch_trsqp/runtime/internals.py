"""All that the package uses of torch and its frameworks without their promise to keep it.

`tests/runtime/test_internals.py` tests each entry, so that is where a new release fails first.
"""

import importlib
from collections.abc import Callable, Iterable, MutableMapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

__all__ = ["tree_flatten", "tree_map_only", "tree_unflatten"]

# How the names of autograd's nodes begin, for each kind of operation.
LEAF, REENTRANT, COMPILED = "AccumulateGrad", "CheckpointFunctionBackward", "CompiledFunction"
FUSED = "ScaledDotProduct", COMPILED
CASTING = "ToCopyBackward", COMPILED
KINKED = (
    *("Relu", "LeakyRelu", "Prelu", "Threshold", "Hardtanh", "Hardswish", "Hardsigmoid"),
    *("Abs", "Clamp", "Max", "Min", "Amax", "Amin", "AdaptiveMax", "MultiMargin"),
)
KINKED_IN_PLACES = "LinalgVectorNorm", "Norm", "Sqrt", "Sort", "Topk", "Median", "Where"
ALIASING = "TBackward", "ViewBackward"
# These keep the order of the entries.
RESHAPING = "ViewBackward", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Clone", "Alias"
BROADCASTING = (
    *("AddBackward", "SubBackward", "Rsub", "MulBackward", "DivBackward", "PowBackward"),
    *("Addcmul", "Addcdiv", "Lerp", "Where", "Maximum", "Minimum"),
)
FUSED_LAYERS = (
    *("NativeLayerNorm", "NativeGroupNorm", "NativeBatchNorm", "CudnnBatchNorm", "FusedRmsNorm"),
    *("Convolution", "Prelu", "Embedding", "WeightNorm"),
)
# For each matrix product and the place of a factor: the other factor, and whether it is the left.
PRODUCTS = {
    "MmBackward0": {0: ("_saved_mat2", False), 1: ("_saved_self", True)},
    "BmmBackward0": {0: ("_saved_mat2", False), 1: ("_saved_self", True)},
    "AddmmBackward0": {1: ("_saved_mat2", False), 2: ("_saved_mat1", True)},
    "BaddbmmBackward0": {1: ("_saved_batch2", False), 2: ("_saved_batch1", True)},
    "MvBackward0": {1: ("_saved_self", True)},
}
TRANSPOSING = "TBackward", "Transpose", "Permute"
REARRANGING = (
    *("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Expand"),
    *(*TRANSPOSING, "Cat", "Stack", "Unbind", "Split"),
    *("Select", "Slice", "IndexBackward", "IndexSelect", "MaskedSelect"),
)
GROUPING = "IndexAdd", "IndexPut", "IndexReduce", "Scatter", "SegmentReduce"
CONTRACTING = "Mm", "Mv", "Addmm", "Addmv", "Bmm", "Convolution", "Embedding"
_REDUCING = (
    *("Sum", "Nansum", "Mean", "Var", "Std", "Prod", "Logsumexp", "LinalgVectorNorm", "Norm"),
    *("Max", "Min", "Amax", "Amin", "Median"),
)
SPECTRAL = {"LinalgEighBackward0": "_saved_eigenvalues", "LinalgSvdBackward0": "_saved_S"}

# What torch says when it cannot differentiate fused code again, or keep its graph.
_NOT_TWICE = "donated buffers", "double backward", "derivative for"
_COMPILERS = "torch._dynamo", "torch._inductor"
# The allocators of the CPU and of MPS, CUDA's driver and its libraries raise a plain RuntimeError.
_NO_MEMORY = (
    *("out of memory", "can't allocate memory", "not enough memory", "bad_alloc"),
    *("alloc_failed", "allocation_failed", "unable to find a valid cudnn algorithm"),
    "invalid buffer size",
)


def graph_clock() -> int:
    """The number that this thread's next node will get. Each thread has its own count."""
    return torch.autograd._get_sequence_nr()


def made_at(node: Any) -> int:
    """The `graph_clock` of the thread that made it."""
    return node._sequence_nr()


def results_of(node: Any) -> list[Any]:
    """A record with the `shape` and `dtype` of each result of its operation."""
    return node._input_metadata


def spectrum_of(node: Any) -> Tensor:
    """The eigenvalues or singular values of a `SPECTRAL` node, with their graph."""
    return getattr(node, SPECTRAL[type(node).__name__])


def order_of_norm(node: Any) -> float | None:
    return node._saved_ord if type(node).__name__ == "LinalgVectorNormBackward0" else None


def summed_dimensions(node: Any) -> tuple[int, ...]:
    """Those that it reduces, if it is a sum, a mean, a variance or the like over some."""
    reduces = type(node).__name__.startswith(_REDUCING)
    dimensions = getattr(node, "_saved_dim", None) if reduces else None
    return (dimensions,) if isinstance(dimensions, int) else tuple(dimensions or ())


def long_dimensions(node: Any) -> list[int] | None:
    """If it permutes dimensions: the order in which it leaves those that are longer than one."""
    if not (name := type(node).__name__).startswith(TRANSPOSING):
        return None
    shape = results_of(node)[0].shape
    order = list(range(len(shape)))
    if name.startswith("Permute"):
        order = [order[_signed(dimension)] for dimension in node._saved_dims]
    elif len(shape) > 1:
        a, b = (
            (0, 1) if name == "TBackward0" else map(_signed, (node._saved_dim0, node._saved_dim1))
        )
        order[a], order[b] = order[b], order[a]
    long = [dimension for dimension, size in zip(order, shape, strict=True) if size != 1]
    return list(map(sorted(long).index, long))


def _signed(dimension: int) -> int:
    """A node gives a negative one as its unsigned 64 bits."""
    return dimension - 2**64 if dimension >= 2**63 else dimension


def is_alias(node: Any) -> bool:
    """Whether its result has the entries of its input, in their order or transposed."""
    if (order := long_dimensions(node)) is None:
        return type(node).__name__.startswith(RESHAPING)
    return order in ([1, 0], sorted(order))


def is_plain_leaf(node: Any) -> bool:
    """Whether it is a leaf without a hook on its gradient."""
    return type(node).__name__ == LEAF and not node.variable._backward_hooks


def has_fused_layers(nodes: Iterable[Any]) -> bool:
    return any(type(node).__name__.startswith(FUSED_LAYERS) for node in nodes)


def product_at(node: Any, place: int) -> tuple[Tensor, bool] | None:
    """If its input `place` is a factor of a matrix product: the other, and whether that is left."""
    if (found := PRODUCTS.get(type(node).__name__, {}).get(place)) is None:
        return None
    other, alpha = getattr(node, found[0]).detach(), getattr(node, "_saved_alpha", 1)
    return other if alpha == 1 else alpha * other, found[1]


def backward_of(node: Any, gradients: Iterable[Tensor | None]) -> tuple[Tensor | None, ...]:
    """The gradients of its inputs. Autograd's engine would then sum those that were broadcast."""
    found = (node.apply if hasattr(node, "apply") else node)(*gradients)
    found = found if isinstance(found, tuple) else (found,)
    if hasattr(node, "apply"):  # a `Function` has an entry for each argument, tensor or not
        given = iter(own for own, need in zip(found, node.needs_input_grad, strict=False) if need)
        return tuple(source and next(given) for source, _ in node.next_functions)
    return found


def before_summing(node: Any, place: int, gradient: Tensor) -> Tensor | None:
    """The gradient of its input `place` in the result's shape, if it broadcasts that input."""
    name = type(node).__name__
    if name == "ExpandBackward0":
        return gradient
    if name in PRODUCTS:
        beta = getattr(node, "_saved_beta", None) if place == 0 else None
        return None if beta is None else gradient if beta == 1 else beta * gradient
    return backward_of(node, [gradient])[place] if name.startswith(BROADCASTING) else None


def unfused(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same in plain operations, if it is one whose backward `vmap` cannot batch."""
    if function is torch._weight_norm:
        return lambda v, g, dim=0: v * (g / torch.norm_except_dim(v, 2, dim))
    return function


def is_normed_weight(name: str) -> bool:
    """Whether either kind of `weight_norm` may have given a parameter this name."""
    return name.endswith((".original1", "_v"))


def version_of(tensor: Tensor) -> int:
    """It rises with each change in place."""
    return tensor._version


def without_storage(kind: type[Tensor], shape: Iterable[int], like: tuple[Any, Any]) -> Any:
    """An instance of a subclass with no entries. `like` is its dtype and device."""
    return Tensor._make_wrapper_subclass(kind, tuple(shape), dtype=like[0], device=like[1])


def buffers_of(module: nn.Module) -> MutableMapping[str, Tensor | None]:
    """Unlike `named_buffers`, this has those that are None, and takes new ones without hooks."""
    return module._buffers


def global_forward_hooks() -> dict[int, Callable[..., Any]]:
    """The public way in takes a new key each time, which would compile a model again."""
    return nn.modules.module._global_forward_pre_hooks


def is_batch_norm(module: nn.Module) -> bool:
    return isinstance(module, nn.modules.batchnorm._BatchNorm)


def is_flat_parameter(parameter: Tensor) -> bool:
    """Whether FSDP1 has made it."""
    return hasattr(parameter, "_fsdp_flattened")


def implicit_replication() -> AbstractContextManager[None]:
    """Within it, a plain tensor that meets a DTensor counts as the same on all ranks."""
    return importlib.import_module("torch.distributed.tensor.experimental").implicit_replication()


def copy_each_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """On a GPU this is one kernel, if all have one dtype."""
    if targets:
        torch._foreach_copy_(list(targets), list(sources))


def clone_each(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """For floating-point ones."""
    return torch._foreach_mul(list(tensors), 1)


def norm_of_each(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch._foreach_norm(list(tensors)))


def add_each_(targets: Sequence[Tensor], terms: Sequence[Tensor]) -> None:
    torch._foreach_add_(list(targets), list(terms))


def precision_of(wrapper: Any) -> Any:
    """The precision plugin behind Lightning's or Fabric's wrapper of an optimizer."""
    strategy = wrapper._strategy
    return getattr(strategy, "precision_plugin", None) or strategy.precision


def prepared_by(trainer: Any, inputs: Any) -> Any:
    """A batch as `transformers.Trainer` would give it to the model."""
    return trainer._prepare_inputs(inputs)


def blames_fusion(error: Exception) -> bool:
    if type(error).__module__.startswith(_COMPILERS):
        return True
    return isinstance(error, RuntimeError) and any(text in str(error) for text in _NOT_TWICE)


def refuses_checkpoints(error: RuntimeError) -> bool:
    """As the reverse-mode transforms of `torch.func` do."""
    return "saved tensor hooks" in str(error)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, (torch.OutOfMemoryError, MemoryError)):
        return True
    message = str(error).lower() if isinstance(error, RuntimeError) else ""
    return any(text in message for text in _NO_MEMORY)


class _NoScaler:
    def __bool__(self) -> bool:
        raise RuntimeError(
            "TRSQP takes the derivatives itself, and scales a float16 loss itself. Drop the "
            "GradScaler, keep the autocast, and call opt.step(closure)."
        )


class RefusesScalers:
    """An enabled GradScaler asks this of an optimizer."""

    _step_supports_amp_scaling = _NoScaler()
