"""The one loop around the solvers: it detects changes, selects a solver, and commits the step."""
