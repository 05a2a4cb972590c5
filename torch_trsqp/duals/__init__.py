"""Constraints that are computed from the batch: their estimates, their layout and their penalty."""
