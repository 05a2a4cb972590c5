"""Training a DeepXDE model with TRSQP. This needs the `deepxde` extra."""

from importlib.util import find_spec

if find_spec("deepxde") is None:
    raise ModuleNotFoundError(
        'torch_trsqp.deepxde needs DeepXDE: pip install "torch_trsqp[deepxde]"', name="deepxde"
    )

from .compiling import compile

__all__ = ["compile"]
