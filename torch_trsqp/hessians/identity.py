"""The identity as a curvature model."""

from ..linalg.lanczos import identity
from .base import Curvature, Site


class Identity(Curvature):
    """H = I."""

    def __init__(self, site: Site) -> None:
        super().__init__("identity", site, identity)
