"""The stand-in for `Model.compile`."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import deepxde as dde
import torch
from torch import Tensor

from .. import checkpoint
from ..continuation import Ramp, check_ramp
from ..optimizer import TRSQP
from ..runtime.internals import is_batch_norm
from . import limits
from .closure import ClosureFactory, Roles
from .training import TrainStep

VARIABLES = "external_trainable_variables"  # their key in the optimizer's `state_dict`


def compile(
    model: dde.Model,
    metrics: Sequence[Any] | None = None,
    external_trainable_variables: Tensor | Sequence[Tensor] | None = None,
    *,
    data: Any = (),
    constraints: Any = (),
    loss_weights: Sequence[float] | None = None,
    verbose: int = 1,
    sampler: Callable[[int], Any] | None = None,
    continuation: Ramp | None = None,
    **options: Any,
) -> None:
    """Stands in for `model.compile(...)`. Each iteration of `model.train` is then a TRSQP step.

    The equation and the point sets, which may be noisy, are the loss. The other conditions are
    constraints. `model.opt` is the optimizer. If this raises, the model is as it was.

    A condition's values are read when DeepXDE would: at first, and for new training points. A
    variable that the equation divides by keeps its sign. To keep a BatchNorm layer in eval mode,
    call `net.train()` and then its own `eval()` before this. Under `model.compile("adam")`,
    `restore` of a file saved here sets the network alone.

    Args:
        model: A `dde.Model` of `PDE` or `TimePDE` data, on the PyTorch backend.
        metrics: As in `model.compile`.
        external_trainable_variables: As in `model.compile`. `model.save` keeps them too.
        data: Conditions to fit in the loss, instead of meeting them.
        constraints: Point sets to meet, instead of fitting them. The equation's function may be
            among them.
        loss_weights: As in `model.compile`, with one for each equation and then each condition.
            Zero leaves a term out. Any other weight of a constraint scales only the loss history.
        verbose: As in `model.compile`.
        sampler: From n to so many points for the equation, such as `geometry.random_points`. The
            loss history keeps the training points. It cannot serve with auxiliary variables.
        continuation: As in `fit`. It goes on from one call of `train` to the next.
        **options: For `TRSQP`.
    """
    limits.check_model(model)
    limits.check_arguments(metrics, options)
    metrics = [dde.metrics.get(metric) for metric in metrics or ()]
    variables = _listed(external_trainable_variables)
    check_ramp(continuation)
    points = partial(_sampled, sampler) if callable(sampler) else sampler
    optimizer = TRSQP(_groups(model.net, variables, options), sampler=points, **options)
    roles = Roles.of(model.data, _listed(data), _listed(constraints))
    factory = ClosureFactory(model, variables, roles)
    with ExitStack() as undo:
        _keep_eval_modes(model.net, undo)
        factory.check(loss_weights, sampler is not None)
        for hint in limits.hints(options.get("lr")):
            warnings.warn(hint, stacklevel=2)
        undo.pop_all()

    optimizer.register_state_dict_post_hook(partial(_save, variables))
    _load_with(optimizer, variables)
    model.compile(
        optimizer,
        metrics=metrics,
        loss_weights=loss_weights,
        external_trainable_variables=variables,
        verbose=verbose,
    )
    TrainStep(model, factory, continuation).install()


def _sampled(sampler: Callable[[int], Any], count: int) -> Tensor:
    return torch.as_tensor(sampler(count), dtype=dde.config.real(torch))


def _keep_eval_modes(net: Any, undo: ExitStack) -> None:
    """DeepXDE calls `net.train()` throughout, which would undo a BatchNorm layer's own `eval()`."""
    if any(map(is_batch_norm, net.modules())) and "train" not in vars(net):
        undo.callback(delattr, net, "train")
        vars(net)["train"] = partial(_set_mode, net, [])


def _set_mode(net: Any, kept: list[Any], mode: bool = True) -> Any:
    """A layer is `kept` in eval mode if the user put it there while the net was training."""
    resting = [layer for layer in filter(is_batch_norm, net.modules()) if not layer.training]
    kept[:] = [layer for layer in resting if net.training or layer in kept]
    type(net).train(net, mode)
    for layer in kept:
        layer.eval()
    return net


def _listed(items: Any) -> list[Any]:
    return [] if items is None else list(items) if isinstance(items, (list, tuple)) else [items]


def _groups(net: Any, variables: list[Tensor], options: dict[str, Any]) -> list[dict[str, Any]]:
    """As in DeepXDE, the network's weights may decay and the variables never do."""
    weights: dict[str, Any] = {"params": list(net.parameters())}
    if net.regularizer is not None:
        weights["weight_decay"] = net.regularizer[1] + options.get("weight_decay", 0)
    own = set(map(id, weights["params"]))
    outside = [variable for variable in variables if id(variable) not in own]
    return [weights, {"params": outside, "weight_decay": 0}] if outside else [weights]


def _save(variables: list[Tensor], _: object, saved: dict[str, Any]) -> None:
    """`model.save` writes only the network and the optimizer, so the variables go with that.

    `model.restore` gives this to any optimizer, so to others it looks like an unstarted Adam's.
    """
    saved[VARIABLES] = [variable.detach().clone() for variable in variables]
    checkpoint.disguise(saved, torch.optim.Adam([torch.empty(0, device="cpu")]).defaults)


def _load_with(optimizer: TRSQP, variables: list[Tensor]) -> None:
    """The variables take their saved values once the optimizer has accepted the checkpoint."""
    values: list[Tensor] = []

    def read(_: object, saved: dict[str, Any]) -> None:
        values[:] = saved.get(VARIABLES, ())

    @torch.no_grad()
    def install(_: object) -> None:
        for variable, value in zip(variables, values, strict=False):
            variable.copy_(value)

    optimizer.register_load_state_dict_pre_hook(read)
    optimizer.register_load_state_dict_post_hook(install)
