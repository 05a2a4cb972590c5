"""One iteration under each rule set. An iteration passes messages between the parts."""

from .base import Iteration
from .storm import Storm
from .subsampling import Subsampled

RULES: dict[str, type[Iteration]] = {"adaptive": Subsampled, "storm": Storm}
