"""Merit, acceptance, radius and batch size: the paper's rules, and the adaptive ones."""

from collections.abc import Callable

from ..state import Context
from .adaptive import Adaptive
from .base import Rules
from .storm import Storm

RULES: dict[str, Callable[[Context], Rules]] = {"adaptive": Adaptive, "storm": Storm}
