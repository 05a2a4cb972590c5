"""Constraints whose rows come and go with the batch: one for each sample, or for each group."""
