"""Linear algebra on operators. Nothing here knows about training."""
