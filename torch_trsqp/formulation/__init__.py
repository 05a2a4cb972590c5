"""How the problem is posed to the solvers: the unknowns' units, smoothing and penalties."""
