"""Batches: drawn from a sampler, cut into chunks, spread over ranks and pooled again."""
