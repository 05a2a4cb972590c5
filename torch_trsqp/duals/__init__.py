"""Constraints that are computed from the batch: what they are, their estimates and multipliers."""
