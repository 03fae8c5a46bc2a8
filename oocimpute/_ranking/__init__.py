"""The model for top-N lists.

Nothing is imported here, so that using a model does not load the solver.
"""
