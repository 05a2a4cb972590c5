"""Acceptance under the adaptive rules: a judge for each kind of noise."""
