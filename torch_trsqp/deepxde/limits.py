"""What the adapter refuses or warns of, each with its remedy."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import deepxde as dde
import torch

from ..groups import ADAMS_RATES
from ..optimizer import TRSQP

_USE_DEEPXDE = "Train this model with model.compile and one of DeepXDE's optimizers."
_LOSSES = "losses", "losses_train"  # which the class or the instance may have replaced
_UNSUITED = {
    "loss": "The loss is always the mean square.",
    "decay": "There is no learning rate to decay.",
    "optimizer": "The optimizer is TRSQP.",
}


def float64() -> str:
    """On a Mac, importing DeepXDE makes MPS the default device, which has no float64."""
    first = 'torch.set_default_device("cpu") and ' * (torch.get_default_device().type == "mps")
    return (
        f'Call {first}dde.config.set_default_float("float64") before making the data and the net.'
    )


def check_model(model: Any) -> None:
    if dde.backend.backend_name != "pytorch":
        raise NotImplementedError(
            f"TRSQP needs DeepXDE's pytorch backend, not {dde.backend.backend_name}. "
            "Set DDE_BACKEND=pytorch in the environment before importing deepxde."
        )
    if not isinstance(model, dde.Model):
        raise TypeError(f"compile takes a dde.Model first, not a {type(model).__name__}.")
    check_data(model.data)
    if dde.config.mixed or dde.config.default_float() == "float16":
        raise NotImplementedError(f"TRSQP cannot train a PINN in half precision. {float64()}")
    if dde.config.autodiff != "reverse":
        raise NotImplementedError(
            "TRSQP's per-point Jacobians do not support DeepXDE's forward-mode autodiff. "
            'Call dde.config.set_default_autodiff("reverse").'
        )
    if model.net.regularizer is not None and model.net.regularizer[0] != "l2":
        raise NotImplementedError(
            f"TRSQP does not support the network's {model.net.regularizer[0]} regularization, "
            "which is not smooth. Use l2, or none."
        )


def check_data(data: Any) -> None:
    kind, plain = type(data), dde.data.PDE
    if isinstance(data, dde.data.FPDE):
        what = "fractional equations"
    elif isinstance(data, dde.data.IDE):
        what = "integro-differential equations"
    elif isinstance(data, (dde.data.PDEOperator, dde.data.PDEOperatorCartesianProd)):
        what = "operator learning"
    elif not isinstance(data, plain):
        what = "operator learning or function fitting"
    elif any(getattr(data, n) != getattr(plain, n).__get__(data) for n in _LOSSES):
        what = "data that defines its own losses"
    else:
        return
    raise NotImplementedError(
        f"torch_trsqp.deepxde supports PDE and TimePDE data, not {what} ({kind.__name__}). "
        + _USE_DEEPXDE
    )


def check_arguments(metrics: Any, options: Mapping[str, Any]) -> None:
    if isinstance(metrics, str) or not isinstance(metrics, (list, tuple, type(None))):
        raise TypeError(
            f'metrics must be a list, such as ["l2 relative error"], not {metrics!r}. '
            "Unlike model.compile, this function takes no optimizer."
        )
    for name in options:
        if name in _UNSUITED:
            raise TypeError(f"Leave out the argument {name}. {_UNSUITED[name]}")
        if name not in inspect.signature(TRSQP).parameters:
            raise TypeError(f"{name} is an argument of neither this function nor TRSQP.")


def hints(lr: float | None) -> Iterator[str]:
    if dde.config.default_float() != "float64":
        yield f"In float32 the error stops falling early. {float64()}"
    if lr and lr <= ADAMS_RATES:
        yield f"lr={lr} bounds the length of each whole step, so training will crawl. Leave lr out."
