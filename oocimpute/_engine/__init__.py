"""Kernels on one block, and passes over all of them. Nothing here knows of λ or of files."""
