"""Curvature models. Importing one enters it in `MODELS`, under its name."""

from . import diagonal, exact, gauss_newton, kronecker, quasi_newton  # noqa: F401
from .base import MODELS

__all__ = ["MODELS"]
