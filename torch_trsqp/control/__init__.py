"""The part that decides the radius, and the part that decides the batch size."""
