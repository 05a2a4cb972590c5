"""What a step learns from the steps before it: filters, scales, and what has changed."""
