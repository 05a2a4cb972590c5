"""The cheap step for a stream of batches: one gradient, and corrections on the constraints."""
