"""Quadratic models, the trial steps that they give, and the termination test."""
