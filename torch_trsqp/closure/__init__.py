"""The user's side of a call: the parameters, the replayed draws, and what the closure returns."""
