"""The method that `method="auto"` stands for. Once the stabilized one is taken, it is kept."""

from dataclasses import dataclass

from ..linalg.faces import MatrixFreeFace
from ..steps.model import Constraints

DEGENERATE_STEPS = 15  # after so many, the composite step is not going to reach feasibility
# Small singular values that mark conditions at many points. After the first step it takes more,
# because a few then more likely mean a degenerate solution.
DEFICIENCY_AT_FIRST, DEFICIENCY_LATER = 3, 8


@dataclass(frozen=True)
class MethodChoice:
    """`degenerate_steps` were infeasible, with a Jacobian that was not well conditioned."""

    stabilized: bool = False
    ill_conditioned: bool = False
    degenerate_steps: int = 0

    def given(self, constraints: Constraints, asked: str, step: int, probe: bool) -> "MethodChoice":
        """If `probe`, spend a solve on a Jacobian whose conditioning only that reveals."""
        if asked == "composite" or self.stabilized:
            return self
        rows = constraints.polyhedron.working_set()
        if isinstance(rows.face, MatrixFreeFace) and probe:
            rows.nearest(None, constraints.offsets)
        ill = rows.face.deficiency >= (DEFICIENCY_LATER if step else DEFICIENCY_AT_FIRST)
        steps = 0 if rows.face.well_conditioned else self.degenerate_steps + 1
        return MethodChoice(asked == "stabilized" or ill or steps > DEGENERATE_STEPS, ill, steps)

    def after_feasible(self) -> "MethodChoice":
        return MethodChoice(self.stabilized, self.ill_conditioned)
