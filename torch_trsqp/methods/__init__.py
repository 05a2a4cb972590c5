"""Multipliers, trial steps and merit functions: one method a file."""
