"""Run each tool from the repository's root, as in `python -m tools.benchmarks.scale`."""
