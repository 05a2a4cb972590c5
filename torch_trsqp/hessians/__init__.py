"""Curvature models, one a file. Importing one enters it in `MODELS`, under its name."""

from . import averaged, diagonal, exact, gauss_newton, identity, kronecker, sr1  # noqa: F401
from .base import MODELS, Curvature, Shape, Site

__all__ = ["MODELS", "Curvature", "Shape", "Site"]
