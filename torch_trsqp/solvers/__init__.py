"""Four solvers behind one interface, `base.Solver`. None imports another."""
