"""Curvature models, one a file."""

from collections.abc import Callable

from .averaged import averaged
from .base import Curvature, Site
from .diagonal import Diagonal
from .exact import Exact
from .gauss_newton import gauss_newton
from .identity import Identity
from .sr1 import SymmetricRankOne

MODELS: dict[str, Callable[[Site], Curvature]] = {
    "exact": Exact,
    "gauss-newton": gauss_newton,
    "diagonal": Diagonal,
    "identity": Identity,
    "sr1": SymmetricRankOne,
    "averaged": averaged,
}
