"""Acceptance tests, each with the radius that it steers, and the batch size."""
