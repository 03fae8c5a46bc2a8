"""The model of ratings. `kind.py` scores with one, and the rest fit it.

Nothing is imported here, so that using a model does not load the solver.
"""
