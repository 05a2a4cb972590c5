"""Benchmarks. Run each from the repository's root, as `python -m benchmarks.NAME`."""

import os

os.environ.setdefault("DDE_BACKEND", "pytorch")  # or DeepXDE would pick one, and save its choice
