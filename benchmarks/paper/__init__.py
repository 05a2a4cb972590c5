"""The three experiments of the paper's section 5. Run them as `python -m benchmarks.paper`."""
